"""Sums over the singular values of a matrix β."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from alojax import prox
from alojax._jax.pytree import pytree, static
from alojax._jax.traced import Spec, Traced, trace_elementwise
from alojax._operator import convexity
from alojax._operator.basis import Basis
from alojax._operator.protocol import Operator, Term
from alojax.prox._spectral import SPECTRAL_FORM, decompose
from alojax.regularizers._base import Penalty, Regularizer


def _require_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"regularizer needs a matrix β, but β has shape {shape}; pass X with shape (n, rows, columns), or several "
            "outputs."
        )


class _OfSingularValues(Operator):
    def basis(self, z: Array, t: Array) -> Basis:
        del t
        return decompose(z, symmetric=False)[0]


@pytree
class Nuclear(_OfSingularValues, Penalty):
    def __call__(self, beta: Array) -> Array:
        return jnp.sum(jnp.linalg.svdvals(beta))

    def prox(self, z: Array, t: Array) -> Array:
        return prox.nuclear(z, t)

    def check(self, shape: tuple[int, ...]) -> None:
        _require_matrix(shape)


@pytree
class SpectralFunction(Regularizer):
    function: Callable[[Array], Array] = static()

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(self.function(jnp.linalg.svdvals(beta)))

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        _require_matrix(beta.shape)
        values = Spec((min(beta.shape),), beta.dtype)
        even = trace_elementwise("spectral's f", lambda s: self.function(jnp.abs(s)), (values,), SPECTRAL_FORM)
        convexity.require("spectral's f, as a function of |σ|,", convexity.of_elementwise, even)
        return (Term(TracedSpectral(even.differentiable("spectral's f"))),)


@pytree
class TracedSpectral(_OfSingularValues):
    function: Traced

    def prox(self, z: Array, t: Array) -> Array:
        return prox.spectral(z, t, self.function)

    def valid(self) -> Array:
        return convexity.passes(convexity.of_elementwise(self.function))


def nuclear() -> Regularizer:
    """The sum of the singular values of β, for X of shape `(n, rows, columns)` or for several outputs.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(nuclear()(jnp.diag(jnp.array([3.0, -4.0])))), 4)
        7.0
    """
    return Nuclear()


def spectral(f: Callable[[Array], Array]) -> Regularizer:
    """Σⱼ f(σⱼ) over the singular values of β, for a scalar `f` that is convex and nondecreasing on σ ≥ 0.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(spectral(jnp.square)(jnp.diag(jnp.array([3.0, -4.0])))), 4)
        25.0
    """
    if not callable(f):
        raise TypeError(f"f must be {SPECTRAL_FORM}.")
    return SpectralFunction(f)
