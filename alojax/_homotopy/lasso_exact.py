"""Exact leave-one-out for the lasso: the full fit's tableau at each λ, the rows' walks on it, and their check."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._homotopy.lasso_path import thresholds, violation
from alojax._homotopy.lasso_walk import Fit, Row, walks
from alojax._homotopy.least_squares import LeastSquares
from alojax._homotopy.tableau import DRIFT, exchanged
from alojax._jax.backend import compiled
from alojax._job import Models
from alojax._linear.matrix import gram
from alojax._problem.folds import Folds
from alojax._problem.problem import Data
from alojax._solve.newton import Budget

Origin = tuple[Array, Array]  # Where the walks start: the scaled coefficients, and their correlations

_MOVE_LENGTH = 32


class Tableau(NamedTuple):
    """XᵀX swept on `active`. It is handed on from λ to λ."""

    tableau: Array
    active: Array


class Prepared(NamedTuple):
    """What all λ share."""

    problem: LeastSquares
    bounds: Array
    correlations: Array
    gram: Array | None  # Kept if a product with it is cheaper than two with X.
    pulls: Array  # How far the intercept follows each row's scaled response


@compiled
def prepare(data: Data, weights: Array | None) -> Prepared:
    problem = LeastSquares.of(data, normalize=True)
    (n, p), pulls = problem.X.shape, data.intercept * jnp.sqrt(data.weights) / data.weights.sum()
    square = gram(problem.X) if p < 2 * n else None
    return Prepared(problem, thresholds(problem, weights), problem.y @ problem.X, square, pulls)


@compiled
def null_tableau(prepared: Prepared) -> Tableau:
    square = gram(prepared.problem.X) if prepared.gram is None else jnp.copy(prepared.gram)
    return Tableau(square, jnp.zeros(len(square), bool))


@functools.partial(compiled, donate="swept")
def moved(swept: Tableau, prepared: Prepared, coef: Array) -> tuple[Tableau, Origin]:
    """Swept on the support of `coef`, and where the walks start.

    Columns leave first, so that no set on the way is worse conditioned.
    """

    def sweep(state: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        (tableau, active), due = state
        active, due, pending = exchanged(tableau, active, due, _MOVE_LENGTH)
        return Tableau(pending.applied(tableau), active), due

    due = jnp.where(swept.active == (coef != 0), 0, 1 + swept.active).astype(coef.dtype)
    coef = coef * prepared.problem.norms
    swept = jax.lax.while_loop(lambda state: state[1].any(), sweep, (swept, due))[0]
    return swept, (coef, _correlations(prepared, coef))


@functools.partial(compiled, static="coarse")
def walked(
    prepared: Prepared,
    swept: Tableau,
    start: Origin,
    lam: Array,
    budget: Budget,
    folds: Folds,
    coarse: type,
    batch: Array,
) -> Models:
    """The refits without each row of `batch`, where they pass the check of their optimality conditions."""
    problem, bounds, (coef, correlations), active = prepared.problem, lam * prepared.bounds, start, swept.active
    n, present, rows = len(problem.y), batch < folds.count, folds.rows[jnp.minimum(batch, folds.count - 1)]
    own, y = problem.X[rows], problem.y[rows]
    residuals, inside = jnp.where(present, y - own @ coef, 0), jnp.where(active, own, 0)
    rates = own + inside - inside @ swept.tableau  # Each row, swept as a right-hand side.
    sides = -jnp.sign(residuals)
    starts = Row(sides[:, None] * rates, jnp.abs(residuals), problem.slack[rows] - jnp.sum(inside * rates, axis=1))
    signs = jnp.where(active, jnp.sign(coef), 0).astype(jnp.int8)
    coefs, moves = walks(Fit(swept.tableau, jnp.where(active, coef, correlations), signs, bounds), starts, n, coarse)

    shifts = sides * moves
    residual = y + shifts * problem.slack[rows] - jnp.sum(coefs * own, axis=1)
    error = violation(coefs, _correlations(prepared, coefs) + shifts[:, None] * own, bounds)
    solved = jnp.maximum(error, jnp.abs(residual)) <= DRIFT * budget.tol * jnp.linalg.norm(problem.y)
    coefs = coefs / problem.norms
    return Models(batch, coefs, problem.level + shifts * prepared.pulls[rows] - coefs @ problem.means, solved)


def _correlations(prepared: Prepared, coef: Array) -> Array:
    X = prepared.problem.X
    return prepared.correlations - ((coef @ X.T) @ X if prepared.gram is None else coef @ prepared.gram)
