"""Measures of a prediction's error, for `metric=`.

Each is a plain function `(u, y)` of predictions on the link scale, with one value for each row; any such function
serves. Under a built-in classification loss a metric gets y as 0 and 1, or as −1 and 1 if those are the labels.
Under the multinomial loss it gets each class's position, as an integer. Values for each of K outputs are summed.

>>> import jax.numpy as jnp
>>> zero_one(jnp.array([2.0, -1.0]), jnp.array([1, 1])).tolist()
[0.0, 1.0]
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from alojax import losses

__all__ = [
    "absolute_error",
    "binomial_deviance",
    "gamma_deviance",
    "multinomial_deviance",
    "negative_binomial_deviance",
    "poisson_deviance",
    "squared_error",
    "tweedie_deviance",
    "zero_one",
]


def squared_error(u: Array, y: Array) -> Array:
    """(y − u)²."""
    return jnp.square(y - u)


def absolute_error(u: Array, y: Array) -> Array:
    """|y − u|."""
    return jnp.abs(y - u)


def zero_one(u: Array, y: Array) -> Array:
    """1 where the sign of u misses the class, which is positive where y > ½. For K scores, where the highest does."""
    if jnp.ndim(u) > jnp.ndim(y) == 1 and u.shape[-2] == len(y) != u.shape[-1]:
        return (jnp.argmax(u, axis=-1) != y).astype(jnp.result_type(u))
    return jnp.where((u > 0) != (y > 0.5), jnp.ones_like(u), jnp.zeros_like(u))


def binomial_deviance(u: Array, y: Array) -> Array:
    """Twice the logistic loss, less that of a perfect prediction, for y in [0, 1]."""
    y = jnp.maximum(y, jnp.zeros_like(u))
    return 2 * (y * jax.nn.softplus(-u) + (1 - y) * jax.nn.softplus(u) + xlogy(y, y) + xlogy(1 - y, 1 - y))


def poisson_deviance(u: Array, y: Array) -> Array:
    """2(y log(y/μ) − y + μ), with μ = exp(u)."""
    y = y * jnp.ones_like(u)
    return 2 * (xlogy(y, y) - y * u - y + jnp.exp(u))


def multinomial_deviance(u: Array, y: Array) -> Array:
    """−2 log of the probability of class y, for K scores in each row."""
    return 2 * losses.multinomial()(u, y)


def gamma_deviance(u: Array, y: Array) -> Array:
    """2(y/μ − log(y/μ) − 1), with μ = exp(u)."""
    return 2 * losses.gamma()(u, y)


def tweedie_deviance(power: ArrayLike = 1.5) -> Callable[[Array, Array], Array]:
    """The metric that is twice `losses.tweedie(power)`."""
    loss = losses.tweedie(power)
    return lambda u, y: 2 * loss(u, y)


def negative_binomial_deviance(theta: ArrayLike = 1.0) -> Callable[[Array, Array], Array]:
    """The metric that is twice `losses.negative_binomial(theta)`."""
    loss = losses.negative_binomial(theta)
    return lambda u, y: 2 * loss(u, y)
