"""Which tuned path, if any, serves a problem."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._core.control import tracing
from alojax._core.operator import Operator
from alojax._problem.fusion import unscaled
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.lasso import lasso_path
from alojax._tuned.least_squares import Shortcut
from alojax._tuned.ridge import ridge_path
from alojax.regularizers._base import Scaled
from alojax.regularizers._elastic_net import L1, Ridge

T = TypeVar("T")

_TABLEAU_COLUMNS = 2500  # The tableau is p × p. Beyond this a wide problem is better served by the general route.


class Tuned(NamedTuple):
    """The penalty of a problem that has a tuned path, and the factor on λ."""

    penalty: L1 | Ridge
    factor: Any

    def run(self, data: Data, lambdas: Array, budget: Budget, leave_out: bool) -> Shortcut:
        if isinstance(self.penalty, Ridge):
            return ridge_path(data, self.factor * lambdas, leave_out)
        return lasso_path(data, self.penalty.weights, self.factor * lambdas, budget, leave_out)


def tuned(data: Data) -> Tuned | None:
    """Tuned paths accumulate rounding over many steps or square a condition number, so they need float64."""
    if data.lazy or data.X.dtype != np.float64 or not data.loss.quadratic or data.constraint is not None:
        return None
    if len(data.terms) != 1 or data.terms[0].matrix is not None:
        return None
    operator, (n, p) = data.terms[0].operator, data.X.shape
    penalty = unscaled(operator)
    if (isinstance(penalty, L1) and p <= max(n, _TABLEAU_COLUMNS)) or (
        isinstance(penalty, Ridge) and penalty.weights is None
    ):
        return Tuned(penalty, _factor(operator))
    return None


def _factor(operator: Operator) -> Any:
    return operator.factor * _factor(operator.inner) if isinstance(operator, Scaled) else 1.0


def lasso_top(data: Data, lasso: Tuned) -> float:
    """The least λ at which all penalized coefficients are zero, on the host."""
    X, weights = np.asarray(data.X), np.asarray(data.weights)
    bounds = np.asarray(lasso.factor) * np.broadcast_to(
        1.0 if lasso.penalty.weights is None else lasso.penalty.weights, X.shape[1]
    )
    free, residual = X[:, bounds == 0], np.asarray(data.y) - np.asarray(data.offset)
    if data.intercept:
        free, residual = (array - weights @ array / weights.sum() for array in (free, residual))
    root = np.sqrt(weights)
    residual = residual - free @ np.linalg.lstsq(root[:, None] * free, root * residual)[0]
    return float(np.max(np.abs((weights * residual) @ X)[bounds > 0] / bounds[bounds > 0], initial=0))


def with_fallback(fast: Callable[..., tuple[T, Array]], general: Callable[..., T], *arguments: Any) -> T:
    """The result of `fast` if it vouches for it, else that of `general`, which also gives all derivatives."""
    if not tracing():
        result, trusted = fast(*arguments)
        return result if trusted else general(*arguments)

    @jax.custom_jvp
    def either(*arguments: Any) -> T:
        result, trusted = fast(*arguments)
        return jax.lax.cond(jnp.asarray(trusted), lambda: result, lambda: general(*arguments))

    @either.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(general, primals, tangents)

    return either(*arguments)
