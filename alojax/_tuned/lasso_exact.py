"""Exact leave-one-out for the lasso, on the tableau of the full fit.

The fit without row i is the fit to all rows with yᵢ moved to its left-out prediction, where its residual is zero. The
solution is piecewise linear in yᵢ, so each row follows a few pivots, which it keeps beside the shared tableau.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core.tolerances import tolerances
from alojax._linear.cholesky import cholesky
from alojax._linear.matrix import flipped
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.lasso import at, largest, pivot_row, put, thresholds, violation
from alojax._tuned.least_squares import LeastSquares

_CAPACITIES = (8, 24, 64, 160, 512)  # A pivot costs as much as the buffer is long, so the buffer grows in stages.


class Prepared(NamedTuple):
    problem: LeastSquares
    gram: Array
    bounds: Array


class _Walk(NamedTuple):
    value: Array  # Coefficients on the active set, correlations elsewhere.
    rate: Array  # Their change as yᵢ moves.
    signs: Array
    residual: Array
    slack: Array  # The rate at which the residual falls.
    moved: Array
    count: Array
    arrived: Array


@jax.jit
def prepare(data: Data, weights: Array | None) -> Prepared:
    """What all λ share."""
    problem = LeastSquares.of(data, normalize=True)
    return Prepared(problem, flipped(problem.X) @ problem.X, thresholds(problem, weights))


@jax.jit
def lasso_refit(
    data: Data, prepared: Prepared, lam: Array, coef: Array, intercept: Array, budget: Budget
) -> tuple[Array, Array]:
    """Each row's left-out prediction, and whether all pass the check of optimality."""
    (problem, gram, bounds), tolerance = prepared, tolerances(lam.dtype)
    X, y, bounds = problem.X, problem.y, lam * bounds
    fitted = data.X @ coef + intercept + data.offset
    coef = coef * problem.norms
    active, residuals = coef != 0, y - X @ coef
    tableau, rates, leverage = _swept(X, gram, active)
    value, columns = jnp.where(active, coef, residuals @ X), jnp.arange(coef.size, dtype=jnp.int32)

    def pivot(state: tuple[_Walk, Array, Array]) -> tuple[_Walk, Array, Array]:
        (value, rate, signs, residual, slack, moved, count, _), pending, inverses = state
        target = jnp.where(
            signs == 0, jnp.sign(rate) * bounds, jnp.where((signs * rate < 0) & (bounds > 0), 0, jnp.nan)
        )
        times = (target - value) / rate
        times = jnp.where((jnp.abs(rate) > tolerance.root / 10) & (times == times), times, jnp.inf)
        soonest, j = largest(-times)
        finish = residual / jnp.maximum(slack, tolerance.eps)
        arrived = ~(-soonest < finish)
        time = jnp.where(arrived, finish, jnp.maximum(-soonest, 0))

        row, sign, speed = pivot_row(tableau, pending, inverses, j), at(signs, j), at(rate, j)
        leaves, here = sign != 0, columns == j
        d = at(row, j) - 2 * (leaves.astype(row.dtype) - at(active, j))  # Rank-one pivots miss the diagonal by 2.
        u = jnp.where(here, d + jnp.where(leaves, 1, -1), row)
        inverse, changed = jnp.where(arrived, 0, 1 / d), here & ~arrived
        walk = _Walk(
            jnp.where(changed, signs * bounds, value + time * rate),
            rate - u * (speed * inverse),
            jnp.where(changed, jnp.where(leaves, 0, jnp.sign(speed)), signs),
            residual - time * slack,
            slack - speed**2 * inverse,
            moved + time,
            count + 1,
            arrived,
        )
        return walk, put(pending, count, u), put(inverses, count, inverse)

    def leave(item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        rate, residual, slack = item
        side, zero = -jnp.sign(residual), jnp.zeros((), X.dtype)
        walk = _Walk(
            value, side * rate, jnp.sign(coef), jnp.abs(residual), slack, zero, jnp.zeros((), jnp.int32), residual == 0
        )

        def stages(state: tuple[_Walk, Array, Array], capacities: tuple[int, ...]) -> _Walk:
            walk, pending, inverses = state
            more = capacities[0] - inverses.size
            state = (walk, jnp.pad(pending, ((0, more), (0, 0))), jnp.pad(inverses, (0, more)))
            state = jax.lax.while_loop(lambda s: ~s[0].arrived & (s[0].count < capacities[0]), pivot, state)
            if len(capacities) == 1:
                return state[0]
            return jax.lax.cond(state[0].arrived, lambda: state[0], lambda: stages(state, capacities[1:]))

        walk = stages((walk, jnp.zeros((0, coef.size), X.dtype), jnp.zeros(0, X.dtype)), _CAPACITIES)
        kept = (walk.signs * walk.value > 0) | ((walk.signs != 0) & (bounds == 0))
        return jnp.where(kept, walk.value, 0), side * walk.moved

    coefs, shifts = jax.lax.map(leave, (rates, residuals, problem.slack - leverage))
    images = (coefs @ X.T) @ X if 2 * len(X) < coef.size else coefs @ gram
    error = violation(coefs, y @ X + shifts[:, None] * X - images, bounds)
    error = jnp.maximum(error, jnp.abs(y + shifts * problem.slack - jnp.sum(coefs * X, axis=1)))
    predictions = jnp.where(data.weights > 0, data.y + shifts / jnp.sqrt(data.weights), fitted)
    return predictions, jnp.all(error <= budget.tol * jnp.linalg.norm(y))


def _swept(X: Array, gram: Array, active: Array) -> tuple[Array, Array, Array]:
    """The tableau, each row of X swept with it, and the rows' leverages."""
    size = min(X.shape)
    index, mask = jnp.nonzero(active, size=size)[0], jnp.arange(size) < active.sum()
    rows = jnp.where(mask[:, None], gram[index], 0)
    factor = cholesky(jnp.where(mask, rows[:, index], 0), (~mask).astype(X.dtype), 0.0, jnp.ones(size, X.dtype))
    # With the active columns replaced by minus the identity, one product gives all four blocks.
    inverse = factor.inverse()
    half = inverse @ jnp.where(
        active, -jnp.where(mask[:, None], index[:, None] == jnp.arange(active.size), 0), rows
    ).astype(X.dtype)
    whitened = jnp.where(mask, X[:, index], 0) @ inverse.T
    tableau = jnp.where(active | active[:, None], 0, gram) - flipped(half) @ half
    return tableau, jnp.where(active, 0, X) - whitened @ half, jnp.sum(whitened**2, axis=1)
