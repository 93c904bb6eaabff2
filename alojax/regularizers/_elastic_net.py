"""Σⱼ wⱼ (a|βⱼ| + (1 − a)/2 βⱼ²), and its two ends."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax import prox
from alojax._jax.pytree import pytree
from alojax._operator.basis import Basis, Identity
from alojax._operator.protocol import Operator
from alojax.regularizers._base import Penalty, Regularizer, for_each, require_entries


@pytree
class Weighted(Penalty):
    weights: Array | None

    separable = True
    piecewise_quadratic = True

    def weigh(self, x: Array, like: Array) -> Array:
        return x if self.weights is None else x * for_each(self.weights, like).reshape(jnp.shape(like))

    def check(self, shape: tuple[int, ...]) -> None:
        if self.weights is not None:
            require_entries("The regularizer's weights", self.weights.size, shape)

    def valid(self) -> Array | bool:
        return self.weights is None or jnp.all(self.weights >= 0)

    def parts(self: Any, size: int) -> tuple[Any, Any]:
        """The weights of the ℓ1 norm and of the ridge: one number, or one for each of so many coefficients."""
        weights = 1.0 if self.weights is None else self.weights.repeat(size // self.weights.size)
        return weights * self.l1_ratio, weights * (1 - self.l1_ratio)


def _closed_form(self: Any, z: Any, t: Any) -> tuple[Any, Basis, Any]:
    z, t, (l1, ridge) = z.ravel(), t.ravel(), self.parts(z.size)
    threshold, shrink = t * l1, 1 / (1 + t * ridge)
    excess = z - np.minimum(np.maximum(z, -threshold), threshold)
    return shrink * excess, Identity(), shrink * ((excess != 0) | (threshold == 0))


@pytree
class L1(Weighted):
    l1_ratio = 1.0
    closed_form = _closed_form

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(self.weigh(jnp.abs(beta), beta))

    def prox(self, z: Array, t: Array) -> Array:
        return prox.l1(z, self.weigh(t, z))


@pytree
class Ridge(Weighted):
    kinked = False
    l1_ratio = 0.0
    closed_form = _closed_form

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(self.weigh(jnp.square(beta), beta)) / 2

    def prox(self, z: Array, t: Array) -> Array:
        return prox.ridge(z, self.weigh(t, z))


@pytree
class ElasticNet(Weighted):
    l1_ratio: Array

    closed_form = _closed_form

    def __call__(self, beta: Array) -> Array:
        return self.l1_ratio * L1(self.weights)(beta) + (1 - self.l1_ratio) * Ridge(self.weights)(beta)

    def prox(self, z: Array, t: Array) -> Array:
        return prox.elastic_net(z, self.weigh(t, z), self.l1_ratio)

    def valid(self) -> Array:
        return (self.l1_ratio >= 0) & (self.l1_ratio <= 1) & super().valid()


@pytree
class Net(Operator):
    """Any sum of those, by its `parts`."""

    l1: Array
    ridge: Array

    separable = True
    piecewise_quadratic = True
    closed_form = _closed_form

    def parts(self, size: int) -> tuple[Any, Any]:
        l1, ridge = (part.repeat(size // part.size) if part.ndim else part for part in (self.l1, self.ridge))
        return l1, ridge

    def prox(self, z: Array, t: Array) -> Array:
        t = jnp.ravel(t)
        return prox.ridge(prox.l1(z.ravel(), t * self.l1), t * self.ridge).reshape(z.shape)

    def valid(self) -> Array:
        return jnp.all(self.l1 >= 0) & jnp.all(self.ridge >= 0)


def _weights(weights: ArrayLike | None) -> Array | None:
    if weights is None:
        return None
    return checks.parameter("The regularizer's weights", checks.numbers("weights", weights).reshape(-1), 1, low=0)


def l1(weights: ArrayLike | None = None) -> Regularizer:
    """Σⱼ wⱼ|βⱼ|, the lasso. A zero weight leaves a column unpenalized.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(l1([1, 0])(jnp.array([3.0, -4.0])))
        3.0
    """
    return L1(_weights(weights))


def ridge(weights: ArrayLike | None = None) -> Regularizer:
    """½ Σⱼ wⱼβⱼ². A zero weight leaves a column unpenalized.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(ridge()(jnp.array([3.0, -4.0])))
        12.5
    """
    return Ridge(_weights(weights))


def elastic_net(l1_ratio: ArrayLike = 0.5, weights: ArrayLike | None = None) -> Regularizer:
    """Σⱼ wⱼ (a|βⱼ| + (1 − a)/2 βⱼ²), with a = `l1_ratio` in [0, 1].

    Examples:
        >>> import jax.numpy as jnp
        >>> float(elastic_net(0.5)(jnp.array([3.0, -4.0])))
        9.75
    """
    return ElasticNet(_weights(weights), checks.parameter("l1_ratio", l1_ratio, 0, low=0, high=1))
