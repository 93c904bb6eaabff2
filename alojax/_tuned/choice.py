"""Which tuned path, if any, serves a problem."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from alojax._core.operator import Operator
from alojax._problem.fusion import unscaled
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.lasso import lasso_path
from alojax._tuned.ridge import ridge_path
from alojax._tuned.shortcut import Shortcut
from alojax._tuned.svm import svm_path
from alojax.losses._kinked import Hinge
from alojax.regularizers._base import Scaled
from alojax.regularizers._elastic_net import L1, Ridge

_TABLEAU_SIZE = 2500  # A tableau is square. Beyond this size, unless X is larger still, the general route is better.


class Tuned(NamedTuple):
    """The model of a problem that has a tuned path, its penalty's weights, and the factor on λ."""

    model: Literal["lasso", "ridge", "svm"]
    weights: Array | None
    factor: Any

    def run(self, data: Data, lambdas: Array, budget: Budget, leave_out: bool) -> Shortcut:
        lambdas = self.factor * lambdas
        if self.model == "lasso":
            return lasso_path(data, self.weights, lambdas, budget, leave_out)
        return (
            ridge_path(data, lambdas, leave_out)
            if self.model == "ridge"
            else svm_path(data, lambdas, budget, leave_out)
        )


def tuned(data: Data, needs_multipliers: bool) -> Tuned | None:
    """Tuned paths accumulate rounding over many steps or square a condition number, so they need float64.

    They hand on coefficients alone, from which a smooth loss's multipliers follow and a hinge's do not.
    """
    if data.lazy or data.X.dtype != np.float64 or data.constraint is not None:
        return None
    if len(data.terms) != 1 or data.terms[0].matrix is not None:
        return None
    operator, (n, p) = data.terms[0].operator, data.X.shape
    penalty = unscaled(operator)
    if isinstance(penalty, L1) and data.loss.quadratic and p <= max(n, _TABLEAU_SIZE):
        return Tuned("lasso", penalty.weights, _factor(operator))
    if not isinstance(penalty, Ridge) or penalty.weights is not None:
        return None
    if isinstance(data.loss, Hinge) and not needs_multipliers and n <= min(2 * p, max(p, _TABLEAU_SIZE)):
        return Tuned("svm", None, _factor(operator))
    return Tuned("ridge", None, _factor(operator)) if data.loss.quadratic else None


def _factor(operator: Operator) -> Any:
    return operator.factor * _factor(operator.inner) if isinstance(operator, Scaled) else 1.0


def lasso_top(data: Data, lasso: Tuned) -> float:
    """The least λ at which all penalized coefficients are zero, on the host."""
    X, weights = np.asarray(data.X), np.asarray(data.weights)
    bounds = np.asarray(lasso.factor) * np.broadcast_to(1.0 if lasso.weights is None else lasso.weights, X.shape[1])
    free, residual = X[:, bounds == 0], np.asarray(data.y) - np.asarray(data.offset)
    if data.intercept:
        free, residual = (array - weights @ array / weights.sum() for array in (free, residual))
    root = np.sqrt(weights)
    residual = residual - free @ np.linalg.lstsq(root[:, None] * free, root * residual)[0]
    return float(np.max(np.abs((weights * residual) @ X)[bounds > 0] / bounds[bounds > 0], initial=0))
