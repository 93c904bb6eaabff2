"""Problems without a solution, whose residuals vanish all the same as the coefficients run off to infinity.

That takes a direction which no penalty or constraint resists, and along which some rows' losses fall for ever and the
others stay: an intercept when one class is left, or an unpenalized column that separates some rows. Near a solution
Newton's steps shrink with the residual. Along such a direction they keep their pace.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from alojax._jax.tolerances import tolerances
from alojax.core._prepared import Prepared

RESTLESS = 2  # Newton steps that may keep their pace once the residuals are small.

_PACE = 1e-3  # Of a prediction. Under the logit and log links those that run off gain about 1 in each step.


def paces(problem: Prepared, fitted: Array, before: Array, tol: Array) -> Array:
    """How far each prediction has come from the one `before`, in multiples of what would keep the pace of running off.

    A piecewise quadratic loss has a minimum, which a step reaches at once. So it gets zeros.
    """
    if problem.loss.piecewise_quadratic:
        return jnp.zeros(problem.n, fitted.dtype)
    fitted, before, loss = problem.by_row(fitted), problem.by_row(before), problem.loss
    moves, size = fitted - before, 1 + abs(fitted)
    if loss.loss.coupled:  # As in `at_rest`
        levelled = loss.loss.ignores_level(problem.by_row(problem.offset), loss.y)
        moves, size = moves - levelled * moves.mean(1, keepdims=True), size + levelled * size.max(1, keepdims=True)
    return jnp.where(loss.weights > 0, (abs(moves) / size).ravel() / jnp.maximum(_PACE, jnp.sqrt(tol)), 0)


def at_rest(fitted: Any, change: Any, ignores_level: Any) -> Any:
    """Whether a Newton step has hardly changed the predictions, `(n, K)`. Those that run off keep their pace.

    Taking out their level spreads the rounding in one output's step over all, so the largest of a row counts for each.
    """
    change = change - ignores_level * change.mean(1, keepdims=True)
    size = 1 + abs(fitted) + ignores_level * abs(fitted).max(1, keepdims=True)
    return (abs(change) <= tolerances(fitted.dtype).stiff * size).all()
