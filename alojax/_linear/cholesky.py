"""Cholesky factors of semidefinite matrices."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core import lapack
from alojax._linear.matrix import HALVED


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


def cholesky(gram: Array, diagonal: Array, jitter: float, unit: Array) -> Triangle:
    """Factor `gram + diag(diagonal)`. The jitter is relative to each diagonal entry, or to `unit` if that is 0."""
    total = jax.lax.stop_gradient(jnp.diag(gram) + diagonal)
    extra = jitter * jnp.where(total > jitter**2 * unit, total, unit)
    return Triangle(lapack.cholesky(gram + jnp.diag(diagonal + extra)))


def orthogonalized(columns: Array, diagonal: Array) -> Triangle:
    """Factor columnsᵀ·columns + diag(diagonal) without jitter, for columns that are independent, however barely."""
    root = jnp.where(diagonal > 0, jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1)), 0)
    return Triangle(lapack.gram_factor(jnp.concatenate([columns, jnp.diag(root)])))
