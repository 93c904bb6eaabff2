"""How small the residuals of a solution must be, in all and for each output by itself.

There are two: that of the gradient, which is measured against the dual variables, and that of the prox. A norm over all
outputs hides an output that is far smaller than another. So the residuals of each are magnified, until the goal for all
is also its own.
"""

from typing import Any

from alojax._jax.control import namespace
from alojax._jax.tolerances import tolerances
from alojax.core._solve.optimality import FIRMER


def goals(primal: Any, dual: Any, tol: Any, aspect: float, dtype: Any) -> tuple[Any, Any]:
    """The norms that the residuals may have, for variables of these norms. `aspect` is the root of columns per row."""
    floor = tolerances(dtype).rounding * (1 + aspect) * (primal + dual)
    return tol * dual + floor, tol * (FIRMER * primal + dual) + floor


def emphasis(primal: Any, dual: Any, y: Any, tol: Any, aspect: float) -> tuple[Any, Any]:
    """For both residuals, the factor on each output, from the squared norms of its variables and its column of y.

    An output by itself is held to half the digits, since a penalty that couples the outputs passes the rounding of one
    on to the others. So outputs of like sizes have the factor 1. So has a constant one, whose variables are rounding.
    """
    xp, dtype = namespace(primal, dual, y, tol), primal.dtype
    pooled = goals(xp.sqrt(primal.sum()), xp.sqrt(dual.sum()), tol, aspect, dtype)
    own = goals(xp.sqrt(primal), xp.sqrt(dual), xp.maximum(tol, tolerances(dtype).root), aspect, dtype)
    counts = (y != y[0]).any(0) & (own[0] > 0)
    first, second = (xp.maximum(a / xp.where(counts, b, xp.inf), 1) for a, b in zip(pooled, own, strict=True))
    return first, second
