"""A matrix Z on a face, as the factorization reads it: stored, or known only by its products."""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.kernels import product
from alojax._operator.basis import along

Linear = Callable[[Array], Array]

_COPIED_ENTRIES = 2**24


def flipped(matrix: Array) -> Array:
    """The transpose, written out. XLA would fold it into a product, whose kernel on CPU then runs at half speed."""
    return jax.lax.optimization_barrier(matrix.T)


def gram(X: Array) -> Array:
    """XᵀX. For a huge X the copies that make the product faster would count for more than its time."""
    return X.T @ X if X.size > _COPIED_ENTRIES else (columns := flipped(X)) @ columns.T


def taken(x: Array, index: Array | None, size: int) -> Array:
    """Along the leading axis, the entries at distinct places, or else the first `size`."""
    return x[:size] if index is None else x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spread(x: Array, index: Array | None, length: int) -> Array:
    """The transpose of `taken`."""
    if index is None:
        return padded(x, (length, *x.shape[1:]))
    empty = jnp.zeros((length, *x.shape[1:]), x.dtype)
    return empty.at[index].set(x, mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True)


def padded(x: Array, shape: tuple[int, ...]) -> Array:
    """With zeros after the end of each axis."""
    return (
        x if x.shape == shape else jnp.pad(x, [(0, whole - part) for whole, part in zip(shape, x.shape, strict=True)])
    )


class Matrix(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def T(self) -> "Matrix": ...

    @property
    def writable(self) -> bool: ...

    def dot(self, x: Array) -> Array:
        """Zx, for a vector or a matrix x."""

    def tdot(self, y: Array) -> Array:
        """Zᵀy."""

    def columns(self, index: Array | None, mask: Array) -> "Matrix":
        """The columns at `index`, or else the first ones, with zeros where `mask` is false."""

    def rows(self, index: Array) -> Array:
        """The rows at `index`, as the columns of an array."""

    def written(self) -> Array:
        """Z itself, if it is `writable`."""

    def gram(self, weights: Array) -> Array:
        """Zᵀ diag(weights) Z."""

    def row_norms(self, weights: Array) -> Array:
        """The diagonal of Z diag(weights) Zᵀ."""

    def squares(self, vectors: Array, first: Linear | None = None) -> Array:
        """Σ (Z first(v))² over the rows v of `vectors`, in batches that suit this matrix's products."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """Held as its transpose, so that the columns of a face are contiguous."""

    transposed: Array

    writable = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.transposed.shape[1], self.transposed.shape[0]

    @property
    def T(self) -> "Stored":
        return Stored(flipped(self.transposed))

    def dot(self, x: Array) -> Array:
        return product(x, self.transposed) if x.ndim == 1 else flipped(flipped(x) @ self.transposed)

    def tdot(self, y: Array) -> Array:
        return product(self.transposed, y)

    def columns(self, index: Array | None, mask: Array) -> "Stored":
        return Stored(jnp.where(mask[:, None], taken(self.transposed, index, mask.size), 0))

    def rows(self, index: Array) -> Array:
        return self.transposed[:, index]

    def written(self) -> Array:
        return self.transposed.T

    def gram(self, weights: Array) -> Array:
        return (self.transposed * weights) @ self.transposed.T

    def row_norms(self, weights: Array) -> Array:
        return weights @ self.transposed**2

    def squares(self, vectors: Array, first: Linear | None = None) -> Array:
        return jnp.sum(((vectors if first is None else flipped(first(vectors.T))) @ self.transposed) ** 2, axis=0)


@dataclasses.dataclass(frozen=True)
class Lazy:
    """Known by its products with at most `batch` vectors at a time: a large or sharded X is never gathered."""

    forward: Linear
    backward: Linear
    shape: tuple[int, int]
    batch: int
    dtype: jnp.dtype
    whole: Linear | None  # For a sharded X, what puts a vector on every device

    @property
    def writable(self) -> bool:
        return self.whole is None and math.prod(self.shape) <= _COPIED_ENTRIES

    @property
    def T(self) -> "Lazy":
        return Lazy(self.backward, self.forward, self.shape[::-1], self.batch, self.dtype, self.whole)

    def dot(self, x: Array) -> Array:
        return self._kept(self.forward(self._kept(x)) if x.ndim == 1 else self._map(self.forward, self._kept(x).T).T)

    def tdot(self, y: Array) -> Array:
        return self.T.dot(y)

    def columns(self, index: Array | None, mask: Array) -> "Lazy":
        def forward(x: Array) -> Array:
            return self.forward(spread(jnp.where(along(mask, x), x, 0), index, self.shape[1]))

        def backward(y: Array) -> Array:
            return jnp.where(along(mask, y[:1]), taken(self.backward(y), index, mask.size), 0)

        return Lazy(forward, backward, (self.shape[0], mask.size), self.batch, self.dtype, self.whole)

    def rows(self, index: Array) -> Array:
        return self._map(lambda i: self.backward(self._units(i, self.shape[0])), index).T

    def written(self) -> Array:
        return self.T.rows(jnp.arange(self.shape[1]))

    def gram(self, weights: Array) -> Array:
        size, weights = self.shape[1], self._kept(weights)
        return self._map(
            lambda i: self.backward(weights[:, None] * self.forward(self._units(i, size))), jnp.arange(size)
        )

    def row_norms(self, weights: Array) -> Array:
        size, weights = self.shape[0], self._kept(weights)
        return self._map(lambda i: weights @ self.backward(self._units(i, size)) ** 2, jnp.arange(size))

    def squares(self, vectors: Array, first: Linear | None = None) -> Array:
        def add(total: Array, batch: Array) -> tuple[Array, None]:
            return total + jnp.sum(self.forward(batch.T if first is None else first(batch.T)) ** 2, axis=1), None

        return self._kept(jax.lax.scan(add, jnp.zeros(self.shape[0], self.dtype), self._batches(vectors))[0])

    def _kept(self, x: Array) -> Array:
        """Keeps the layout of X from spreading. Else each step on a vector would be an exchange of its own."""
        return x if self.whole is None else self.whole(x)

    def _units(self, index: Array, size: int) -> Array:
        return jax.nn.one_hot(index, size, dtype=self.dtype, axis=0)

    def _batches(self, items: Array) -> Array:
        size = min(self.batch, len(items))
        padding = [(0, -len(items) % size)] + [(0, 0)] * (items.ndim - 1)
        return jnp.pad(items, padding).reshape(-1, size, *items.shape[1:])

    def _map(self, function: Linear, items: Array) -> Array:
        """Apply a function of columns to the rows of `items`, and stack the results as rows."""
        if len(items) <= self.batch:
            return self._kept(function(items.T).T)
        results = jax.lax.map(lambda batch: function(batch.T).T, self._batches(items))
        return self._kept(results.reshape(-1, *results.shape[2:])[: len(items)])
