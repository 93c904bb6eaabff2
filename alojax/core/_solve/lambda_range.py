"""The range of λ in which a penalty takes effect, found from the prox maps and the solver alone."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from alojax._jax.backend import compiled
from alojax._jax.control import Values, choose, namespace, take
from alojax._jax.loops import loop
from alojax._jax.tolerances import tolerances
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Method, arguments, evaluate, gaps
from alojax.core._solve.newton import Budget
from alojax.core._solve.path import Chunk, cold_start, no_rows, solve_chunk

_DECADES, _STEPS = 18, 4  # On each side of the gradient's size, and in each decade
_FURTHER = 1e4
_PROX_BISECTIONS = 52
_JUST_BELOW, _RESOLUTION = 2.0**-10, 2.0**-20  # Shares of λ


def null_range(top: Values, n: Values, p: int, dtype: np.dtype) -> tuple[Values, Values]:
    """The range below the least λ at which the model is null. Wide problems saturate early."""
    # The margin keeps the first fit off the kink where a coefficient enters.
    return top * (1 + tolerances(dtype).root), choose(n > p, top * 1e-3, top * 1e-2)


def least_lambda(stays: Callable[[Values], Values], huge: Values) -> Values:
    """The least λ at which the solution for a huge λ `stays` one, with the same multipliers; 0 if it depends on λ."""

    def halve(state: tuple[Values, Values, int]) -> tuple[Values, Values, int]:
        low, high, count = state
        middle = low**0.5 * high**0.5
        return *choose(stays(middle), (low, middle), (middle, high)), count + 1

    bracket = huge * tolerances(huge.dtype).eps ** 1.5, huge, 0
    least = loop(lambda state: state[2] < _PROX_BISECTIONS, halve, bracket)[1]
    return least * (least < huge / 10)


def default_range(
    problem: Prepared, budget: Budget, method: Method, size: int, quick_fit: Callable[[Values], Point | None]
) -> tuple[Values, Values]:
    """The largest and the smallest λ of the default grid.

    `quick_fit` may spare compiling the general solver. Else its fits share the program of the path's chunks.
    """
    xp, dtype, cold = namespace(problem), problem.offset.dtype, cold_start(problem)
    weak, half, strong, widening = xp.asarray(_turning_points(problem, cold))
    if not any(operator.kinked for operator in problem.columns.operators + problem.rows.operators[1:]):
        return strong * widening, weak

    def fit(lam: Values, start: Point) -> tuple[Point, Values]:
        chunk = Chunk.at(xp.asarray(lam, dtype), start, no_rows(problem, size), np.arange(size) == 0)
        return take(solve_chunk(problem, chunk, budget, method)[:2], 0)

    def further(state: tuple[Values, Values, Point, Values]) -> tuple[Values, Values, Point, Values]:
        huge, quick = state[0], quick_fit(state[0])
        null, converged = fit(huge, cold) if quick is None else (quick, True)
        top = xp.where(converged, _least_lambda(problem, null, xp.asarray(huge, dtype)), 0)
        return huge * _FURTHER, top, null, xp.where(converged & (top == 0), state[3] - 1, 0)

    # Higher differences along many columns are null only at a λ many decades above the turning points.
    rows = len(problem.rows.operators) > 1
    first = half / tolerances(dtype).saturation, 0 * half, cold, xp.asarray(3 if rows else 1)
    _, top, null, _ = loop(lambda state: state[3] > 0, further, first)
    if problem.loss.kinked or rows:
        # The null model has many multipliers here, and others than the solver's may hold for a smaller λ.
        rough = xp.asarray(problem.column_step) * xp.asarray(cold.subgradient)
        margin = tolerances(dtype).root * (xp.linalg.norm(rough) + xp.linalg.norm(null.coef))
        top = _least_null(
            lambda lam: xp.linalg.norm(fit(lam, null)[0].coef - xp.asarray(null.coef)) <= margin, top, weak
        )
    n = xp.sum(xp.asarray(problem.loss.weights) > 0) // math.prod(problem.outputs)
    high, low = null_range(top, n, problem.means.size, dtype)
    # Higher differences are null only at a λ far above those that matter.
    return choose(top > weak, (high, low * xp.minimum(1, 2 * strong / high)), (strong * widening, weak))


def _least_null(is_null: Callable[[Values], Values], top: Values, floor: Values) -> Values:
    """Unless the model enters just below `top`: halve λ until it does, and then bisect."""
    xp, near = namespace(top), top * (1 - _JUST_BELOW)

    def narrow(state: tuple[Values, Values, Values]) -> tuple[Values, Values, Values]:
        trial, low, high = state
        low, high = choose(is_null(trial), (low, trial), (trial, high))
        return xp.where(low > 0, low**0.5 * high**0.5, high / 2), low, high

    def going(state: tuple[Values, Values, Values]) -> Values:
        _, low, high = state
        return (low < near) & (high > floor) & (high > low * (1 + _RESOLUTION))

    return xp.minimum(loop(going, narrow, (near, 0 * top, top))[2] * (1 + _RESOLUTION), top)


@compiled
def _turning_points(problem: Prepared, null: Point) -> Array:
    """The λ at which the penalty has taken 0.01%, 50% and 99% of all that it can take from a first rough fit.

    The fit treats columns as orthogonal. Last comes the factor by which that understates the loss's curvature.
    """
    rough = problem.column_step * null.subgradient
    rough = jnp.where(jnp.any(rough != 0), rough, jnp.sqrt(problem.column_step))
    rows = problem.design.matrix.dot(rough)

    def shrunk(lam: Array) -> Array:
        columns = problem.columns.prox(rough, problem.column_step, lam) / jnp.sqrt(problem.column_step)
        blocks = list(problem.rows.blocks(rows, problem.row_step, lam))[1:]
        further = jnp.concatenate([columns[:0], *(operator.prox(z, t).ravel() for operator, z, t in blocks)])
        return jnp.concatenate([columns, further / jnp.sqrt(problem.row_step[problem.n :])])

    def moved(origin: Array, lam: Array) -> tuple[Array, Array]:
        now = shrunk(lam)
        origin = jnp.where(lam == 0, now, origin)
        return origin, jnp.linalg.norm(now - origin)

    unit = jnp.linalg.norm(null.subgradient) / null.subgradient.size**0.5
    unit = jnp.where(unit > 0, unit, 1)
    lambdas = unit * jnp.asarray(np.append(0, np.logspace(-_DECADES, _DECADES, 2 * _STEPS * _DECADES + 1)), rough.dtype)
    distance = jax.lax.scan(moved, jnp.zeros(rough.size + rows.size - problem.n, rough.dtype), lambdas)[1]
    shares = jnp.array([1e-4, 0.5, 0.99], rough.dtype)
    taken = distance / jnp.nanmax(distance)
    after = jnp.argmax(taken >= shares[:, None], axis=1)
    # A ridge's λ does not scale with y as `unit` does, so interpolate: the logit of its share is linear in log λ.
    low, high = (logit(jnp.clip(taken[index], shares[0] / 10, 1 - shares[0])) for index in (after - 1, after))
    found = lambdas[after] * 10 ** ((logit(shares) - high) / (high - low) / _STEPS)
    # A penalty that moves nothing gives no scale.
    found = jnp.where(found > 0, found, unit * shares / (1 - shares))
    weights = problem.loss.weights * jnp.sum(problem.loss.weights > 0) / problem.loss.weights.sum()
    share = problem.by_row(weights) / problem.by_row(weights).sum(0)
    centred = problem.by_row(rows) - problem.intercept * jnp.sum(share * problem.by_row(rows), axis=0)
    bend = jnp.sum(weights * centred.ravel() ** 2 / problem.row_step[: problem.n]) / jnp.sum(
        rough**2 / problem.column_step
    )
    return jnp.append(found, jnp.maximum(bend, 1))


@compiled
def _least_lambda(problem: Prepared, null: Point, huge: Array) -> Array:
    """`least_lambda`, by the prox maps of all terms."""
    problem = problem.touching(null.fitted).around(null.fitted)
    at, tolerance = arguments(problem, null, 1.0), tolerances(huge.dtype)
    size = jnp.sqrt(
        jnp.sum(at.columns**2 / at.column_step) + jnp.sum(at.rows[problem.n :] ** 2 / at.row_step[problem.n :])
    )
    reference = evaluate(problem, huge, at)

    def holds(lam: Array) -> Array:
        return sum(gaps(problem, evaluate(problem, lam, at), reference)) <= tolerance.eps * size

    return least_lambda(holds, huge)
