"""A sparse matrix as a list of entries, with products by gather and scatter."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.control import Values
from alojax._jax.pytree import pytree, static
from alojax._operator.basis import along

_BATCH_ENTRIES = 2**24
_THIN = 12


@pytree
class Sparse:
    """Entries without duplicates. If `count` is given, only that many at the front can matter."""

    rows: Values
    columns: Values
    values: Values
    shape: tuple[int, int] = static()
    count: Array | None = None

    @staticmethod
    def from_scipy(matrix: Any, dtype: Any) -> "Sparse":
        """From any SciPy format, which is left as it was."""
        # Summing duplicates after the cast keeps small integers from overflowing.
        entries = matrix.tocoo(copy=True)
        entries.data = entries.data.astype(dtype)
        entries = entries.tocsr().tocoo()
        return Sparse(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.data, entries.shape)

    def to_scipy(self) -> Any:
        """As a CSR array, on the host."""
        import scipy.sparse

        values, *index = map(np.asarray, (self.values, self.rows, self.columns))
        return scipy.sparse.csr_array((values, tuple(index)), self.shape)

    def filled(self, columns: np.ndarray) -> "Sparse":
        """The same matrix on the host, with the zeros of these columns stored too."""
        import scipy.sparse

        n = self.shape[0]
        zeros = np.tile(np.arange(n), columns.size), np.repeat(columns, n), np.zeros(n * columns.size)
        rows, columns, values = map(np.append, (self.rows, self.columns, self.values), zeros)
        return Sparse.from_scipy(scipy.sparse.coo_array((values, (rows, columns)), self.shape), self.dtype)

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        return Sparse(self.columns, self.rows, self.values, self.shape[::-1], self.count)

    @property
    def batch(self) -> int:
        """How many vectors a product can take at once, since it holds a row of them for each entry."""
        return int(np.clip(_BATCH_ENTRIES // max(self.values.size, *self.shape), 1, 64))

    def __matmul__(self, x: Array) -> Array:
        def product(length: int) -> Array:
            picked = x[self.columns[:length]]
            return jax.ops.segment_sum(along(self.values[:length], picked) * picked, self.rows[:length], self.shape[0])

        total = self.values.size
        if self.count is None:
            return product(total)
        return jax.lax.cond(self.count <= total // _THIN, lambda: product(total // _THIN), lambda: product(total))

    def on_columns(self, wanted: Array) -> "Sparse":
        """Only the wanted columns, with their entries in front, so that a small face has cheap products."""
        keep = wanted[self.columns]
        count = keep.sum()
        order = jnp.nonzero(keep, size=keep.size)[0]
        values = jnp.where(jnp.arange(keep.size) < count, self.values[order], 0)
        return dataclasses.replace(self, rows=self.rows[order], columns=self.columns[order], values=values, count=count)

    def centred_squares(self, weights: Array, means: Array) -> Array:
        """Σᵢ wᵢ (xᵢⱼ − meanⱼ)² for each column."""
        present = weights[self.rows]
        parts = jnp.stack([present * (self.values - means[self.columns]) ** 2, present], axis=1)
        squares, seen = jax.ops.segment_sum(parts, self.columns, self.shape[1]).T
        return squares + means**2 * jnp.maximum(weights.sum() - seen, 0)
