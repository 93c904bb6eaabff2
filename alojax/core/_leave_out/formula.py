"""The paper's formulas, for NumPy and JAX alike. Every route finds its hat values in its own way, and then comes here.

A row with slope g and curvature h has the left-out prediction u + a·g. The step size a is the hat value H of the fit
without that row, so it does not depend on the row's own curvature. A row's slack is 1 − hH, one less its leverage.
"""

import math

import jax
import numpy as np
from jax import Array

from alojax._input.centres import stratum_shares
from alojax._jax import lapack
from alojax._jax.backend import compiled
from alojax._jax.control import Values, namespace
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along
from alojax.constraints._base import Constraint

# Of a stratum's intercept in the leverages. In full, a stratum that leaves whole would seem saturated.
_INTERCEPT_SHARE = 0.99


def ratio(numerator: Values, denominator: Values) -> Values:
    """A quotient whose denominator is nonnegative but for rounding: huge at zero, never infinite or negative."""
    return numerator / namespace(denominator).maximum(denominator, tolerances(denominator.dtype).eps)


def step_size(hat: Values, curvature: Values) -> Values:
    """a = H/(1 − hH), from H = zᵀM⁻¹z on the primal side."""
    return ratio(hat, 1 - curvature * hat)


def dual_step_size(response: Values, compliance: Values) -> Values:
    """a = 1/T − 1/h, from the diagonal of T = (1/h + ZC⁻¹Zᵀ)⁻¹. A row on a kink has no compliance 1/h."""
    return ratio(1, response) - compliance


def block_forces(response: Values, slopes: Values) -> tuple[Values, Values]:
    """(I − hH)⁻¹g for rows or outputs that leave together, whose predictions move by H times that; and their slacks.

    The `response` I − hH may have leading axes.
    """
    xp, size = namespace(response, slopes), response.shape[-1]
    identity, eps = xp.eye(size, dtype=response.dtype), tolerances(response.dtype).eps
    # At an exactly saturated block NumPy would raise, and JAX would spread NaN. The nudge avoids both.
    inverse: Values
    if xp is np:
        inverse = np.linalg.inv(response + tolerances(response.dtype).rounding * identity)
    else:
        inverse = lapack.solve(response + eps**2 * identity, identity)
    return xp.einsum("...km,...m->...k", inverse, slopes), 1 / xp.abs(xp.einsum("...kk->...k", inverse))


def intercept_leverage(curvatures: Values, strata: Values, count: int) -> Values:
    """What an intercept for each stratum adds to a row's leverage, if the columns are centred within the strata."""
    return _INTERCEPT_SHARE * stratum_shares(curvatures, strata, count)


def saturated(slack: Values, error: Values = 0.0) -> Values:
    """Whether a leverage is 1, as far as solves with this relative error can tell. Then the step is infinite."""
    xp, tolerance = namespace(slack, error), tolerances(slack.dtype)
    return slack <= xp.maximum(tolerance.saturation, 10 * xp.minimum(error, tolerance.accuracy))


def left_out_predictions(fitted: Values, steps: Values, slopes: Values, infinite: Values) -> Values:
    """u + step, and infinity on the side of the slope in the rows that are saturated."""
    xp = namespace(fitted, steps, infinite)
    if xp is np and not np.any(infinite):
        return fitted + steps
    return xp.where(along(infinite, steps), xp.where(xp.signbit(slopes), -xp.inf, xp.inf), fitted + steps)


def of_outputs(steps: Values, leverages: Values, ignores_level: Values) -> tuple[Values, Values]:
    """The steps of a row's K outputs and its one leverage, the mean over the directions that the loss sees."""
    xp = namespace(steps, ignores_level)
    unseen = xp.asarray(ignores_level, steps.dtype)
    level = xp.where(ignores_level, steps.mean(1, keepdims=True), 0)
    return steps - level, leverages.sum(1) / (steps.shape[1] - unseen)


def projected(coef: Values, constraint: Constraint | None, shape: tuple[int, ...], means: Values) -> Values:
    """Stacked vectors of β and the intercepts, with β projected on the constraint (§5.3).

    The intercepts belong to columns less their `means`, and move so that the user's intercept stays as it was.
    """
    if constraint is None:
        return coef
    xp, p = namespace(coef, constraint, means), math.prod(shape)
    change = xp.asarray(_projection(constraint, coef[:, :p].reshape(-1, *shape))).reshape(len(coef), means.size, -1)
    level = (means @ change)[:, : coef.shape[1] - p]
    return coef + xp.hstack([change.reshape(len(coef), p), level])


@compiled
def _projection(constraint: Constraint, coef: Array) -> Array:
    return jax.lax.map(constraint.project, coef) - coef
