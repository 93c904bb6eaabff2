"""Newton's method for many left-out fits side by side, on one inverse of the full fit's Jacobian.

This serves a smooth loss f with any penalty and constraint. The unknown z holds the arguments of their prox maps,
scaled by the roots of the steps. With x = prox(z), split into coefficients and further rows A, a solution has

    (z − x)_coef + ∇f(x_coef) + Aᵀ(z − x)_rows = 0,        x_rows − A x_coef = 0.

The Jacobian of these equations is B + WD, where D is that of the prox and W holds the Hessian of f. Leaving a fold out
takes its rows from that Hessian, and a separable term's change of face alters one entry of D. Each step takes in both
by Woodbury's identity. What else drifts, such as the curvature of the loss or of a group's norm, is learnt from the
last steps by Anderson's mixing. Every product serves a batch of folds, and a fold that ends hands its place to the
next. Under the squared loss no step touches the rows of X, so on tall data a refit costs far less than a pass over it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._fast.refits import host
from alojax._fast.refits.method import SMALL_FOLD, Batch, FullFit, Setting
from alojax._fast.results import Models
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax import lapack
from alojax._jax.backend import compiled
from alojax._jax.control import remembered
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import Basis, split
from alojax.core._linear.matrix import flipped
from alojax.core._prepared import Point, Prepared
from alojax.core._side import Side
from alojax.core._solve.face import arguments, balance, sizes
from alojax.core._solve.points import point_of

_SIDE_BY_SIDE = 16
_CHANGES = 32  # Entries of D that a step takes in.
_MEMORY = 8  # Steps that the mixing remembers.
_STALE = 0.05  # A residual that the remembered ones explain but for this share shows that they no longer fit.
_STEPS, _HALVINGS = 100, 4
_GROWTH = 3  # A step is at most this many times the way so far: without its row a face can be singular.
_LARGEST = 3000  # The side of the Jacobian, which then takes 70 MB.
_QUEUE, _QUEUE_WORK = 2048, 2**27  # The most folds in a batch, and the operations of a step for each of them
_REPAYING = 8, 65  # Folds that repay compiling this: in general, and if they take many steps.


class _Shared(NamedTuple):
    """The full fit. Matrices act from the right, on a row for each fold."""

    z: Array
    steps: Array
    coef: Array
    fitted: Array
    slopes: Array
    curvature: Array
    gradient: Array
    hessian: Array
    further: Array  # Aᵀ
    basis: Basis
    eigenvalues: Array
    inverse: Array
    responses: Array  # Row j is the Jacobian's inverse times column j of W.
    goal: Array
    smooth: Array  # Whether the loss's derivative gives the multipliers, as it does unless a row lies on a kink.


class _Iterate(NamedTuple):
    """The state of one fold's refit. `move` is the way from the full fit, and `step` the last part of it."""

    place: Array  # In the queue
    move: Array
    step: Array
    error: Array
    newton: Array
    changed: Array
    differences: Array  # Of the last Newton steps, orthonormal
    causes: Array  # The steps behind those
    remembered: Array
    halvings: Array
    steps: Array


def applies(setting: Setting) -> bool:
    """A user's loss that may have kinks is tried too, since often no row lies on one."""
    data = setting.data
    suited = data.loss.differentiable and not data.outputs and data.centres is None and _side(data) <= _LARGEST
    if not (suited and setting.small_folds):
        return False
    # This inverts all p columns, and needs many steps to repair outlying rows unless the loss is quadratic.
    return not (
        host.follows(setting) and host.in_lockstep(setting) and (host.repairs_curved_loss(setting) or _wide(data))
    )


def least(setting: Setting) -> float:
    """The folds that repay the inverse against factoring each one's face, and compiling against the working set."""
    inverse = 4 * _side(setting.data) ** 3 / (setting.data.X.shape[0] * min(setting.data.X.shape) ** 2)
    return (
        max(inverse, _REPAYING[host.repairs_curved_loss(setting)], host.repaying(setting))
        if host.follows(setting)
        else inverse
    )


