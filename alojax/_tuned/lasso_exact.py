"""Exact leave-one-out for the lasso: the full fit's tableau at each λ, the rows' walks on it, and their check."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._core.backend import compiled
from alojax._core.control import chunked, each, unchunked, when
from alojax._linear.matrix import flipped, gram
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.lasso import thresholds, violation
from alojax._tuned.lasso_walk import Fit, Row, walks
from alojax._tuned.least_squares import LeastSquares
from alojax._tuned.tableau import DRIFT, exchanged

_MOVE_LENGTH = 32
_CHUNK_ROWS = 512


class Swept(NamedTuple):
    """[XᵀX, Xᵀ] swept on `active`, and each row's 1 − leverage there. It is handed on from λ to λ."""

    tableau: Array
    active: Array
    slack: Array


class Prepared(NamedTuple):
    problem: LeastSquares
    bounds: Array
    gram: Array | None  # Kept if a product with it is cheaper than two with X.


@jax.jit
def prepare(data: Data, weights: Array | None) -> tuple[Prepared, Swept]:
    """What all λ share, and the tableau of the null model."""
    problem = LeastSquares.of(data, normalize=True)
    X, (n, p) = problem.X, problem.X.shape
    square = gram(X) if p < 2 * n else None
    tableau = flipped(X) @ jnp.hstack([X, jnp.eye(n)]) if square is None else jnp.hstack([square, X.T])
    return Prepared(problem, thresholds(problem, weights), square), Swept(tableau, jnp.zeros(p, bool), problem.slack)


def lasso_refit(
    prepared: Prepared, swept: Swept, lam: Array, coef: Array, budget: Budget, lanes: int
) -> tuple[Array, Array]:
    """How far each scaled yᵢ moves to reach its left-out prediction, and whether all rows pass the check."""
    n = len(prepared.problem.y)
    size = -(-n // max(lanes, -(-n // _CHUNK_ROWS)))

    def attempt(coarse: type) -> tuple[Array, Array]:
        walk = functools.partial(_checked_walks, prepared, swept, lam, coef, budget, coarse)
        shifts, solved = each(walk, chunked(np.arange(n), size), lanes=lanes)
        return unchunked(shifts, n), solved.all()

    if coef.size <= n:  # Walks are short.
        return attempt(np.float64)
    found = attempt(np.float32)
    return when(~found[1], lambda _: attempt(np.float64), found)


@functools.partial(jax.jit, donate_argnames="swept")
def moved(swept: Swept, coef: Array) -> Swept:
    """Swept on the support of `coef`. Columns leave first, so that no set on the way is worse conditioned."""
    p, dtype = coef.size, coef.dtype

    def sweep(state: tuple[Swept, Array]) -> tuple[Swept, Array]:
        (tableau, active, slack), due = state
        active, due, pending = exchanged(tableau, active, due, _MOVE_LENGTH)
        return Swept(pending.applied(tableau), active, slack - pending.inverse @ pending.u[:, p:] ** 2), due

    due = jnp.where(swept.active == (coef != 0), 0, 1 + swept.active).astype(dtype)
    return jax.lax.while_loop(lambda state: state[1].any(), sweep, (swept, due))[0]


@functools.partial(compiled, static="coarse")
def _checked_walks(
    prepared: Prepared, swept: Swept, lam: Array, coef: Array, budget: Budget, coarse: type, rows: Array
) -> tuple[Array, Array]:
    problem, bounds = prepared.problem, lam * prepared.bounds
    X, y, coef = problem.X, problem.y, coef * problem.norms
    residuals = y - X @ coef
    values, signs = jnp.where(swept.active, coef, residuals @ X), jnp.where(swept.active, jnp.sign(coef), 0)
    sides = -jnp.sign(residuals[rows])
    starts = Row(sides[:, None] * swept.tableau[:, coef.size + rows].T, jnp.abs(residuals[rows]), swept.slack[rows])
    coefs, moves = walks(Fit(swept.tableau, values, signs.astype(jnp.int8), bounds), starts, coarse)
    shifts, own = sides * moves, X[rows]
    residual = y[rows] + shifts * problem.slack[rows] - jnp.sum(coefs * own, axis=1)
    images = (coefs @ X.T) @ X if prepared.gram is None else coefs @ prepared.gram
    correlations = y @ X + shifts[:, None] * own - images
    error = jnp.maximum(violation(coefs, correlations, bounds), jnp.abs(residual))
    return shifts, jnp.all(error <= DRIFT * budget.tol * jnp.linalg.norm(y))
