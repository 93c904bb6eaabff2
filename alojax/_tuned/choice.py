"""Which tuned path, if any, serves a problem."""

import functools
from typing import Any, Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._core.control import counted
from alojax._core.operator import Operator
from alojax._problem.fusion import unscaled
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.glm import glm_path
from alojax._tuned.lasso import lasso_path
from alojax._tuned.ridge import ridge_path
from alojax._tuned.shortcut import Shortcut
from alojax._tuned.svm import svm_path
from alojax.losses._kinked import Hinge
from alojax.regularizers._base import Scaled
from alojax.regularizers._elastic_net import L1, ElasticNet, Ridge

_Net = L1 | Ridge | ElasticNet
_TABLEAU_SIZE = 2500  # A tableau is square. Beyond this size, unless X is larger still, the general route is better.


class Tuned(NamedTuple):
    """The model of a problem that has a tuned path, and its penalty's terms."""

    model: Literal["lasso", "ridge", "svm", "glm"]
    terms: tuple[Operator, ...]

    @property
    def weights(self) -> Array | None:
        """Those of the only term."""
        return _net(self.terms[0]).weights

    @property
    def factor(self) -> Any:
        """The only term's factor on λ."""
        return _factor(self.terms[0])

    def run(self, data: Data, lambdas: Any, budget: Budget, leave_out: bool, label: str | None, lanes: int) -> Shortcut:
        if self.model == "glm":
            parts = _parts(self.terms, data.X.shape[1])
            return glm_path(data, parts, _capacity(data), lambdas, budget, leave_out, label, lanes)
        lambdas = self.factor * lambdas
        for _ in counted(range(1), label):
            if self.model == "lasso":
                found = lasso_path(data, self.weights, lambdas, budget, leave_out)
            elif self.model == "svm":
                found = svm_path(data, lambdas, budget, leave_out)
            else:
                found = ridge_path(data, lambdas, leave_out)
            jax.block_until_ready(found)
        return found


def tuned(data: Data, needs_multipliers: bool) -> Tuned | None:
    """Tuned paths accumulate rounding over many steps or square a condition number, so they need float64.

    They hand on coefficients alone, from which a smooth loss's multipliers follow and a hinge's do not.
    """
    if data.lazy or data.X.dtype != np.float64 or data.constraint is not None or not data.terms:
        return None
    terms, (n, p) = tuple(term.operator for term in data.terms), data.X.shape
    if not all(term.matrix is None and isinstance(unscaled(term.operator), _Net) for term in data.terms):
        return None
    only = _net(terms[0]) if len(terms) == 1 else None
    if isinstance(only, L1) and data.loss.quadratic and p <= max(n, _TABLEAU_SIZE):
        return Tuned("lasso", terms)
    if isinstance(only, Ridge) and only.weights is None:
        if data.loss.quadratic:
            return Tuned("ridge", terms)
        if isinstance(data.loss, Hinge) and not needs_multipliers and n <= min(2 * p, max(p, _TABLEAU_SIZE)):
            return Tuned("svm", terms)
    fits = p < _capacity(data) or any(term.kinked for term in terms)
    return Tuned("glm", terms) if fits and not data.loss.kinked else None


def _capacity(data: Data) -> int:
    """The most columns in a working set. Far beyond the number of rows, the general route's dual side is better."""
    n, p = data.X.shape
    lasso = all(isinstance(unscaled(term.operator), L1) for term in data.terms)  # Its face has at most n columns.
    return min(p + 1, n + 32 if lasso else 2 * n, _TABLEAU_SIZE)


def _net(operator: Operator) -> _Net:
    return cast(_Net, unscaled(operator))


@functools.partial(jax.jit, static_argnames="p")
def _parts(terms: tuple[Operator, ...], p: int) -> tuple[Array, Array]:
    """The weights of |βⱼ| and of ½βⱼ² in the sum of the terms."""
    weights = jnp.stack([_factor(term) * _net(term).weigh(jnp.ones(p), jnp.ones(p)) for term in terms])
    ratios = jnp.array([_net(term).l1_ratio for term in terms])
    return ratios @ weights, (1 - ratios) @ weights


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