def size(setting: Setting) -> int:
    """A long queue keeps all places busy."""
    work = _side(setting.data) ** 2 + (
        0 if setting.data.loss.quadratic else 2 * setting.data.X.shape[0] * setting.data.X.shape[1]
    )
    return min(max(_QUEUE_WORK // work // _SIDE_BY_SIDE, 1) * _SIDE_BY_SIDE, _QUEUE, setting.folds.count)


def start(full: FullFit) -> Batch:
    setting, inner = full.setting, full.setting.inner
    hessian = _quadratic_hessian(setting) if setting.data.loss.quadratic else None
    shared = _shared(inner, full.lam, point_of(inner, *full.fit[:3]), hessian, setting.plan.budget.tol)
    return functools.partial(_refit, inner, full.lam, shared, setting.folds)


def _wide(data: Data) -> bool:
    return int(np.count_nonzero(data.weights)) <= data.X.shape[1]


def _side(data: Data) -> int:
    return data.X.shape[1] + data.intercept + data.further_rows


@remembered
def _quadratic_hessian(setting: Setting) -> Array:
    """That of the squared loss, which all λ share."""
    return _hessian(setting.inner, setting.inner.loss.weights)


@compiled
def _hessian(problem: Prepared, curvature: Array) -> Array:
    return problem.design.matrix.gram(jnp.pad(curvature, (0, problem.row_step.size - problem.n)))


def _penalties(problem: Prepared) -> Side:
    columns, rows = problem.columns, problem.rows
    return Side(columns.operators + rows.operators[1:], columns.shapes + rows.shapes[1:])


@compiled
def _shared(problem: Prepared, lam: Array, point: Point, gram: Array | None, tol: Array) -> _Shared:
    n, p, matrix, tolerance = problem.n, problem.column_step.size, problem.design.matrix, tolerances(lam.dtype)
    scale = balance(problem, point)
    at = arguments(problem, point, scale)
    steps = jnp.concatenate([at.column_step, at.row_step[n:]])
    z, roots, size = jnp.concatenate([at.columns, at.rows[n:]]), jnp.sqrt(steps), steps.size
    fitted = (matrix.dot(point.coef) + problem.offset)[:n]
    slopes, curvature = jax.jvp(problem.loss.slopes, (fitted,), (jnp.ones_like(fitted),))
    hessian = (_hessian(problem, curvature) if gram is None else gram) * roots[:p] * roots[:p, None]
    further = jnp.zeros((p, 0), z.dtype)
    if size > p:
        further = matrix.rows(jnp.arange(n, n + size - p)) * roots[:p, None] / roots[p:]

    basis, eigenvalues = _penalties(problem).spectrum(z, steps, lam)
    identity = jnp.eye(size, dtype=z.dtype)
    w = jnp.block([[hessian - identity[:p, :p], -further], [-further.T, identity[p:, p:]]])
    b = jnp.pad(jnp.hstack([identity[:p, :p], further]), ((0, size - p), (0, 0)))
    # The damping lets dependent columns factor. It slows no direction that the tolerance can see.
    jacobian = b.T + basis.out(eigenvalues[:, None] * basis.into(w)) + tolerance.optimality * identity
    inverse = lapack.solve(jacobian, identity)

    # Where the steps end, by the sizes of the full fit.
    primal, dual = sizes(problem, point)
    floor = tolerance.rounding * (primal + dual + jnp.sqrt(jnp.sum(problem.offset**2 / problem.row_step)))
    goal = (tol * dual + floor) * jnp.sqrt(scale)
    gradient = roots[:p] * matrix.tdot(jnp.pad(slopes, (0, size - p)))
    smooth = jnp.linalg.norm(slopes - point.multiplier[:n]) <= tolerance.stiff * jnp.linalg.norm(slopes)
    return _Shared(
        *(z, steps, point.coef, fitted, slopes, curvature, gradient, hessian, further),
        *(basis, eigenvalues, inverse, w @ inverse, goal, smooth),
    )


@compiled
def _refit(problem: Prepared, lam: Array, full: _Shared, folds: Folds, queue: Array) -> Models:
    """Refit the folds in `queue`, whose empty places come last."""
    size, dtype, count = full.z.size, full.z.dtype, jnp.sum(queue < folds.count)
    followed = min(_CHANGES, size) * any(g.separable and g.kinked for g in _penalties(problem).operators)
    zero, vector, history = jnp.int32(0), jnp.zeros(size, dtype), jnp.zeros((_MEMORY, size), dtype)
    blank = _Iterate(
        *(zero, vector, vector, jnp.full((), jnp.inf, dtype), vector, jnp.zeros(size, bool)),
        *(history, history, zero, zero, zero),
    )

    def advance(state: tuple[_Iterate, Array, Array, Array]) -> tuple[_Iterate, Array, Array, Array]:
        now, taken, found, done = state
        batch = queue.at[now.place].get(mode="fill", fill_value=folds.count)
        residual, changes, features, ends, sound = _evaluated(problem, lam, full, folds, now.move, batch)
        error = jnp.linalg.norm(residual, axis=1)
        solved = jnp.where((error <= full.goal) & sound, now.place, queue.size)
        found, done = found.at[solved].set(ends, mode="drop"), done.at[solved].set(True, mode="drop")
        newton, chord = _newton(full, residual, changes, features, followed)
        now = jax.vmap(_stepped)(now, error, newton, chord, jnp.abs(changes) > 0.1)
        ended = (error <= full.goal) | (now.steps >= _STEPS) | (now.place >= count)
        # A new fold reads nothing else of the last one's state before it has written it.
        now = now._replace(
            place=jnp.where(ended, taken + jnp.cumsum(ended, dtype=jnp.int32) - 1, now.place),
            move=jnp.where(ended[:, None], 0, now.move),
            steps=jnp.where(ended, 0, now.steps),
        )
        return now, taken + ended.sum(dtype=jnp.int32), found, done

    first = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_SIDE_BY_SIDE, *leaf.shape)), blank)
    first = first._replace(place=jnp.arange(_SIDE_BY_SIDE, dtype=jnp.int32))
    state = first, zero + _SIDE_BY_SIDE, jnp.zeros((queue.size, size), dtype), jnp.zeros(queue.size, bool)
    found, done = jax.lax.while_loop(lambda state: full.smooth & jnp.any(state[0].place < count), advance, state)[2:]
    coef, further = jnp.split(found, [full.coef.size], axis=1)
    return Models(queue, *jax.vmap(problem.lowered)(coef), done, multipliers=further if further.size else None)


