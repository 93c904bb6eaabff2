"""Sets with a curved boundary."""

from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax import prox
from alojax._jax.pytree import pytree
from alojax._jax.traced import Spec
from alojax._operator.basis import Basis, aligned
from alojax.constraints._base import Constraint
from alojax.prox._spectral import decompose


@pytree
class Ball(Constraint):
    radius: Array

    def project(self, z: Array) -> Array:
        return prox.ball(z, self.radius)

    def basis(self, z: Array, t: Array) -> Basis:
        del t
        return aligned(z.ravel())

    def valid(self) -> Array:
        return self.radius > 0


@pytree
class Psd(Constraint):
    def project(self, z: Array) -> Array:
        return prox.psd(z)

    def basis(self, z: Array, t: Array) -> Basis:
        del t
        return decompose(z, symmetric=True)[0]

    def bind(self, beta: Spec) -> Constraint:
        if beta.ndim != 2 or beta.shape[0] != beta.shape[1]:
            raise ValueError(
                f"constraint psd() needs a square matrix β, but β has shape {beta.shape}; pass X with shape (n, k, k)."
            )
        return self


def ball(radius: ArrayLike = 1.0) -> Constraint:
    """‖β‖₂ ≤ radius.

    Examples:
        >>> import jax.numpy as jnp
        >>> ball(2.5).project(jnp.array([3.0, -4.0])).tolist()
        [1.5, -2.0]
    """
    return Ball(checks.parameter("radius", radius, 0, low=0, strict=True))


def psd() -> Constraint:
    """β is symmetric and positive semidefinite, for X of shape `(n, k, k)`.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(psd().project(jnp.diag(jnp.array([3.0, -4.0]))).sum()), 4)
        3.0
    """
    return Psd()
