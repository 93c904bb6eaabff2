"""Piecewise-linear losses. Each prox is constant over the interval that it maps to a kink."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax._jax.pytree import pytree
from alojax.losses._base import Loss, Response, sign


def _toward_kink(z: Array, kink: Array, rise: Array | float, fall: Array | float) -> Array:
    """Move `z` up by at most `rise`, or down by at most `fall`, and stop at the kink."""
    return jnp.where(z + rise < kink, z + rise, jnp.where(z - fall > kink, z - fall, kink))


@pytree
class Hinge(Loss):
    response = Response.LABEL
    kinked = True

    def __call__(self, u: Array, y: Array) -> Array:
        return jnp.maximum(1 - sign(y) * u, 0)

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        return sign(y) * _toward_kink(sign(y) * z, jnp.ones_like(z), t, 0)


@pytree
class Quantile(Loss):
    tau: Array

    kinked = True

    def __call__(self, u: Array, y: Array) -> Array:
        return jnp.maximum(self.tau * (y - u), (self.tau - 1) * (y - u))

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        return _toward_kink(z, y, t * self.tau, t * (1 - self.tau))

    def valid(self) -> Array:
        return (self.tau > 0) & (self.tau < 1)


@pytree
class EpsilonInsensitive(Loss):
    epsilon: Array

    kinked = True

    def __call__(self, u: Array, y: Array) -> Array:
        return jnp.maximum(jnp.abs(u - y) - self.epsilon, 0)

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        return jnp.where(z < y, _toward_kink(z, y - self.epsilon, t, 0), _toward_kink(z, y + self.epsilon, 0, t))

    def valid(self) -> Array:
        return self.epsilon >= 0


def hinge() -> Loss:
    """max(1 − su, 0), where s = ±1 is the class. With `ridge()` this is the linear SVM, with C = 1/λ.

    Examples:
        >>> float(hinge()(0.25, 1.0))
        0.75
    """
    return Hinge()


def quantile(tau: ArrayLike = 0.5) -> Loss:
    """The pinball loss max(τr, (τ − 1)r), with r = y − u, whose minimizer is the τ quantile.

    Examples:
        >>> float(quantile(0.75)(0.0, 2.0))
        1.5
    """
    return Quantile(checks.parameter("tau", tau, 0, low=0, high=1, strict=True))


def epsilon_insensitive(epsilon: ArrayLike = 0.1) -> Loss:
    """max(|u − y| − ε, 0), the loss of support vector regression.

    Examples:
        >>> float(epsilon_insensitive(0.5)(2.0, 0.0))
        1.5
    """
    return EpsilonInsensitive(checks.parameter("epsilon", epsilon, 0, low=0))


def absolute() -> Loss:
    """|u − y|.

    Examples:
        >>> float(absolute()(1.0, 3.0))
        2.0
    """
    return epsilon_insensitive(0.0)
