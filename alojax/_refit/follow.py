"""Newton's method for the fit without a fold under a loss with kinks, on the factorization of the full fit.

Scale the arguments z of the prox maps by the roots of their steps. Then a solution has Pz − prox(z) constant, where P
projects on the linear equations, and the full fit's system is K = (P − D)⁻¹ for the prox's Jacobian D. Any other
solution is at z + Kδ, where δ is the amount by which its own prox departs there from the full fit's linearization.

A row that leaves, like a change of face, changes one entry of D. A Newton step takes in the largest such changes by
Woodbury's identity. So it is exact for a piecewise-quadratic problem with few changes; the drift of a smooth loss's
curvature makes convergence linear, but quick.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax import lapack
from alojax._jax.backend import compiled
from alojax._jax.control import choose, chunked, each, tracing, unchunked
from alojax._job import Job, Models
from alojax._kinks.program import is_program
from alojax._problem.folds import Folds
from alojax._problem.problem import Point, Problem
from alojax._refit import solver
from alojax._refit.method import Batch, FullFit, small_folds, worth_compiling
from alojax._solve.face import Arguments, Face, Method, arguments, balance, evaluate
from alojax._tolerances import tolerances

_SIDE_BY_SIDE = 12
_CHANGES = 64  # Entries of D that a step takes in.
_STEPS, _TRIALS = 100, 50
_BENT = 1e-3, 0.1  # A step that ends just beyond a change of face misses its aim by these shares of the residual.
_SMALL, _LARGEST = 640, 5120  # Sides of K. Up to the first any refit is dearer; at the second K takes 0.2 GB.
_SOLVE_ENTRIES = 2**22


class Linearization(NamedTuple):
    """The full fit, with columns and then rows as one vector, scaled by `roots`."""

    at: Arguments
    roots: Array
    slopes: Array  # The diagonal of D
    matrix: Array  # K
    origin: Array  # The Newton step of the full fit itself, which is within its tolerance.


class _Iterate(NamedTuple):
    move: Array
    departure: Array  # δ
    residual: Array  # δ, less the departure that the move does cause
    changes: Array  # Of D's diagonal

    @property
    def error(self) -> Array:
        return jnp.linalg.norm(self.residual, axis=-1)


def applies(job: Job) -> bool:
    """Whether the loss has kinks, D is diagonal, and a few products with K cost less than a refit."""
    data = job.data
    rows, columns = data.offset.size + data.further_rows, math.prod(data.shape) + data.intercept
    side, work = rows + columns, 8 * rows * min(rows, columns) ** 2
    cheap = side <= _LARGEST and (side <= _SMALL or 32 * side**2 <= work)
    separable = all(term.operator.separable for term in data.all_terms)
    # A traced program holds every method, and has one for a sum of kinks already.
    wanted = worth_compiling(job) and not (tracing() and is_program(data))
    return data.loss.kinked and separable and cheap and small_folds(job) and wanted


def size(job: Job) -> int:
    assert job.folds is not None
    return min(_SIDE_BY_SIDE, job.folds.count)


def start(full: FullFit) -> Batch:
    job = full.job
    shared = linearized(full.problem, full.lam, full.point, job.plan.single)

    def run(batch: Array) -> Models:
        # The solver first checks its start, so it factors a face only where the steps did not reach the solution.
        starts = follow(full.problem, full.lam, shared, full.folds, batch, job.budget.tol)
        chunks = chunked((starts, batch), math.gcd(batch.size, job.plan.fold_chunk))
        return unchunked(each(lambda item: solver.solved(full, *item), chunks), None)

    return run


@compiled
def linearized(problem: Problem, lam: Array, point: Point, method: Method) -> Linearization:
    """K and what goes with it, at the solution `point`."""
    problem, lam, point = stop_gradient((problem, lam, point))
    at = arguments(problem, point, balance(problem, point))
    face, matrix, p = Face.at(problem, lam, at, method), problem.design.matrix, at.columns.size
    steps = jnp.concatenate([at.column_step, at.row_step])[:, None]
    point, roots = evaluate(problem, lam, at), jnp.sqrt(steps)
    linear = problem.completed(point.coef, point.multiplier)

    def columns(index: Array) -> Array:
        """Columns of K. That past the last is the full fit's own step."""
        departure, own = roots * (jnp.arange(steps.size)[:, None] == index), index == steps.size
        pull = departure / steps
        dual = pull[:p] + matrix.tdot(pull[p:]) + own * (linear.subgradient - point.subgradient)[:, None]
        primal = departure[p:] - matrix.dot(departure[:p]) + own * (point.fitted - linear.fitted)[:, None]
        coef, multiplier = face.solve(dual, primal)
        change = [
            coef + steps[:p] * (dual - matrix.tdot(multiplier)),
            matrix.dot(coef) - primal + steps[p:] * multiplier,
        ]
        return (jnp.concatenate(change) / roots).T

    size = steps.size + 1
    length = math.ceil(size / math.ceil(size**2 / _SOLVE_ENTRIES))
    solved = unchunked(jax.lax.map(columns, chunked(jnp.arange(size), length)), size)
    return Linearization(
        at, roots[:, 0], jnp.concatenate([face.columns.bottom, face.rows.bottom]), solved[:-1], solved[-1]
    )