def _evaluated(
    problem: Prepared, lam: Array, full: _Shared, folds: Folds, move: Array, batch: Array
) -> tuple[Array, ...]:
    """For each fold the residual, the change of D's diagonal, its rows' part of the Hessian as a factor, its
    coefficients and further multipliers, and whether a small residual would show a solution.
    """
    n, p, matrix, side = problem.n, problem.column_step.size, problem.design.matrix, _penalties(problem)
    roots, z, rows = jnp.sqrt(full.steps), full.z + move * jnp.sqrt(full.steps), folds.members(batch, SMALL_FOLD)

    def prox(z: Array) -> tuple[Array, Array]:
        parts = [
            jax.jvp(lambda v, g=g, t=t: g.prox(v, t), (x,), (jnp.ones_like(x),)) if g.separable else (g.prox(x, t), d)  # type: ignore[misc]
            for (g, x, t), d in zip(side.blocks(z, full.steps, lam), split(full.eigenvalues, side.sizes), strict=True)
        ]
        return tuple(jnp.concatenate([part[k].ravel() for part in parts]) for k in range(2))  # type: ignore[return-value]

    x, diagonal = jax.vmap(prox)(z)
    change, present, safe = x[:, :p] - full.coef, rows < n, jnp.minimum(rows, n - 1)
    features = matrix.rows(safe.ravel()).T.reshape(*rows.shape, p) * present[..., None]
    sound = folds.sizes(batch) <= rows.shape[1]
    if problem.loss.loss.quadratic and p < 2 * n:
        moves = jnp.sum(features * change[:, None], axis=2)
        lost = jnp.sum(features * (full.slopes[safe] + full.curvature[safe] * moves)[..., None], axis=1)
        gradient = full.gradient + (change / roots[:p]) @ full.hessian - roots[:p] * lost
    else:
        left_out = folds.leaving(batch)
        u = jnp.where(left_out, full.fitted, full.fitted + matrix.dot(change.T).T[:, :n])
        slopes = jax.vmap(problem.loss.slopes)(u)
        if not problem.loss.piecewise_quadratic:  # Where the loss has flattened, the fit may be running off.
            fallen = jnp.abs(slopes) < tolerances(u.dtype).accuracy * jnp.abs(full.slopes)
            sound &= ~jnp.any(fallen, axis=1)
        slopes = jnp.pad(jnp.where(left_out, 0, slopes), ((0, 0), (0, full.z.size - p)))
        gradient = roots[:p] * matrix.tdot(flipped(slopes)).T
    image, pull = x / roots, (z - x) / roots
    residual = pull[:, :p] + gradient + pull[:, p:] @ full.further.T, image[:, p:] - image[:, :p] @ full.further
    factors = features * roots[:p] * jnp.sqrt(jnp.maximum(full.curvature[safe], 0))[..., None]
    factors = jnp.pad(factors, ((0, 0), (0, 0), (0, full.z.size - p)))
    return (
        jnp.hstack(residual),
        diagonal - full.eigenvalues,
        factors,
        jnp.hstack([x[:, :p], (pull / roots)[:, p:]]),
        sound,
    )


