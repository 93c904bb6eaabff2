"""The protocol of a loss."""

import enum
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from alojax._jax.pytree import pytree
from alojax._jax.traced import Spec
from alojax._operator.protocol import Operator


class Response(enum.Enum):
    """What a loss takes as y. Labels reach its prox as 0 and 1."""

    REAL = enum.auto()
    COUNT = enum.auto()
    LABEL = enum.auto()
    PROPORTION = enum.auto()
    ANY = enum.auto()


class Loss:
    """A convex function of u for each row."""

    response: ClassVar[Response] = Response.REAL
    piecewise_quadratic: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False

    @property
    def kinked(self) -> bool:
        """Whether the slope may jump."""
        return False

    def __call__(self, u: Array, y: Array) -> Array:
        raise NotImplementedError

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        """argmin over u of t·ℓ(u, y) + ½(u − z)², row by row."""
        raise NotImplementedError

    def metric(self, u: Array, y: Array) -> Array:
        """The default measure of a prediction's error."""
        return self(u, y)

    def valid(self) -> Array | bool:
        """Whether the parameters are in range."""
        return True

    def bind(self, u: Spec, y: Any) -> "Loss":
        """The loss for these rows: a user's function is traced and checked here."""
        del u, y
        return self


@pytree
class WeightedLoss(Operator):
    """Σᵢ wᵢ ℓ(uᵢ, yᵢ), as an operator on u."""

    loss: Loss
    y: Array
    weights: Array

    separable = True

    @property
    def kinked(self) -> bool:
        return self.loss.kinked

    @property
    def piecewise_quadratic(self) -> bool:
        return self.loss.piecewise_quadratic

    def prox(self, z: Array, t: Array) -> Array:
        present = self.weights > 0
        moved = self.loss.prox(z, t * jnp.where(present, self.weights, 1), self.y)
        return jnp.where(present, moved, z)


def sign(y: Array) -> Array:
    """Labels as ±1."""
    return jnp.where(jnp.asarray(y) > 0, 1.0, -1.0)