@compiled
def follow(problem: Problem, lam: Array, full: Linearization, folds: Folds, batch: Array, tol: Array) -> Point:
    """For each fold of `batch`, the point nearest to the solution without it that the steps found."""
    p, tolerance, dropped = full.at.columns.size, tolerances(lam.dtype), folds.leaving(batch)
    start = jnp.concatenate([full.at.columns, full.at.rows]) / full.roots

    def point_at(dropped: Array, move: Array) -> Point:
        z = (start + move) * full.roots
        return evaluate(problem.without(dropped), lam, full.at._replace(columns=z[:p], rows=z[p:]))

    def prox(dropped: Array, move: Array) -> Array:
        point = point_at(dropped, move)
        return jnp.concatenate([point.coef, point.fitted]) / full.roots

    base = prox(jnp.zeros(problem.n, bool), jnp.zeros_like(start))
    goal = jnp.maximum(tol / 30 * jnp.linalg.norm(start - base), tolerance.rounding * jnp.linalg.norm(start))

    def iterate(dropped: Array, move: Array, departure: Array) -> _Iterate:
        image, slopes = jax.jvp(functools.partial(prox, dropped), (move,), (jnp.ones_like(move),))
        return _Iterate(move, departure, departure - (image - base - full.slopes * move), slopes - full.slopes)

    def advance(dropped: Array, now: _Iterate, going: Array) -> _Iterate:
        departure = _newton_step(full.matrix, now)
        return _searched(functools.partial(iterate, dropped), now, departure @ full.matrix, departure, going)

    def unfinished(best: _Iterate) -> Array:
        return (best.error > goal) & (jnp.sum(jnp.abs(best.changes) > 0.5, axis=-1) <= _CHANGES)

    def step(state: tuple[_Iterate, _Iterate, Array]) -> tuple[_Iterate, _Iterate, Array]:
        now, best, count = state
        now = jax.vmap(advance)(dropped, now, unfinished(best))
        return now, choose(now.error < best.error, now, best), count + 1

    first = jax.vmap(iterate, (0, None, None))(dropped, full.origin, jnp.zeros_like(start))
    # All step together, so the longer it has taken, the more of them must still need it.
    _, best, _ = jax.lax.while_loop(
        lambda state: (unfinished(state[1]).mean() > state[2] / (4 * _STEPS)) & (state[2] < _STEPS),
        step,
        (first, first, jnp.int32(0)),
    )
    return jax.vmap(point_at)(dropped, best.move)


@lapack.unbatched
def _newton_step(matrix: Array, now: _Iterate) -> Array:
    """The change of δ.

    Between two vertices of a linear program the system is singular. A slight damping makes the step follow the edge.
    """
    index = jax.lax.top_k(jnp.abs(now.changes).astype(jnp.float32), min(_CHANGES, len(matrix)))[1]
    changes, rows = now.changes[index] * (1 - 10 * tolerances(matrix.dtype).optimality), matrix[index]
    system = jnp.eye(index.size, dtype=matrix.dtype) - changes[:, None] * rows[:, index]
    return -now.residual.at[index].add(lapack.solve(system, changes * (rows @ now.residual)))


def _searched(
    iterate: Callable[[Array, Array], _Iterate], now: _Iterate, move: Array, departure: Array, going: Array
) -> _Iterate:
    """The whole step if it lowers the residual. Else a part that does, or that just passes a change of face."""

    def narrow(state: tuple[_Iterate, Array, Array, Array, Array, Array]) -> tuple[Any, ...]:
        _, length, low, high, count, _ = state
        new = iterate(now.move + length * move, now.departure + length * departure)
        bent = jnp.linalg.norm(new.residual - (1 - length) * now.residual) / now.error
        short = (bent <= _BENT[0]) & (length < 1)
        low, high = jnp.where(short, length, low), jnp.where(short, high, length)
        done = ~short & ((new.error < now.error) | (bent <= _BENT[1]))
        return new, jnp.where(low > 0, (low + high) / 2, high / 4), low, high, count + 1, done

    one = jnp.ones_like(now.error)
    start = now, one, 0 * one, one, jnp.int32(0), ~going
    return jax.lax.while_loop(lambda state: ~state[-1] & (state[-2] < _TRIALS), narrow, start)[0]
