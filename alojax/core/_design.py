"""The matrix A of the whole problem: X and the intercept's column, above the matrices of further penalty terms."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._input.centres import stratum_means
from alojax._input.sparse import Sparse
from alojax._jax.kernels import product
from alojax._jax.pytree import pytree, static
from alojax._jax.sharding import replicated
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import Basis, Identity, along, split
from alojax.core._linear.matrix import Lazy, Matrix, Stored

_DENSE_BATCH = 32
_BATCH_ENTRIES = 2**16  # So many stay in the cache, and a loop over smaller batches would only add kernels.


def column_statistics(X: Array | Sparse, weights: Array, centre: bool) -> tuple[Array, Array]:
    """Each column's weighted mean (zero without `centre`) and sum of squares about it, which is 0 if it is constant."""
    X, weights = stop_gradient((X, weights))
    total, rounding = weights.sum(), tolerances(weights.dtype).rounding
    sums = X.T @ weights if isinstance(X, Sparse) else jnp.sum(weights[:, None] * X, axis=0)
    means = sums / total if centre else jnp.zeros_like(sums)
    if isinstance(X, Sparse):
        squares, noise = X.centred_squares(weights, means), rounding
    else:
        squares, noise = jnp.sum(weights[:, None] * (X - means) ** 2, axis=0), (4 * rounding) ** 2
    return means, jnp.where(squares > noise * total * means**2, squares, 0)


@pytree
class StoredDesign:
    """A as one dense array."""

    transposed: Array

    @property
    def matrix(self) -> Matrix:
        return Stored(self.transposed)

    @property
    def magnitudes(self) -> Matrix:
        """|A|, or the sizes of the terms that make up its entries."""
        return Stored(abs(self.transposed))

    def on_face(self, rows: Basis, columns: Basis, free: Array) -> Matrix:
        """A in the eigenbases of the face. Columns that are not `free` may be left out."""
        del free
        rotated = columns.into(self.transposed)
        return Stored(rotated if isinstance(rows, Identity) else rows.into(rotated.T).T)

    def less_means(self, weights: Array, strata: Array, count: int) -> tuple["StoredDesign", Array]:
        """With the rows of X less the weighted means of their strata, and those means. There is no intercept."""
        means = stratum_means(self.transposed[:, : strata.size].T, weights, strata, count)
        shifts = jnp.pad(means.T[:, strata], ((0, 0), (0, self.transposed.shape[1] - strata.size)))
        return StoredDesign(self.transposed - shifts), means


@pytree
class LazyDesign:
    """A by its parts. A matrix of `None` is the identity. With K outputs X stands for X ⊗ I."""

    X: Array | Sparse
    means: Array
    varying: Array
    matrices: tuple[Array | None, ...]
    intercept: bool = static()
    outputs: tuple[int, ...] = static()
    sharded: bool = static()
    strata: tuple[Array, Array] | None = None  # Each row's, and what is taken from the rows of each
    centred: bool = static(default=False)  # Whether X itself is less the means, and zero where it does not vary

    @property
    def matrix(self) -> Matrix:
        return self._rotated(self.X, Identity(), Identity())

    @property
    def magnitudes(self) -> Matrix:
        """As for a `StoredDesign`."""
        X = dataclasses.replace(self.X, values=abs(self.X.values)) if isinstance(self.X, Sparse) else abs(self.X)
        return dataclasses.replace(self, X=X, means=-abs(self.means), matrices=jax.tree.map(abs, self.matrices)).matrix

    def on_face(self, rows: Basis, columns: Basis, free: Array) -> Matrix:
        """A in the eigenbases of the face. Columns that are not `free` may be left out."""
        X = self.X
        if isinstance(X, Sparse) and isinstance(columns, Identity):
            X = X.on_columns(free.reshape(-1, math.prod(self.outputs))[: X.shape[1]].any(1))
        return self._rotated(X, rows, columns)

    def less_means(self, weights: Array, strata: Array, count: int) -> tuple["LazyDesign", Array]:
        """As for a `StoredDesign`."""
        means = jnp.where(self.varying, stratum_means(self.X, weights, strata, count) - self.means, 0)
        return dataclasses.replace(self, strata=(strata, means)), means

    def compact(self) -> "StoredDesign | LazyDesign":
        """The same matrix with as much written out as may be: all, or X alone if there are several outputs."""
        if isinstance(self.X, Sparse) or self.sharded:
            return self
        (n, p), X = self.X.shape, jnp.where(self.varying, self.X - self.means, 0)
        if self.outputs:
            return dataclasses.replace(self, X=X, centred=True)
        blocks = [X.T]
        blocks += [jnp.eye(p, dtype=self.X.dtype) if matrix is None else matrix.T for matrix in self.matrices]
        transposed = jnp.concatenate(blocks, axis=1)
        if self.intercept:
            ones = (jnp.arange(transposed.shape[1]) < n).astype(transposed.dtype)
            transposed = jnp.concatenate([transposed, ones[None]])
        return StoredDesign(transposed)

    def _rotated(self, X: Array | Sparse, rows: Basis, columns: Basis) -> Lazy:
        count = math.prod(self.outputs)
        n, p = (count * length for length in X.shape)
        sizes = (n, *(p if matrix is None else len(matrix) for matrix in self.matrices))

        def times(matrix: Array | Sparse, x: Array) -> Array:
            return matrix @ x if isinstance(matrix, Sparse) else product(matrix, x)

        def forward(x: Array) -> Array:
            x = columns.out(x)
            coef, table = x[:p], x.reshape(-1, *self.outputs, *x.shape[1:])
            used = jnp.where(along(self.varying, table), table[: X.shape[1]], 0)
            top = times(X, used) - (0 if self.centred else times(self.means, used))
            top += table[-1] if self.intercept else 0
            if self.strata is not None:
                top -= times(self.strata[1], used)[self.strata[0]]
            further = (coef if m is None else product(m, coef) for m in self.matrices)
            return rows.into(jnp.concatenate([top.reshape(n, *x.shape[1:]), *further]))

        def backward(y: Array) -> Array:
            top, *rest = split(rows.out(y), sizes)
            top = top.reshape(-1, *self.outputs, *y.shape[1:])
            total = top.sum(0, keepdims=True)
            x = times(X.T, top)
            x = x if self.centred else jnp.where(along(self.varying, total), x - along(self.means, total) * total, 0)
            if self.strata is not None:
                x -= times(self.strata[1].T, jax.ops.segment_sum(top, self.strata[0], len(self.strata[1])))
            further = (part if m is None else product(m.T, part) for m, part in zip(self.matrices, rest, strict=True))
            x = sum(further, x.reshape(p, *y.shape[1:]))
            return columns.into(jnp.concatenate([x, total.reshape(count, *y.shape[1:])]) if self.intercept else x)

        whole = functools.partial(replicated, like=X) if self.sharded else None
        if isinstance(X, Sparse):
            batch = max(X.batch // count, 1)
        else:
            batch = _DENSE_BATCH if self.sharded else max(_DENSE_BATCH, _BATCH_ENTRIES // (sum(sizes) + p))
        return Lazy(forward, backward, (sum(sizes), p + self.intercept * count), batch, self.means.dtype, whole)
