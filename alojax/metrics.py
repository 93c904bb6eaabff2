"""Measures of a prediction's error, for `metric=`.

Each is a plain function `(u, y)` of predictions on the link scale, with one value for each row; any such function
serves. Under a built-in classification loss a metric gets y as 0 and 1, or as −1 and 1 if those are the labels.

>>> import jax.numpy as jnp
>>> zero_one(jnp.array([2.0, -1.0]), jnp.array([1, 1])).tolist()
[0.0, 1.0]
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

__all__ = ["absolute_error", "binomial_deviance", "poisson_deviance", "squared_error", "zero_one"]


def squared_error(u: Array, y: Array) -> Array:
    """(y − u)²."""
    return jnp.square(y - u)


def absolute_error(u: Array, y: Array) -> Array:
    """|y − u|."""
    return jnp.abs(y - u)


def zero_one(u: Array, y: Array) -> Array:
    """1 where the sign of u misses the class, which is positive where y > ½."""
    return jnp.where((u > 0) != (y > 0.5), jnp.ones_like(u), jnp.zeros_like(u))


def binomial_deviance(u: Array, y: Array) -> Array:
    """Twice the logistic loss, less that of a perfect prediction, for y in [0, 1]."""
    y = jnp.maximum(y, jnp.zeros_like(u))
    return 2 * (y * jax.nn.softplus(-u) + (1 - y) * jax.nn.softplus(u) + xlogy(y, y) + xlogy(1 - y, 1 - y))


def poisson_deviance(u: Array, y: Array) -> Array:
    """2(y log(y/μ) − y + μ), with μ = exp(u)."""
    y = y * jnp.ones_like(u)
    return 2 * (xlogy(y, y) - y * u - y + jnp.exp(u))
