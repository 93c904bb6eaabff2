"""Cholesky factors of semidefinite matrices."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax import lapack
from alojax._jax.control import largest_of_a_batch
from alojax._jax.kernels import anywhere
from alojax._jax.tolerances import tolerances
from alojax.core._linear.matrix import Matrix, padded
from alojax.core._linear.plan import on_least_part, parts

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

    def inverse(self, size: int | None = None) -> Array:
        """L⁻¹, or its leading block of this size."""
        lower = self.lower[:size, :size]
        return lapack.solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))


def cholesky(matrix: Matrix, weights: Array, diagonal: Array, jitter: float, unit: Array, used: Array) -> Triangle:
    """Factor Zᵀ diag(weights) Z + diag(diagonal). Beyond its first `used` columns Z is zero, and `diagonal` is 1.

    The jitter is relative to each diagonal entry, or to `unit` if that is 0. What tells nearly dependent columns apart
    can be lost in it and in the rounding of the Gram matrix: the fine detail of spectra, or a weak penalty beside large
    units. Then the factor comes from a QR decomposition of Z, if that may be written out.
    """
    (rows, size), tolerance = matrix.shape, tolerances(diagonal.dtype)

    def factored(part: int) -> tuple[Array, Array, Array]:
        gram = matrix.columns(None, jnp.ones(part, bool)).gram(weights)
        total = stop_gradient(_diagonal(gram) + diagonal[:part])
        total = jnp.where(total > jitter**2 * unit[:part], total, stop_gradient(unit[:part]))
        square = gram + jnp.where(jnp.eye(part, dtype=bool), diagonal[:part] + jitter * total, 0)
        found = lapack.cholesky(stop_gradient(square).T), square  # As LAPACK reads it, by columns
        if part < size:
            found = jax.tree.map(lambda x: padded(x, (size, size)) + jnp.diag(jnp.arange(size) >= part), found)
        return *found, jnp.pad(total, (0, size - part), constant_values=1)

    lower, square, total = on_least_part(parts(size, rows + size // 3), used, factored)
    if not matrix.writable:
        return Triangle(lapack.as_factor(lower, square))
    # A Newton step, which asks for more jitter, can bear a larger error than a leverage can.
    rough, pivots = jitter > tolerance.jitter, _diagonal(lower) ** 2
    dependent = (diagonal == 0) & (rough | ~(pivots > _DEPENDENT * jitter * total))
    lost = anywhere(~dependent & ~(pivots > (tolerance.root if rough else max(tolerance.stiff, _SMALL_PIVOT)) * total))

    def again() -> Array:
        small = diagonal + jnp.where(dependent & (not rough), jitter, jitter**1.5) * total
        return jnp.where(lost, _orthogonal_factor(matrix.written(), weights, small), lower)

    lower = jax.lax.cond(largest_of_a_batch(lost), lambda: stop_gradient(again()), lambda: lower)
    return Triangle(lapack.as_factor(lower, square))


def orthogonalized(columns: Array, diagonal: Array) -> Triangle:
    """Factor columnsᵀ·columns + diag(diagonal) without jitter, for columns that are independent, however barely."""
    lower = _orthogonal_factor(columns, jnp.ones_like(columns[:, 0]), diagonal)
    return Triangle(lapack.as_factor(lower, columns.T @ columns + jnp.diag(diagonal)))


def _diagonal(square: Array) -> Array:
    """As a slice, which unlike a gather fuses with its reader."""
    return square.ravel()[:: len(square) + 1]


def _orthogonal_factor(columns: Array, weights: Array, diagonal: Array) -> Array:
    roots = jnp.sqrt(stop_gradient(jnp.concatenate([weights, diagonal])))
    stacked = padded(columns.T, (diagonal.size, roots.size)) + jnp.eye(diagonal.size, roots.size, weights.size, bool)
    return lapack.gram_factor((stacked * roots).T)
