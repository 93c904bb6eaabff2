"""The range of λ in which a penalty takes effect, found from the prox maps and the solver alone."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from alojax._jax.backend import compiled
from alojax._jax.control import Values, choose, take, tracing
from alojax._problem.problem import Point, Problem
from alojax._solve.face import Method, arguments, evaluate
from alojax._solve.newton import Budget, gaps
from alojax._solve.path import Chunk, cold_start, no_rows, solve_chunk
from alojax._tolerances import tolerances

_DECADES, _STEPS = 18, 4  # On each side of the gradient's size, and in each decade
_FURTHER = 1e4
_PROX_BISECTIONS, _SOLVER_BISECTIONS = 52, 20


def null_range(top: float, n: int, p: int, dtype: np.dtype) -> tuple[float, float]:
    """The range below the least λ at which the model is null. Wide problems saturate early."""
    # The margin keeps the first fit off the kink where a coefficient enters.
    return top * (1 + tolerances(dtype).root), top * (1e-3 if n > p else 1e-2)


def least_lambda(stays: Callable[[Values], Values], huge: Values) -> Values:
    """The least λ at which the solution for a huge λ `stays` one, with the same multipliers; 0 if it depends on λ."""
    least = _bisected(stays, huge * tolerances(huge.dtype).eps ** 1.5, huge, _PROX_BISECTIONS)
    return least * (least < huge / 10)


def _bisected(is_null: Callable[[Values], Values], low: Values, high: Values, steps: int) -> Values:
    """The upper end of the bracket in which the model becomes null, after so many halvings in log λ."""

    def halve(_: int, bracket: tuple[Values, Values]) -> tuple[Values, Values]:
        low, high = bracket
        middle = low**0.5 * high**0.5
        if tracing():
            return choose(is_null(middle), (low, middle), (middle, high))
        return (low, middle) if is_null(middle) else (middle, high)

    if tracing():
        return jax.lax.fori_loop(0, steps, halve, (low, high))[1]
    for step in range(steps):
        low, high = halve(step, (low, high))
    return high


def default_range(
    problem: Problem, budget: Budget, method: Method, size: int, quick_fit: Callable[[float], Point | None]
) -> tuple[float, float]:
    """The largest and the smallest λ of the default grid.

    `quick_fit` may spare compiling the general solver. Else its fits share the program of the path's chunks.
    """
    dtype = problem.offset.dtype
    n, p = int(jnp.sum(problem.loss.weights > 0)) // math.prod(problem.outputs), problem.means.size
    cold = cold_start(problem)
    weak, half, strong, widening = (float(value) for value in _turning_points(problem, cold))

    def fit(lam: float, start: Point) -> tuple[Point, bool]:
        chunk = Chunk.at(np.array(lam, dtype), start, no_rows(problem, size), np.arange(size) == 0)
        solution = take(solve_chunk(problem, chunk, budget, method), 0)
        return solution.point, bool(solution.converged)

    if not any(operator.kinked for operator in problem.columns.operators + problem.rows.operators[1:]):
        return strong * widening, weak
    # Higher differences along many columns are null only at a λ many decades above the turning points.
    for huge in (
        half / tolerances(dtype).saturation * _FURTHER ** np.arange(3 if len(problem.rows.operators) > 1 else 1)
    ):
        quick = quick_fit(huge)
        null, converged = fit(huge, cold) if quick is None else (quick, True)
        top = float(_least_lambda(problem, null, np.array(huge, dtype))) if converged else 0.0
        if top > 0 or not converged:
            break
    if top > weak and (problem.loss.kinked or len(problem.rows.operators) > 1):
        # The null model has many multipliers here, and others than the solver's may hold for a smaller λ.
        length = float(np.linalg.norm(problem.column_step * cold.subgradient) + np.linalg.norm(null.coef))
        margin = tolerances(dtype).root * length
        top = _least_null(lambda lam: np.linalg.norm(fit(lam, null)[0].coef - null.coef) <= margin, top, weak)
    if top <= weak:
        return strong * widening, weak
    top, bottom = null_range(top, n, p, dtype)
    # Higher differences are null only at a λ far above those that matter.
    return top, bottom * min(1.0, 2 * strong / top)


def _least_null(is_null: Callable[[float], object], high: float, floor: float) -> float:
    if not is_null(high * (1 - 2.0**-10)):
        return high
    while is_null(high / 2) and high > floor:
        high /= 2
    return _bisected(is_null, high / 2, high, _SOLVER_BISECTIONS) * (1 + 2.0**-_SOLVER_BISECTIONS)


@compiled
def _turning_points(problem: Problem, null: Point) -> Array:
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
    bend = jnp.sum(weights * (rows**2 / problem.row_step)[: problem.n]) / jnp.sum(rough**2 / problem.column_step)
    return jnp.append(found, jnp.maximum(bend, 1))


@compiled
def _least_lambda(problem: Problem, null: Point, huge: Array) -> Array:
    """`least_lambda`, by the prox maps of all terms."""
    problem = problem.touching(null.fitted)
    at, tolerance = arguments(problem, null, 1.0), tolerances(huge.dtype)
    size = jnp.sqrt(
        jnp.sum(at.columns**2 / at.column_step) + jnp.sum(at.rows[problem.n :] ** 2 / at.row_step[problem.n :])
    )
    reference = evaluate(problem, huge, at)

    def holds(lam: Array) -> Array:
        return sum(gaps(problem, evaluate(problem, lam, at), reference)) <= tolerance.eps * size

    return least_lambda(holds, huge)