def _newton(full: _Shared, residual: Array, changes: Array, factors: Array, followed: int) -> tuple[Array, Array]:
    """Each fold's Newton step, and the length of the step that ignores all changes to the Jacobian."""
    size, damping = full.z.size, 1 - tolerances(residual.dtype).root
    stacked = jnp.concatenate([residual[:, None], factors], axis=1)
    solved = (stacked.reshape(-1, size) @ full.inverse).reshape(stacked.shape)
    shrunk = full.basis.out(full.eigenvalues[:, None] * full.basis.into(factors.reshape(-1, size).T))
    shrunk = damping * (shrunk.T.reshape(factors.shape) + changes[:, None] * factors)
    index = jax.lax.top_k(jnp.abs(changes).astype(jnp.float32), followed)[1]

    def one(solved: Array, shrunk: Array, changes: Array, index: Array) -> Array:
        # The Jacobian changes by outer products. Its inverse times their left factors gives these two sets of rows.
        of_changes, of_rows, scales = full.responses[index], -solved[1:], damping * changes[index]

        def right_factors(vectors: Array) -> Array:
            return jnp.hstack([vectors[:, index] * scales, vectors @ shrunk.T])

        products = jnp.concatenate([right_factors(of_changes), right_factors(of_rows)])
        weights = lapack.solve(jnp.eye(len(products), dtype=solved.dtype) + products.T, right_factors(solved[:1])[0])
        return weights[:followed] @ of_changes + weights[followed:] @ of_rows - solved[0]

    return jax.vmap(one)(solved, shrunk, changes, index), jnp.linalg.norm(solved[:, 0], axis=1)


def _stepped(now: _Iterate, error: Array, newton: Array, chord: Array, changed: Array) -> _Iterate:
    """Go back half of a step that raised the residual, or else take the Newton step, mixed with the last ones."""
    back = (now.steps > 1) & ~(error <= now.error) & (now.halvings < _HALVINGS)
    related = (now.steps > 0) & jnp.all(changed == now.changed)
    remembered = jnp.where(related & (now.remembered < _MEMORY), now.remembered, 0)

    difference, places = newton - now.newton, jnp.arange(_MEMORY)
    shares = jnp.where(places < remembered, jnp.sum(now.differences * difference, axis=1), 0)
    novel, cause = difference - shares @ now.differences, now.step - shares @ now.causes
    stale = jnp.linalg.norm(novel) < _STALE * jnp.linalg.norm(difference)
    novel, cause = jnp.where(stale, difference, novel), jnp.where(stale, now.step, cause)
    remembered = jnp.where(stale, 0, remembered)
    length = jnp.maximum(jnp.linalg.norm(novel), tolerances(error.dtype).stiff * jnp.linalg.norm(newton))
    learns = related & ~back & (length > 0) & jnp.isfinite(length)
    written = (learns & (places == remembered))[:, None]
    differences = jnp.where(written, novel / length, now.differences)
    causes = jnp.where(written, cause / length, now.causes)
    remembered = remembered + learns

    shares = jnp.where(places < remembered, jnp.sum(differences * newton, axis=1), 0)
    step = newton - shares @ (differences + causes)
    reach = _GROWTH * jnp.maximum(jnp.linalg.norm(now.move), chord)
    step = step * jnp.minimum(1, reach / jnp.maximum(jnp.linalg.norm(step), jnp.finfo(step.dtype).tiny))
    return _Iterate(
        place=now.place,
        move=now.move + jnp.where(back, -now.step / 2, step),
        step=jnp.where(back, now.step / 2, step),
        error=jnp.where(back, now.error, error),
        newton=jnp.where(back, now.newton, newton),
        changed=jnp.where(back, now.changed, changed),
        differences=differences,
        causes=causes,
        remembered=jnp.where(back, now.remembered, remembered),
        halvings=jnp.where(back, now.halvings + 1, 0),
        steps=now.steps + 1,
    )
