"""Families with the mean μ = exp(u). Each loss is half the unit deviance, so its least value is zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax._jax.control import readable
from alojax._jax.pytree import pytree
from alojax.losses._base import Derivatives, Loss, Response


def _grown(rate: Array, x: Array) -> Array:
    """(exp(rate·x) − 1)/rate, which is x at a rate of zero."""
    return jnp.where(rate == 0, x + rate * x**2 / 2, jnp.expm1(rate * x) / jnp.where(rate == 0, 1, rate))


@pytree
class Gamma(Loss):
    response = Response.POSITIVE
    piecewise_quadratic = False

    def __call__(self, u: Array, y: Array) -> Array:
        excess = u - jnp.log(y)
        return jnp.exp(-excess) + excess - 1

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        ratio = y * np.exp(-u)
        return 1 - ratio, lambda: ratio


@pytree
class Tweedie(Loss):
    power: Array

    response = Response.COUNT
    piecewise_quadratic = False

    def __call__(self, u: Array, y: Array) -> Array:
        positive, rate = jnp.asarray(y) > 0, 2 - self.power
        level = jnp.log(jnp.where(positive, y, 1.0))
        excess = jnp.where(positive, u - level, 0)
        deviance = jnp.exp(rate * level) * (_grown(rate, excess) - _grown(rate - 1, excess))
        return jnp.where(positive, deviance, jnp.exp(rate * jnp.where(positive, 0, u)) / rate)

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        rising, falling = np.exp((2 - self.power) * u), y * np.exp((1 - self.power) * u * (y > 0))
        return rising - falling, lambda: (2 - self.power) * rising + (self.power - 1) * falling

    def valid(self) -> Array:
        return (self.power >= 1) & (self.power < 2)


@pytree
class NegativeBinomial(Loss):
    theta: Array

    response = Response.COUNT
    piecewise_quadratic = False

    def __call__(self, u: Array, y: Array) -> Array:
        theta, odds = self.theta, u - jnp.log(self.theta)
        least = -xlogy(y, jnp.where(y > 0, y / (y + theta), 1)) + theta * jnp.log1p(y / theta)
        return y * jax.nn.softplus(-odds) + theta * jax.nn.softplus(odds) - least

    def valid(self) -> Array:
        return self.theta > 0


def gamma() -> Loss:
    """y/μ − log(y/μ) − 1, for y > 0 with mean μ = exp(u).

    Examples:
        >>> float(gamma()(0.0, 1.0))
        0.0
    """
    return Gamma()


def tweedie(power: ArrayLike = 1.5) -> Loss:
    """Half the deviance for y ≥ 0 with mean μ = exp(u) and a variance proportional to μ to this power.

    The power lies between 1, the Poisson family, and 2, the gamma family. No other gives a convex loss.

    Examples:
        >>> float(tweedie(1.5)(0.0, 0.0))
        2.0
    """
    power = checks.parameter("power", power, 0, low=1, high=2)
    return Gamma() if readable(power) and power == 2 else Tweedie(power)


def negative_binomial(theta: ArrayLike = 1.0) -> Loss:
    """Half the deviance for counts with mean μ = exp(u) and variance μ + μ²/θ. glum's `theta` is 1/θ.

    Examples:
        >>> round(float(negative_binomial(1.0)(0.0, 0.0)), 4)  # log 2
        0.6931
    """
    return NegativeBinomial(checks.parameter("theta", theta, 0, low=0, strict=True))
