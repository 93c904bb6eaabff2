"""Cholesky factors of semidefinite matrices."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax import lapack
from alojax._linear.matrix import HALVED
from alojax._tolerances import tolerances

_SMALL_PIVOT = 1e-4  # The least eigenvalue can be hundreds of times smaller than any pivot.
_DEPENDENT = 100  # A pivot within this multiple of the jitter belongs to a column that depends on the others.


@dataclasses.dataclass(frozen=True)
class Triangle:
    """The lower factor L."""

    lower: Array

    def solve(self, x: Array) -> Array:
        """L⁻¹x."""
        return lapack.solve_lower(self.lower, x)

    def solve_transposed(self, x: Array) -> Array:
        """L⁻ᵀx."""
        return lapack.solve_lower(self.lower, x, transposed=True)

    def inverse(self) -> Array:
        """L⁻¹."""
        size, half = len(self.lower), len(self.lower) // 2
        if size < HALVED:
            return self.solve(jnp.eye(size, dtype=self.lower.dtype))
        # A triangular solve runs at a fraction of the speed of a product, and would not use the zeros of I.
        first, last = Triangle(self.lower[:half, :half]).inverse(), Triangle(self.lower[half:, half:]).inverse()
        corner = -last @ (self.lower[half:, :half] @ first)
        return jnp.block([[first, jnp.zeros((half, size - half), first.dtype)], [corner, last]])


def cholesky(
    gram: Array, diagonal: Array, jitter: float, unit: Array, root: Callable[[], Array] | None = None
) -> Triangle:
    """Factor `gram + diag(diagonal)`. The jitter is relative to each diagonal entry, or to `unit` if that is 0.

    What tells nearly dependent columns apart can be lost in the jitter and in the rounding of `gram`: the fine detail
    of spectra, or a weak penalty beside large units. Then the factor comes from `root()`, whose Gram matrix `gram` is.
    """
    total = stop_gradient(jnp.diag(gram) + diagonal)
    total = jnp.where(total > jitter**2 * unit, total, stop_gradient(unit))
    matrix = gram + jnp.diag(diagonal + jitter * total)
    if root is None:
        return Triangle(lapack.cholesky(matrix))
    lower = lapack.cholesky(stop_gradient(matrix))
    # A Newton step, which asks for more jitter, can bear a larger error than a leverage can.
    tolerance = tolerances(total.dtype)
    rough, pivots = jitter > tolerance.jitter, jnp.diag(lower) ** 2
    dependent = (diagonal == 0) & (rough | ~(pivots > _DEPENDENT * jitter * total))
    lost = jnp.any(~dependent & ~(pivots > (tolerance.root if rough else max(tolerance.stiff, _SMALL_PIVOT)) * total))
    small = stop_gradient(diagonal + jnp.where(dependent & (not rough), jitter, jitter**1.5) * total)

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # It reads the state, so that the compiler cannot move it out of the loop.
        return _orthogonal_factor(root(), jnp.where(state[1], small, 1)), jnp.array(False)

    # Under `vmap` a loop runs only if some member needs it, whereas a `cond` would always run both branches.
    lower = jax.lax.while_loop(lambda state: state[1], again, (lower, lost))[0]
    return Triangle(lapack.as_factor(lower, matrix))


def orthogonalized(columns: Array, diagonal: Array) -> Triangle:
    """Factor columnsᵀ·columns + diag(diagonal) without jitter, for columns that are independent, however barely."""
    return Triangle(lapack.as_factor(_orthogonal_factor(columns, diagonal), columns.T @ columns + jnp.diag(diagonal)))


def _orthogonal_factor(columns: Array, diagonal: Array) -> Array:
    return lapack.gram_factor(jnp.concatenate([columns, jnp.diag(jnp.sqrt(stop_gradient(diagonal)))]))
