"""Exact leave-one-out for the lasso: the full fit's tableau at each λ, the rows' walks on it, and their check.

An elastic net is a lasso with a further row for each column, which adds its ridge to the diagonal of XᵀX. Of many
columns, the tableau holds only those that are active or nearest to entering. The check is on all of them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._fast.homotopy.lasso_walk import Fit, Row, walks
from alojax._fast.homotopy.least_squares import LeastSquares
from alojax._fast.homotopy.tableau import DRIFT, entered
from alojax._fast.results import Models
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.backend import compiled
from alojax.core._linear.matrix import gram
from alojax.core._solve.newton import Budget
from alojax.regularizers._fusion import net_of

_MOVE_LENGTH = 32


class Tableau(NamedTuple):
    """XᵀX and the ridge on some `columns`, or on all, swept on the `active` ones among them."""

    tableau: Array
    active: Array
    columns: Array | None


class Shared(NamedTuple):
    """What all λ share."""

    problem: LeastSquares
    l1: Array  # The penalty's weights, for the normalized columns
    ridge: Array
    correlations: Array
    gram: Array | None  # Kept if a product with it is cheaper than two with X.
    pulls: Array  # How far the intercept follows each row's scaled response


class Origin(NamedTuple):
    """The full fit at one λ, where the walks start. All is in the units of the normalized columns."""

    coef: Array
    correlations: Array
    bounds: Array
    ridge: Array


@compiled
def prepare(data: Data) -> Shared:
    problem = LeastSquares.of(data, normalize=True)
    (n, p), pulls = problem.X.shape, data.intercept * jnp.sqrt(data.weights) / data.weights.sum()
    square = gram(problem.X) if p < 2 * n else None
    l1, ridge = net_of(data.terms, p)
    weights = l1 / problem.norms, (0 if ridge is None else ridge) / problem.norms**2
    return Shared(problem, *weights, problem.y @ problem.X, square, pulls)


@functools.partial(compiled, static="width")
def at_fit(prepared: Shared, coef: Array, lam: Array, reached: Array, width: int) -> tuple[Tableau, Origin]:
    """The tableau of this many columns on the support of `coef`.

    The screen also counts the correlations that earlier walks have `reached`.
    """

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tableau, active, due = state
        active, due, pending = entered(tableau, active, due, _MOVE_LENGTH)
        return pending.applied(tableau), active, due

    coef, ridge = coef * prepared.problem.norms, lam * prepared.ridge
    origin = Origin(coef, _correlations(prepared, coef) - ridge * coef, lam * prepared.l1, ridge)
    tableau, active, columns = _unswept(prepared, origin, reached, width)
    due = (_on(columns, coef) != 0).astype(coef.dtype)
    tableau, active, _ = jax.lax.while_loop(lambda state: state[2].any(), sweep, (tableau, active, due))
    return Tableau(tableau, active, columns), origin


def _unswept(prepared: Shared, origin: Origin, reached: Array, width: int) -> Tableau:
    X, columns = prepared.problem.X, None
    if width < X.shape[1]:
        nearness = jnp.where(
            origin.coef != 0, jnp.inf, jnp.maximum(jnp.abs(origin.correlations), reached) - origin.bounds
        )
        columns = jax.lax.top_k(nearness.astype(jnp.float32), width)[1]
    square = prepared.gram if prepared.gram is not None and columns is None else gram(_on(columns, X))
    return Tableau(square + jnp.diag(_on(columns, origin.ridge)), jnp.zeros(width, bool), columns)


@compiled
def walked(
    prepared: Shared, swept: Tableau, origin: Origin, budget: Budget, folds: Folds, batch: Array
) -> tuple[Models, Array]:
    """The refits without each row of `batch`, and the largest correlations in those that fail their check."""
    problem, (tableau, active, columns) = prepared.problem, swept
    n, present, rows = len(problem.y), batch < folds.count, folds.rows[jnp.minimum(batch, folds.count - 1)]
    own, y = problem.X[rows], problem.y[rows]
    coef, correlations, bounds, seen = (_on(columns, x) for x in (*origin[:3], own))
    residuals, inside = jnp.where(present, y - seen @ coef, 0), jnp.where(active, seen, 0)
    rates = seen + inside - inside @ tableau  # Each row, swept as a right-hand side.
    sides = -jnp.sign(residuals)
    starts = Row(sides[:, None] * rates, jnp.abs(residuals), problem.slack[rows] - jnp.sum(inside * rates, axis=1))
    signs = jnp.where(active, jnp.sign(coef), 0).astype(jnp.int8)
    coefs, moves = walks(Fit(tableau, jnp.where(active, coef, correlations), signs, bounds), starts, n)
    coefs = coefs if columns is None else jnp.zeros_like(own).at[:, columns].set(coefs)

    shifts = sides * moves
    residual = y + shifts * problem.slack[rows] - jnp.sum(coefs * own, axis=1)
    correlations = _correlations(prepared, coefs) - origin.ridge * coefs + shifts[:, None] * own
    off = jnp.where(coefs == 0, abs(correlations) - origin.bounds, abs(correlations - origin.bounds * jnp.sign(coefs)))
    solved = jnp.maximum(off.max(1), jnp.abs(residual)) <= DRIFT * budget.tol * jnp.linalg.norm(problem.y)
    coefs = coefs / problem.norms
    intercepts = problem.level + shifts * prepared.pulls[rows] - coefs @ problem.means
    reached = jnp.abs(jnp.where((present & ~solved)[:, None], correlations, 0)).max(0)
    return Models(batch, coefs, intercepts, solved), reached


def _on(columns: Array | None, values: Array) -> Array:
    return values if columns is None else values[..., columns]


def _correlations(prepared: Shared, coef: Array) -> Array:
    X = prepared.problem.X
    return prepared.correlations - ((coef @ X.T) @ X if prepared.gram is None else coef @ prepared.gram)
