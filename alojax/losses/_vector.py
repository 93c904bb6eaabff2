"""Smooth losses that couple the K outputs of a row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._jax.pytree import pytree, static
from alojax._jax.traced import Spec, Traced, trace_elementwise
from alojax._operator import convexity
from alojax._operator.numeric_prox import row_prox
from alojax.losses._base import Derivatives, Loss, Response
from alojax.losses._least import least_of_outputs

_FORM = "a function of u (n, K) and y (n, ...) that returns one value for each row, not their sum or mean"


class _Coupled(Loss):
    coupled = True
    piecewise_quadratic = False

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        ones = jnp.ones_like(z[:, 0])
        return row_prox(lambda u: self.slopes(u, y, ones), lambda u: self.curvatures(u, y, ones), z, t)


@pytree
class Multinomial(_Coupled):
    response = Response.CLASS

    def __call__(self, u: Array, y: Array) -> Array:
        u, y, classes = jnp.asarray(u), jnp.asarray(y, int)[..., None], jnp.arange(jnp.shape(u)[-1])
        shape = jnp.broadcast_shapes(u.shape, y.shape)  # By hand, since a caller may forbid JAX to promote ranks.
        u, own = (
            jnp.broadcast_to(u, shape),
            jnp.broadcast_to(y, shape) == jnp.broadcast_to(classes, shape),
        )
        # As a softplus of the other classes' share, it keeps its digits where the right class is nearly certain.
        others = jax.nn.logsumexp(u, axis=-1, where=~own)
        return jax.nn.softplus(others - jnp.sum(jnp.where(own, u, 0), axis=-1))

    def ignores_level(self, u: Array, y: Array) -> bool:
        del u, y
        return True

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        # Near 1 the difference 1 − share would cancel, so the other classes' shares are summed instead.
        slopes, classes = _softmax(u), np.arange(u.shape[1])
        own = (classes[:, None] == y.ravel()).T[..., None] * 1.0
        slopes *= 1 - own
        slopes -= own * slopes.sum(1, keepdims=True)

        def curvatures() -> np.ndarray:
            shares = _softmax(u)
            result = -shares[:, None] * shares[:, :, None]
            result[:, classes, classes] = 0
            result[:, classes, classes] = -result.sum(1)
            return result

        return slopes, curvatures


def _softmax(u: np.ndarray) -> np.ndarray:
    shares = u - u.max(1, keepdims=True)
    np.exp(shares, out=shares)
    shares *= 1 / shares.sum(1, keepdims=True)
    return shares


@pytree
class Vector(Loss):
    """The function as given."""

    function: Callable[[Array, Array], Array] = static()
    outputs: int = static()

    response = Response.ANY
    coupled = True

    def __call__(self, u: Array, y: Array) -> Array:
        return self.function(u, y)

    def bind(self, u: Spec, y: Any) -> Loss:
        value = trace_elementwise("loss", self.function, (u, Spec(y.shape, y.dtype)), _FORM).differentiable("loss")
        convexity.require("loss", convexity.of_rows, value, y)
        return TracedVector(value)


@pytree
class TracedVector(_Coupled):
    """The function, traced for the rows at hand."""

    value: Traced

    response = Response.ANY

    def __call__(self, u: Array, y: Array) -> Array:
        return self.value(u, y)

    def least(self, y: Array, weights: Array) -> Array:
        return least_of_outputs(self, y, weights)

    def convex(self, y: Array) -> Array:
        return convexity.passes(convexity.of_rows(self.value, y))


def multinomial() -> Loss:
    """log Σₖ exp uₖ − u_y, for K classes with labels of any type. The outputs follow the sorted labels.

    All K columns of coefficients are kept, and the intercepts sum to zero. Called directly, it takes y as each class's
    position. Where y is traced, give it one-hot, `(n, K)`, since the number of classes is a shape.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(multinomial()(jnp.zeros(4), 2)), 4)  # log 4
        1.3863
    """
    return Multinomial()


def vector(function: Callable[[Array, Array], Array], outputs: int) -> Loss:
    """A smooth convex loss of your own for several outputs. Its K × K curvature comes from `jax.jacfwd`.

    Args:
        function: Maps u of shape `(n, K)` and y of shape `(n, ...)` to one value for each row.
        outputs: K.

    Examples:
        >>> import jax.numpy as jnp
        >>> distance = vector(lambda u, y: jnp.sqrt(1 + jnp.sum((u - y) ** 2, axis=1)), outputs=2)
        >>> distance(jnp.zeros((1, 2)), jnp.full((1, 2), 2.0)).tolist()
        [3.0]
    """
    if not callable(function):
        raise TypeError(f"function must be {_FORM}.")
    return Vector(function, checks.whole("outputs", outputs))
