"""Problems without a solution, whose residuals vanish all the same as the coefficients run off to infinity.

That takes a direction d which no penalty or constraint resists, and along which some rows' losses fall for ever and the
others stay: an intercept when one class is left, or an unpenalized column that separates some rows. Where the residuals
are small, the falling rows have almost no slope, and the coefficients have gone far along d. So d is sought by
projecting the coefficients on the directions that move no other row, and is then checked.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._problem.problem import Point, Problem
from alojax._tolerances import tolerances

RESTLESS = 4  # Newton steps that may fail `at_rest` once the residuals are small.

_ROUNDS = 8
_STEPS = 500
_NUDGE = 1e-2  # The share of the first direction that is generic, for coefficients that had no slope to follow.


class _Search(NamedTuple):
    direction: Array
    free: Array  # The coefficients that may change.
    held: Array  # The rows that may not.
    going: Array
    found: Array
    rounds: Array


def at_rest(fitted: Any, change: Any, ignores_level: Any) -> Any:
    """Whether a Newton step has hardly changed the predictions, `(n, K)`. Those that run off keep their pace.

    Taking out their level spreads the rounding in one output's step over all, so the largest of a row counts for each.
    """
    change = change - ignores_level * change.mean(1, keepdims=True)
    size = 1 + abs(fitted) + ignores_level * abs(fitted).max(1, keepdims=True)
    return (abs(change) <= tolerances(fitted.dtype).stiff * size).all()


def runs_off(
    problem: Problem, lam: Array, point: Point, tol: Array | float | None = None, unresolved: Array | bool = False
) -> Array:
    """Whether a point that meets the optimality conditions to `tol` is yet no solution. Not differentiable.

    Costs next to nothing unless some row has almost no slope. `unresolved` says that all slopes are lost in rounding,
    which is no solution either if a loss has no minimum.
    """
    # The first kind of loss attains its infimum, and the second is watched by `at_rest`.
    if problem.loss.piecewise_quadratic or problem.loss.loss.coupled:
        return jnp.array(False)
    problem, lam, point = jax.lax.stop_gradient((problem, lam, point))
    n, matrix, tolerance = problem.n, problem.design.matrix, tolerances(lam.dtype)
    further = point.fitted.size - n
    kept = jnp.pad(problem.loss.weights > 0, (0, further))
    slight = jnp.sqrt(jnp.maximum(0 if tol is None else tol, tolerance.optimality)) * (1 + jnp.abs(point.fitted))
    flat = kept & (jnp.abs(point.multiplier) * problem.row_step <= slight)

    def search(state: _Search) -> _Search:
        image = matrix.dot(state.direction)
        length = 1 / jnp.max(jnp.abs(image))
        coef, fitted = point.coef + length * state.direction, point.fitted + length * image
        # With an enormous step, a prox leaves alone only what is not penalized at all.
        free = state.free & _same(problem.columns.prox(coef, problem.column_step / tolerance.eps**2, lam), coef)
        held = state.held
        if further:
            blocks = list(problem.rows.blocks(fitted, problem.row_step / tolerance.eps**2, lam))[1:]
            alone = [_same(operator.prox(z, t), z).ravel() for operator, z, t in blocks]
            held |= ~jnp.concatenate([jnp.ones(n, bool), *alone])
        direction, moves, exists = _projected(problem, state.direction, free, held, flat & ~held)
        ways = jax.lax.cond(exists | unresolved, lambda: _open_ways(problem), lambda: jnp.zeros(n, lam.dtype))
        ways = jnp.where(kept, jnp.pad(ways, (0, further)), 0)
        sign = jnp.where(ways @ moves < 0, -1, 1)
        wrong = (sign * ways * moves <= 0) & (jnp.abs(moves) > tolerance.root * jnp.max(jnp.abs(moves)))
        checked = (state.rounds > 0) & (free == state.free).all() & (held == state.held).all() & ~wrong.any()
        found = (exists & checked & (sign > 0)) | (unresolved & jnp.any(ways != 0))
        return _Search(sign * direction, free, held | wrong, exists & ~found, found, state.rounds + 1)

    generic = jnp.sqrt(problem.column_step) * jnp.cos(jnp.arange(point.coef.size, dtype=lam.dtype))
    start = point.coef + _NUDGE * (1 + jnp.max(jnp.abs(point.coef) / jnp.sqrt(problem.column_step))) * generic
    state = _Search(start, jnp.ones(start.size, bool), kept & ~flat, flat.any(), jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda state: state.going & (state.rounds < _ROUNDS), search, state).found


def _same(moved: Array, z: Array) -> Array:
    return jnp.abs(moved - z) <= tolerances(z.dtype).rounding * jnp.abs(z)


def _open_ways(problem: Problem) -> Array:
    """For each row, the sign of the direction in which its loss falls for ever, or zero if it has a minimum.

    As the step grows, the prox settles on a minimum if there is one, and else keeps its pace.
    """
    step = problem.row_step[: problem.n]
    root = tolerances(step.dtype).root
    factors = jnp.asarray(root ** np.array([-0.5, -1, -2]), step.dtype)
    near, middle, far = jax.lax.map(lambda f: problem.loss.loss.prox(0 * step, f * step, problem.loss.y), factors)
    return jnp.where(jnp.abs(far - middle) > jnp.abs(middle - near) + root * jnp.abs(far), jnp.sign(far - middle), 0)


def _projected(problem: Problem, start: Array, free: Array, held: Array, loose: Array) -> tuple[Array, Array, Array]:
    """The part of `start` that moves no `held` row, how it moves the `loose` ones, and whether it does.

    By conjugate gradients, which end after a step or two if only the intercept is free.
    """
    matrix, tolerance = problem.design.matrix, tolerances(start.dtype)

    def size(image: Array, rows: Array) -> Array:
        return jnp.sum(jnp.where(rows, image**2 / problem.row_step, 0))

    start = jnp.where(free, start, 0)
    image = matrix.dot(start)
    vanished = tolerance.eps * (size(image, held | loose) + jnp.sum(start**2 / problem.column_step))

    def separates(image: Array) -> Array:
        return size(image, held) <= tolerance.optimality**2 * size(image, loose)

    def going(state: tuple[Array, ...]) -> Array:
        return (size(state[1], loose) > vanished) & ~separates(state[1]) & (state[-1] < _STEPS)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        direction, image, path, before, count = state
        gradient = jnp.where(free, matrix.tdot(jnp.where(held, image / problem.row_step, 0)), 0)
        energy = gradient**2 @ problem.column_step
        path = energy / before * path - problem.column_step * gradient
        change = matrix.dot(path)
        length = energy / size(change, held)
        return direction + length * path, image + length * change, path, energy, count + 1

    state: tuple[Array, ...] = (start, image, 0 * start, jnp.ones((), start.dtype), jnp.array(0))
    direction, image = jax.lax.while_loop(going, step, state)[:2]
    return direction, jnp.where(loose, image, 0), separates(image) & (size(image, loose) > vanished)
