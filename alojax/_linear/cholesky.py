"""Cholesky factors of semidefinite matrices."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


@dataclasses.dataclass(frozen=True)
class Triangle:
    """The lower factor L."""

    lower: Array

    def solve(self, x: Array) -> Array:
        """L⁻¹x."""
        return solve_triangular(self.lower, x, lower=True)

    def solve_transposed(self, x: Array) -> Array:
        """L⁻ᵀx."""
        return solve_triangular(self.lower, x, lower=True, trans=1)

    def inverse(self) -> Array:
        """L⁻¹."""
        return self.solve(jnp.eye(len(self.lower), dtype=self.lower.dtype))


def cholesky(gram: Array, diagonal: Array, jitter: float, unit: Array) -> Triangle:
    """Factor `gram + diag(diagonal)`. The jitter is relative to each diagonal entry, or to `unit` where that is zero."""
    total = jax.lax.stop_gradient(jnp.diag(gram) + diagonal)
    extra = jitter * jnp.where(total > jitter**2 * unit, total, unit)
    return Triangle(jax.lax.linalg.cholesky(gram + jnp.diag(diagonal + extra), symmetrize_input=False))
