"""Orthonormal bases Q, applied without being formed.

An operator states its structure by giving the basis in which the Jacobian of its prox is diagonal. `into` is Qᵀx and
`out` is Qx; both act on the leading axis of `x`, in NumPy if that is what they are given.
"""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.pytree import pytree, static


class Basis(Protocol):
    def into(self, x: Array) -> Array: ...

    def out(self, x: Array) -> Array: ...


def library(*arrays: Any) -> Any:
    """NumPy if all the arrays are its own, and else `jax.numpy`."""
    return np if all(isinstance(x, np.ndarray) for x in arrays) else jnp


def block_sums(weights: Any, x: Any, labels: Any, count: int) -> Any:
    """The weighted sums along the leading axis of the entries with each label."""
    if library(weights, x, labels) is jnp and count == 1:  # Unlike a scatter, this needs no kernel to clear its result.
        return jnp.sum(along(weights, x) * x, axis=0, keepdims=True)
    if library(weights, x, labels) is jnp:
        return jax.ops.segment_sum(along(weights, x) * x, labels, count)
    if x.shape[1:] in ((), (1,)):  # SciPy's overhead would be most of the time.
        sums = np.bincount(labels, weights * x.ravel(), count).astype(x.dtype, copy=False)  # Of nothing they are ints.
        return sums.reshape(count, *x.shape[1:])
    import scipy.sparse

    return scipy.sparse.csc_array((weights, labels, np.arange(len(x) + 1)), (count, len(x))) @ x


def along(vector: Any, x: Any) -> Any:
    """`vector` shaped to scale the leading axis of `x`."""
    return vector.reshape(vector.shape + (1,) * (x.ndim - vector.ndim))


@pytree
class Identity:
    """The basis of a separable operator."""

    def into(self, x: Array) -> Array:
        return x

    out = into


@pytree
class Explicit:
    """A basis given as the columns of a matrix."""

    vectors: Array

    def into(self, x: Array) -> Array:
        return self.vectors.T @ x

    def out(self, x: Array) -> Array:
        return self.vectors @ x


@pytree
class ByRow:
    """An explicit basis for the K outputs of each row: `vectors` has shape `(n, K, K)`."""

    vectors: Array

    def into(self, x: Array) -> Array:
        return jnp.einsum("ika,ikm->iam", self.vectors, x.reshape(*self.vectors.shape[:2], -1)).reshape(x.shape)

    def out(self, x: Array) -> Array:
        return jnp.einsum("ika,iam->ikm", self.vectors, x.reshape(*self.vectors.shape[:2], -1)).reshape(x.shape)


@pytree
class Reflections:
    """A Householder reflection I − 2wwᵀ in each block of coordinates: groups, clusters, a ball's normal."""

    labels: Array
    mirror: Array
    count: int = static()

    def into(self, x: Array) -> Array:
        image = block_sums(self.mirror, x, self.labels, self.count)[self.labels]
        image *= along(-2 * self.mirror, x)
        image += x
        return image

    out = into


def leaders(direction: Any, labels: Any, count: int) -> Any:
    """Whether each coordinate is the first of its block at which `direction` is not zero."""
    xp, size = library(direction, labels), direction.size
    places = xp.where(direction != 0, xp.arange(size), size)
    first: Any
    if xp is np:
        np.minimum.at(first := np.full(count, size), labels, places)
    else:
        first = jax.ops.segment_min(places, labels, count)
    return xp.arange(size) == first[labels]


def aligned(direction: Any, labels: Any = None, count: int = 1) -> Reflections:
    """The basis that turns each block's leader into `direction`. Coordinates where that is zero stay as they are."""
    labels = jnp.zeros(direction.size, int) if labels is None else labels
    xp = library(direction, labels)

    def normalized(x: Array) -> Array:
        squares = block_sums(x, x, labels, count)
        return x / xp.sqrt(xp.where(squares > 0, squares, 1))[labels]

    unit = normalized(direction)
    return Reflections(labels, normalized(unit + xp.where(leaders(direction, labels, count), xp.sign(unit), 0)), count)


@pytree
class Spectral:
    """The basis of a spectral map: M ↦ UᵀMV, then the sum and the difference of each pair of mirrored entries.

    Sums land above the diagonal, and differences below it.
    """

    left: Array
    right: Array

    def into(self, x: Array) -> Array:
        return self._mixed(self._rotated(self.left.T, self.right.T, x))

    def out(self, x: Array) -> Array:
        return self._rotated(self.left, self.right, self._mixed(x))

    def _rotated(self, left: Array, right: Array, x: Array) -> Array:
        return (right @ (left @ x.reshape(len(left), -1)).reshape(len(left), len(right), -1)).reshape(x.shape)

    def _mixed(self, x: Array) -> Array:
        """An orthogonal map that is its own inverse."""
        mirror, own, other = _pairs(len(self.left), len(self.right), x.dtype)
        # A gather, because XLA on CPU miscompiles an update in place that reads its own transpose.
        mixed = x[mirror]
        mixed *= along(other, x)
        mixed += along(own, x) * x
        return mixed


@functools.lru_cache(16)
def _pairs(rows: int, columns: int, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry its mirror image, and the shares of both in their sum or difference."""
    i, j = np.indices((rows, columns)).reshape(2, -1)
    paired = (i != j) & (np.maximum(i, j) < min(rows, columns))
    own, other = np.where(paired, np.sign(j - i) * 0.5**0.5, 1), paired * 0.5**0.5
    return np.where(paired, j * columns + i, i * columns + j), own.astype(dtype), other.astype(dtype)


@pytree
class Blocks:
    """Bases of consecutive ranges of coordinates."""

    bases: tuple[Basis, ...]
    sizes: tuple[int, ...] = static()

    def into(self, x: Array) -> Array:
        return library(x).concatenate([b.into(part) for b, part in zip(self.bases, split(x, self.sizes), strict=True)])

    def out(self, x: Array) -> Array:
        return library(x).concatenate([b.out(part) for b, part in zip(self.bases, split(x, self.sizes), strict=True)])


def joined(bases: tuple[Basis, ...], sizes: tuple[int, ...]) -> Basis:
    """The block-diagonal basis."""
    return Identity() if all(isinstance(basis, Identity) for basis in bases) else Blocks(bases, sizes)


def split(x: Array, sizes: tuple[int, ...]) -> list[Array]:
    """Consecutive parts of the leading axis."""
    return library(x).split(x, np.cumsum(sizes)[:-1].tolist())
