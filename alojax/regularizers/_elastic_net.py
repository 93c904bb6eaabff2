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


def _closed_form(self: Any, z: Any, t: Any) -> tuple[Any, Basis, Any]:
    z, t = z.ravel(), t.ravel()
    if self.weights is not None:
        t = t * np.repeat(self.weights, z.size // self.weights.size)
    threshold, shrink = t * self.l1_ratio, 1 / (1 + t * (1 - self.l1_ratio))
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
