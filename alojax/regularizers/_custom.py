"""The user's own penalty with kinks: a function of each entry, or a prox."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.memory import require_matrix
from alojax._jax.pytree import pytree, static
from alojax._jax.traced import Spec, Traced, trace, trace_elementwise
from alojax._operator import convexity
from alojax._operator.numeric_prox import derivative, scalar_image, scalar_prox, toward_prox
from alojax._operator.protocol import Operator, Term
from alojax.regularizers._base import Regularizer


@pytree
class Separable(Regularizer):
    function: Callable[[Array], Array] = static()

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(self.function(jnp.ravel(beta)))

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        flat = Spec((beta.size,), beta.dtype)
        traced = trace_elementwise(
            "separable's r", self.function, (flat,), "a function of each coefficient, not summed"
        ).differentiable("separable's r")
        convexity.require("separable's r", convexity.of_elementwise, traced)
        return (Term(TracedSeparable(traced)),)


@pytree
class TracedSeparable(Operator):
    function: Traced

    separable = True

    @property
    def kinked(self) -> bool:
        return not self.function.smooth

    def prox(self, z: Array, t: Array) -> Array:
        return _scalar_prox(self.function, z.ravel(), jnp.broadcast_to(t, z.shape).ravel()).reshape(z.shape)

    def image(self, z: Array, t: Array, near: Array) -> tuple[Array, Array]:
        del near
        image, diagonal = scalar_image(self.function, z.ravel(), jnp.broadcast_to(t, z.shape).ravel())
        return image.reshape(z.shape), diagonal.reshape(z.shape)

    def guess(self, z: Array, t: Array, near: Array) -> Array:
        flat = z.ravel(), jnp.broadcast_to(t, z.shape).ravel(), near.ravel()
        return toward_prox(self.function, derivative(self.function), *flat, kinked=self.kinked).reshape(z.shape)

    def valid(self) -> Array:
        return convexity.passes(convexity.of_elementwise(self.function))


_scalar_prox = compiled(scalar_prox)


@pytree
class FromProx(Regularizer):
    prox: Callable[[Array, Array], Array] = static()  # type: ignore[assignment]
    value: Callable[[Array], Array] | None = static()

    def __call__(self, beta: Array) -> Array:
        if self.value is None:
            raise ValueError("This regularizer has no value; pass value= to regularizers.from_prox.")
        return self.value(beta)

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        operator = traced_prox("regularizer's prox", self.prox, beta, "a function (z, t) that returns the shape of z")
        if self.value is not None:
            value = trace("regularizer's value", self.value, (beta,), (), "a function of β that returns one number")
            convexity.check_prox_value("regularizer", operator.function, value)
        return (Term(operator),)


@pytree
class TracedProx(Operator):
    function: Traced

    def prox(self, z: Array, t: Array) -> Array:
        return self.function(z, t)

    def valid(self) -> Array:
        return convexity.passes(convexity.of_prox(self.function))


def traced_prox(name: str, prox: Callable[[Array, Array], Array], beta: Spec, form: str) -> TracedProx:
    """The operator of a user's prox or projection, checked."""
    way_out = "State its structure instead, with regularizers.separable or a built-in."
    require_matrix(beta.size, beta.size, f"The Jacobian of the {name}", way_out)
    traced = trace(name, prox, (beta, Spec((), beta.dtype)), beta.shape, form)
    convexity.require(name, convexity.of_prox, traced)
    return TracedProx(traced)


def separable(r: Callable[[Array], Array]) -> Regularizer:
    """Σⱼ r(βⱼ), for a convex scalar function `r` with or without kinks.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(separable(lambda b: jnp.maximum(jnp.abs(b) - 1, 0))(jnp.array([3.0, -4.0])))
        5.0
    """
    if not callable(r):
        raise TypeError("r must be a function of one coefficient.")
    return Separable(r)


def from_prox(prox: Callable[[Array, Array], Array], value: Callable[[Array], Array] | None = None) -> Regularizer:
    """A regularizer given by its prox. Its Jacobian is taken densely, by `jax.jacfwd`.

    Args:
        prox: `prox(z, t)`, the x that minimizes t·R(x) + ½‖x − z‖², for z in the shape of β and a number t.
        value: R itself. The solver does not need it; when it is given, `prox` is checked against it.

    Examples:
        >>> import jax.numpy as jnp
        >>> lasso = from_prox(lambda z, t: z - jnp.clip(z, -t, t), lambda beta: jnp.abs(beta).sum())
        >>> float(lasso(jnp.array([3.0, -4.0])))
        7.0
    """
    if not callable(prox) or not (value is None or callable(value)):
        raise TypeError("regularizers.from_prox takes functions: prox(z, t) and, optionally, value(beta).")
    return FromProx(prox, value)
