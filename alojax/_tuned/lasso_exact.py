"""Exact leave-one-out for the lasso, on the tableau of the full fit.

The fit without row i is the fit to all rows with yᵢ moved to its left-out prediction, where its residual is zero. The
solution is piecewise linear in yᵢ, so each row follows a few pivots, which it keeps beside the shared tableau.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core.control import chunked, each, unchunked
from alojax._core.tolerances import tolerances
from alojax._linear import matrix
from alojax._linear.cholesky import cholesky
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.lasso import thresholds, violation
from alojax._tuned.least_squares import LeastSquares
from alojax._tuned.tableau import DRIFT, at, largest, pivot_row, pivot_vector, put

_CAPACITIES = (16, 48, 96, 192, 640)  # A pivot costs as much as the buffer is long, so the buffer grows in stages.
_CHUNKS, _CHUNK_ROWS = 8, 512  # Chunks for each thread, and rows in each at most.


class Prepared(NamedTuple):
    problem: LeastSquares
    gram: Array
    bounds: Array


class _Rows(NamedTuple):
    position: Array
    rate: Array
    residual: Array
    slack: Array


class _Walk(NamedTuple):
    value: Array  # Coefficients on the active set, correlations elsewhere.
    rate: Array  # Their change as yᵢ moves.
    signs: Array
    residual: Array
    slack: Array  # The rate at which the residual falls.
    moved: Array
    pivots: Array
    arrived: Array


@jax.jit
def prepare(data: Data, weights: Array | None) -> Prepared:
    """What all λ share."""
    problem = LeastSquares.of(data, normalize=True)
    return Prepared(problem, matrix.gram(problem.X), thresholds(problem, weights))


def lasso_refit(prepared: Prepared, lam: Array, coef: Array, budget: Budget, lanes: int) -> tuple[Array, Array]:
    """How far each scaled yᵢ moves to reach its left-out prediction, and whether all rows pass the check."""
    n = len(prepared.problem.y)
    start, rows = _start(prepared, coef)
    chunks = chunked(rows, min(-(-n // (_CHUNKS * lanes)), _CHUNK_ROWS))
    shifts, solved = unchunked(each(lambda rows: _walk(prepared, lam, start, rows, budget), chunks, lanes=lanes), n)
    return shifts, solved.all()


@jax.jit
def _start(prepared: Prepared, coef: Array) -> tuple[tuple[Array, Array, Array], _Rows]:
    problem = prepared.problem
    coef = coef * problem.norms
    residuals = problem.y - problem.X @ coef
    tableau, rates, leverage = _swept(problem.X, prepared.gram, coef != 0)
    value = jnp.where(coef != 0, coef, residuals @ problem.X)
    return (tableau, value, jnp.sign(coef)), _Rows(
        jnp.arange(residuals.size), rates, residuals, problem.slack - leverage
    )


@jax.jit
def _walk(
    prepared: Prepared, lam: Array, start: tuple[Array, Array, Array], rows: _Rows, budget: Budget
) -> tuple[Array, Array]:
    (problem, gram, bounds), (tableau, value, start_signs), tolerance = prepared, start, tolerances(lam.dtype)
    X, y, bounds = problem.X, problem.y, lam * bounds
    active, columns = start_signs != 0, jnp.arange(value.size, dtype=jnp.int32)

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
        u = pivot_vector(row, here, d, leaves)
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

    def leave(row: _Rows) -> tuple[Array, Array]:
        _, rate, residual, slack = row
        side, zero = -jnp.sign(residual), jnp.zeros((), X.dtype)
        walk = _Walk(
            value, side * rate, start_signs, jnp.abs(residual), slack, zero, jnp.zeros((), jnp.int32), residual == 0
        )

        def stages(state: tuple[_Walk, Array, Array], capacities: tuple[int, ...]) -> _Walk:
            walk, pending, inverses = state
            more = capacities[0] - inverses.size
            state = (walk, jnp.pad(pending, ((0, more), (0, 0))), jnp.pad(inverses, (0, more)))
            state = jax.lax.while_loop(lambda s: ~s[0].arrived & (s[0].pivots < capacities[0]), pivot, state)
            if len(capacities) == 1:
                return state[0]
            return jax.lax.cond(state[0].arrived, lambda: state[0], lambda: stages(state, capacities[1:]))

        walk = stages((walk, jnp.zeros((0, value.size), X.dtype), jnp.zeros(0, X.dtype)), _CAPACITIES)
        kept = (walk.signs * walk.value > 0) | ((walk.signs != 0) & (bounds == 0))
        return jnp.where(kept, walk.value, 0), side * walk.moved

    coefs, shifts = jax.lax.map(leave, rows)
    images = (coefs @ X.T) @ X if 2 * len(X) < value.size else coefs @ gram
    own = X[rows.position]
    error = violation(coefs, y @ X + shifts[:, None] * own - images, bounds)
    residual = y[rows.position] + shifts * problem.slack[rows.position] - jnp.sum(coefs * own, axis=1)
    return shifts, jnp.maximum(error, jnp.abs(residual)) <= DRIFT * budget.tol * jnp.linalg.norm(y)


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
    tableau = jnp.where(active | active[:, None], 0, gram) - matrix.flipped(half) @ half
    return tableau, jnp.where(active, 0, X) - whitened @ half, jnp.sum(whitened**2, axis=1)
