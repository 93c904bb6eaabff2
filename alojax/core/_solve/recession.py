"""Problems without a solution, whose residuals vanish all the same as the coefficients run off to infinity.

That takes a direction which no penalty or constraint resists, and along which some rows' losses fall for ever and the
others stay: an intercept when one class is left, or an unpenalized column that separates some rows. Near a solution
Newton's steps shrink with the residual. Along such a direction they keep their pace.
"""

import jax.numpy as jnp
from jax import Array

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
    if loss.loss.coupled:  # Taking out their level spreads the rounding of one output over all of a row.
        levelled = loss.loss.ignores_level(problem.by_row(problem.offset), loss.y)
        moves, size = moves - levelled * moves.mean(1, keepdims=True), size + levelled * size.max(1, keepdims=True)
    return jnp.where(loss.weights > 0, (abs(moves) / size).ravel() / jnp.maximum(_PACE, jnp.sqrt(tol)), 0)
