"""Losses with a continuous slope."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax._jax.control import Values, namespace
from alojax._jax.pytree import pytree
from alojax.losses._base import Derivatives, Loss, Response, sign

_CERTAIN = 700.0  # Beyond these log odds exp overflows.


def _times_log(x: Values) -> Values:
    xp = namespace(x)
    return xp.asarray(x) * xp.log(xp.where(x > 0, x, 1))


@pytree
class Squared(Loss):
    quadratic = True

    def __call__(self, u: Array, y: Array) -> Array:
        return jnp.square(u - y) / 2

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        return (z + t * y) / (1 + t)

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        return u - y, lambda: np.ones_like(u)

    def metric(self, u: Array, y: Array) -> Array:
        return jnp.square(u - y)


@pytree
class Logistic(Loss):
    response = Response.PROPORTION
    piecewise_quadratic = False

    def __call__(self, u: Array, y: Array) -> Array:
        # Each side is the whole function, in the form that keeps its digits there.
        y, above = jnp.maximum(y, 0.0), jnp.greater(u, 0)
        return jax.nn.softplus(jnp.where(above, -u, u)) + jnp.where(above, 1 - y, -y) * u

    def slope(self, u: Array, y: Array) -> Array:
        y, above = jnp.maximum(y, 0.0), jnp.greater(u, 0)
        lesser = jax.nn.sigmoid(jnp.where(above, -u, u))
        return jnp.where(above, 1 - y - lesser, lesser - y)

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        odds, y = np.exp(np.minimum(u, _CERTAIN)), np.maximum(y, 0)
        share = 1 / (1 + odds)
        return ((1 - y) * odds - y) * share, lambda: odds * share * share  # No difference cancels near certainty.

    def least(self, y: Values, weights: Values) -> Values:
        del weights
        y = namespace(y).maximum(y, 0)
        return -_times_log(y) - _times_log(1 - y)


@pytree
class Poisson(Loss):
    response = Response.COUNT
    piecewise_quadratic = False

    def __call__(self, u: Array, y: Array) -> Array:
        return jnp.exp(u) - y * u

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        mean = np.exp(u)
        return mean - y, lambda: mean

    def least(self, y: Values, weights: Values) -> Values:
        del weights
        return y - _times_log(y)


@pytree
class Huber(Loss):
    delta: Array

    def __call__(self, u: Array, y: Array) -> Array:
        size = jnp.abs(u - y)
        return jnp.where(size <= self.delta, jnp.square(u - y) / 2, self.delta * (size - self.delta / 2))

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        inner = jnp.abs(z - y) <= self.delta * (1 + t)
        return jnp.where(inner, (z + t * y) / (1 + t), z - t * self.delta * jnp.sign(z - y))

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        residual = u - y
        return np.clip(residual, -self.delta, self.delta), lambda: (np.abs(residual) <= self.delta) * 1.0

    def valid(self) -> Array:
        return self.delta > 0


@pytree
class SquaredHinge(Loss):
    response = Response.LABEL

    def __call__(self, u: Array, y: Array) -> Array:
        return jnp.maximum(1 - sign(y) * u, 0) ** 2

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        return jnp.where(sign(y) * z < 1, (z + 2 * t * sign(y)) / (1 + 2 * t), z)


def squared() -> Loss:
    """½(u − y)². Its default metric is the squared error (u − y)².

    Examples:
        >>> float(squared()(3.0, 1.0))
        2.0
    """
    return Squared()


def logistic() -> Loss:
    """log(1 + exp u) − yu, for two labels or for proportions y in [0, 1].

    Examples:
        >>> round(float(logistic()(0.0, 1.0)), 4)  # log 2
        0.6931
    """
    return Logistic()


def poisson() -> Loss:
    """exp(u) − yu, for counts y ≥ 0 with mean exp(u).

    Examples:
        >>> float(poisson()(0.0, 3.0))
        1.0
    """
    return Poisson()


def huber(delta: ArrayLike = 1.0) -> Loss:
    """½r² where |r| ≤ δ, and δ(|r| − δ/2) beyond, with r = u − y.

    Examples:
        >>> float(huber(1.0)(3.0, 0.0))
        2.5
    """
    return Huber(checks.parameter("delta", delta, 0, low=0, strict=True))


def squared_hinge() -> Loss:
    """max(1 − su, 0)², where s = ±1 is the class.

    Examples:
        >>> float(squared_hinge()(-1.0, 1.0))
        4.0
    """
    return SquaredHinge()
