"""The user's own loss, given by its value or by its prox."""

from collections.abc import Callable
from typing import Any

from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.pytree import pytree, static
from alojax._jax.traced import Spec, Traced, trace_elementwise
from alojax._operator import convexity
from alojax._operator.numeric_prox import scalar_image, scalar_prox, smooth_image
from alojax.losses._base import Loss, Response
from alojax.losses._least import least_values

_VALUE_FORM = "a function (u, y) that returns one value for each row, not their sum or mean"
_PROX_FORM = "a function (z, t, y) that returns one value for each row"


@pytree
class CustomLoss(Loss):
    """The functions as given."""

    value: Callable[..., Array] | None = static()
    prox_function: Callable[..., Array] | None = static()

    response = Response.ANY

    def __call__(self, u: Array, y: Array) -> Array:
        if self.value is None:
            raise ValueError("This loss has no value; pass value= to losses.from_prox.")
        return self.value(u, y)

    def bind(self, u: Spec, y: Any) -> Loss:
        rows = Spec(y.shape, y.dtype)
        value = prox = None
        if self.value is not None:
            value = trace_elementwise("loss", self.value, (u, rows), _VALUE_FORM)
        if self.prox_function is not None:
            prox = trace_elementwise("loss's prox", self.prox_function, (u, u, rows), _PROX_FORM)
        # The solver differentiates the prox, or else the value.
        if prox is not None:
            prox = prox.differentiable("loss's prox")
        elif value is not None:
            value = value.differentiable("loss")
        if value is not None:
            convexity.require("loss", convexity.of_elementwise, value, y)
        if prox is not None:
            convexity.require("loss's prox", convexity.of_prox, prox, y)
            if value is not None:
                convexity.check_prox_value("loss", prox, value, y)
        return TracedLoss(value, prox)


@pytree
class TracedLoss(Loss):
    """The functions, traced for the rows at hand."""

    value: Traced | None
    prox_function: Traced | None

    response = Response.ANY
    piecewise_quadratic = False

    @property
    def kinked(self) -> bool:
        return self.value is None or not self.value.smooth

    @property
    def differentiable(self) -> bool:
        return self.value is not None and self.value.program.obstacle is None

    @property
    def searches(self) -> bool:
        return self.prox_function is None

    def __call__(self, u: Array, y: Array) -> Array:
        assert self.value is not None
        return self.value(u, y)

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        if self.prox_function is not None:
            return self.prox_function(z, t, y)
        return _prox_from_value(self.value, z, t, y) if self.kinked else Loss.prox(self, z, t, y)

    def image(self, z: Array, t: Array, y: Array, near: Array) -> tuple[Array, Array]:
        if self.prox_function is not None:
            return Loss.image(self, z, t, y, near)
        if self.kinked:
            return scalar_image(lambda u: self(u, y), z, t)
        return smooth_image(lambda u: self.slope(u, y), z, t, near, lambda u: self(u, y))

    def least(self, y: Array, weights: Array) -> Array | None:
        return least_values(self.value, y, weights) if self.differentiable else None

    def convex(self, y: Array) -> Array | bool:
        if self.prox_function is None:
            assert self.value is not None
            return convexity.passes(convexity.of_elementwise(self.value, y))
        return convexity.passes(convexity.of_prox(self.prox_function, y))


@compiled
def _prox_from_value(value: Traced, z: Array, t: Array, y: Array) -> Array:
    return scalar_prox(lambda u: value(u, y), z, t)


def from_prox(
    prox: Callable[[Array, Array, Array], Array], value: Callable[[Array, Array], Array] | None = None
) -> Loss:
    """A loss given by its prox, which is faster than finding the prox from the value.

    Args:
        prox: `prox(z, t, y)`, the u that minimizes t·ℓ(u, y) + ½(u − z)², row by row.
        value: `value(u, y)`, the loss itself. It is the default metric, so without it pass `metric=`.

    Examples:
        >>> import jax.numpy as jnp
        >>> distance = from_prox(lambda z, t, y: z - jnp.clip(z - y, -t, t), lambda u, y: jnp.abs(u - y))
        >>> float(distance(1.0, 3.0))
        2.0
    """
    if not callable(prox) or not (value is None or callable(value)):
        raise TypeError("losses.from_prox takes functions: prox(z, t, y) and, optionally, value(u, y).")
    return CustomLoss(value, prox)
