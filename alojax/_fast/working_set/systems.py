"""M = QᵀZᵀFZQ + diag(c) on a face, factored on its own side or on that of the rows.

Either gives each row's hat block Cᵢ = ZᵢQM⁻¹QᵀZᵢᵀ, its response I − FᵢCᵢ, and how much rounding is magnified in them.
A factorization that fails gives NaN.
"""

import copy
import functools
from typing import Any

import numpy as np

from alojax._fast.working_set.cholesky import Cholesky
from alojax._fast.working_set.design import Gathered, Hessian, bent, dense, row_blocks
from alojax._fast.working_set.directions import Directions
from alojax._fast.working_set.iterative import conjugate_gradients, norms
from alojax._jax.tolerances import tolerances

_WIDE = 1.3  # Directions for each row, from which the dual side is the cheaper.
_THIN = 1e5  # The cube of a face's size for each entry of X on it, from which iterating is the cheaper.
_SMALL = 64  # Up to this side, BLAS multiplies by a triangle's inverse much faster than it solves with one.
_LIGHT = 1e-4  # Below this share of the mean curvature, a row's hat does not follow from its response.


def factor(hessian: Hessian, directions: Directions, damping: Any, limit: int) -> "System | None":
    """On the cheaper side, or `None` if that is larger than `limit`. `damping` is added to c."""
    rows, outputs = hessian.curvature.shape[:2]
    size = rows * outputs + np.count_nonzero(directions.curvature == 0) // 2
    if directions.free.size > _WIDE * size and (outputs == 1 or not directions.rotated):
        return Dual(hessian, directions, damping) if size <= limit else None
    if directions.support.size > limit:
        return None
    sparse = not (directions.rotated or isinstance(hessian.design.columns, np.ndarray))
    if sparse and directions.support.size**3 > _THIN * hessian.gathered(directions.support).columns.nnz:
        return Iterated(hessian, directions, damping)
    return Primal(hessian, directions, damping)


class Primal:
    """If every direction of the support is free, the matrix is QMQᵀ, which spares rotating X."""

    def __init__(self, hessian: Hessian, directions: Directions, damping: Any, jitter: bool = True) -> None:
        added = directions.on_support(directions.curvature + damping)
        self.in_eigenbasis = added is None
        if added is None:
            matrix = _rotated(hessian, directions)
            matrix.flat[:: len(matrix) + 1] += directions.curvature + damping
        else:
            matrix = hessian.on(directions.support).copy()
            matrix[added[:2]] += added[2]
        # With a Hessian of its own, another thread can use the system while the path goes on.
        self.hessian, self.directions, self.cholesky = copy.copy(hessian), directions, Cholesky(matrix, jitter)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """M⁻¹x, for a vector or a matrix."""
        directions = self.directions
        return self.cholesky.solve(x) if self.in_eigenbasis else directions.into(self.cholesky.solve(directions.out(x)))

    def error(self) -> float:
        return self.cholesky.error()

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        directions, design = self.directions, self.hessian.design
        if design.outputs == 1 and isinstance(design.columns, np.ndarray):
            support = slice(None) if directions.support.size == len(design.columns) else directions.support
            parts = (design.columns[support, rows] for rows in row_blocks(design.columns))
            small = len(self.cholesky.upper) <= _SMALL
            whitened: Any = self.cholesky.inverse_root().T.__matmul__ if small else self.cholesky.whitened
            parts = (whitened(directions.into(part) if self.in_eigenbasis else part) for part in parts)
            hat = np.concatenate([np.einsum("ji,ji->i", part, part) for part in parts])[:, None, None]
        else:  # The inverse spares writing out a sparse X, or X ⊗ I.
            root = self.cholesky.inverse_root()
            hat = self.hessian.gathered(directions.support).forms(directions.out(root) if self.in_eigenbasis else root)
        return hat, np.eye(hat.shape[1]) - bent(self.hessian.curvature, hat)


class Iterated(Primal):
    """For a large face of few entries, where a solve by conjugate gradients costs far less than a factorization.

    That is put off until the leverages or a matrix of solves need it, or until the iteration fails.
    """

    in_eigenbasis = False

    def __init__(self, hessian: Hessian, directions: Directions, damping: Any, jitter: bool = True) -> None:
        self.hessian, self.directions = copy.copy(hessian), directions
        self.added, self.jitter = directions.curvature + damping, jitter

    @functools.cached_property
    def cholesky(self) -> Cholesky:  # type: ignore[override]
        gathered = self.hessian.gathered(self.directions.support)
        matrix = self.hessian.between(gathered, gathered)
        matrix.flat[:: len(matrix) + 1] += self.added
        return Cholesky(matrix, self.jitter)

    def solve(self, x: np.ndarray) -> np.ndarray:
        if x.ndim > 1 or "cholesky" in vars(self):
            return super().solve(x)
        gathered, curvature = self.hessian.gathered(self.directions.support), self.hessian.curvature
        added = self.added[:, None]
        inverse = 1 / (gathered.diagonal(curvature[..., None]) + added)

        def product(x: np.ndarray) -> np.ndarray:
            return gathered.tdot(self.hessian.bent(gathered.dot(x))) + added * x

        enough = tolerances(float).optimality * norms(x[:, None], inverse[:, 0])
        found, solved = conjugate_gradients(product, inverse.__mul__, x[:, None], inverse[:, 0], enough)
        return found[:, 0] if solved and np.isfinite(enough).all() else super().solve(x)


def _rotated(hessian: Hessian, directions: Directions) -> np.ndarray:
    """QᵀZᵀFZQ, by rotating the smaller of Z and the Hessian."""
    rows, outputs = hessian.curvature.shape[:2]
    if outputs > 1 or rows > directions.support.size or hessian.coupling is not None:
        return np.ascontiguousarray(directions.into(directions.into(hessian.on(directions.support)).T))
    features = directions.into(dense(hessian.gathered(directions.support).columns))
    features = features * np.sqrt(np.maximum(hessian.curvature.ravel(), 0))
    return features @ features.T


class Dual:
    """With the curved directions eliminated. Their kernel is G = ZQ·diag(1/c)·QᵀZᵀ, and W is ZQ on the flat ones.

    With F = BBᵀ it factors T = I + BᵀGB, and the flat directions' Schur complement S = WᵀBT⁻¹BᵀW.
    """

    def __init__(self, hessian: Hessian, directions: Directions, damping: Any, jitter: bool = True) -> None:
        self.directions, self.flat = directions, directions.curvature == 0
        self.gathered, (n, count) = hessian.gathered(directions.support), hessian.curvature.shape[:2]
        face, bends = self.gathered, directions.curvature + damping
        if directions.rotated:
            face = Gathered(directions.into(dense(face.columns)), np.zeros(self.flat.size, int), face.places)
        self.compliance = ~self.flat / np.where(self.flat, 1, bends)
        kernel = face.kernel if directions.rotated else functools.partial(hessian.kernel, directions.support)
        self.kernel = kernel(self.compliance)
        if (dominant := _dominant(face, hessian.curvature, self.compliance, self.kernel)).any():
            self.flat, self.compliance = self.flat | dominant, self.compliance * ~dominant
            self.kernel = kernel(self.compliance)
        members = face.output[self.flat] == np.arange(count)[:, None]
        self.border = (dense(face.columns[np.flatnonzero(self.flat)]).T[:, None] * members).reshape(n * count, -1)
        self.hessian = copy.copy(hessian)
        if hessian.coupling is not None:  # All rows form one block. The Hessian is singular, so it gets a jitter.
            diagonal = hessian.curvature[:, 0] * (1 + tolerances(float).optimality) + tolerances(float).eps ** 4
            self.root = Cholesky(np.diag(diagonal) - hessian.coupling.of_columns(np.eye(n)), jitter=True).upper
            self.root = np.triu(self.root)[None]
        elif hessian.curvature.ndim == 3:
            values, vectors = np.linalg.eigh(hessian.curvature)
            self.root = np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(1, 2)  # Bᵀ
        else:
            self.root = np.sqrt(np.maximum(hessian.curvature, 0))
        matrix = self._rooted(self.kernel)
        matrix = self._rooted(matrix.T) if self.root.ndim == 3 else np.multiply(matrix, self.root.ravel(), out=matrix)
        matrix.flat[:: len(matrix) + 1] += 1
        self.rows = Cholesky(np.ascontiguousarray(matrix), jitter)
        self.whitened = self.rows.whitened(self._rooted(self.border))
        self.schur = Cholesky(self.whitened.T @ self.whitened + np.diag(bends[self.flat]), jitter)

    def _rooted(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Bᵀx, or Bx."""
        root = self.root.swapaxes(1, 2) if transposed and self.root.ndim == 3 else self.root
        return bent(root, x.reshape(*root.shape[:2], x.shape[1])).reshape(x.shape)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """M⁻¹x, for a vector or a matrix."""
        given, compliance = x.reshape(len(x), -1), self.compliance[:, None]
        image = self.gathered.dot(self.directions.out(compliance * given))
        half = self.rows.whitened(self._rooted(image.reshape(len(self.kernel), -1)))
        flat = self.schur.solve(given[self.flat] - self.whitened.T @ half)
        slopes = self._rooted(self.rows.finished(half + self.whitened @ flat), transposed=True)
        result = compliance * (given - self.directions.into(self.gathered.tdot(slopes.reshape(image.shape))))
        result[self.flat] = flat
        return result.reshape(x.shape)

    def error(self) -> float:
        return max(self.rows.error(), self.schur.error())

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        curvature, (n, count) = self.hessian.curvature, self.root.shape[:2]
        if count == 1:  # The response is the diagonal of T⁻¹ without the flat directions.
            spread = self.schur.whitened(self.rows.finished(self.whitened).T)
            root = self.rows.inverse_root()
            response = np.einsum("ij,ij->i", root, root) - np.einsum("ji,ji->i", spread, spread)
            rows = np.flatnonzero((curvature[:, 0] < _LIGHT * curvature.mean()) | (response > 1 - _LIGHT))
            hat, index = ((1 - response) / curvature[:, 0])[:, None, None], rows
        else:
            hat, rows, index = np.zeros((n, count, count)), np.arange(n), np.arange(n * count)
        # The covariance of a Gaussian process's prediction at these rows.
        lost = self.rows.whitened(self._rooted(self.kernel[:, index]))
        gained = self.schur.whitened(self.border[index].T - self.whitened.T @ lost)
        gained, lost = (x.reshape(len(x), rows.size, count) for x in (gained, lost))
        own = self.kernel.reshape(n, count, n, count)[rows, :, rows]
        hat[rows] = own + np.einsum("jik,jim->ikm", gained, gained) - np.einsum("jik,jim->ikm", lost, lost)
        return hat, np.eye(count) - bent(curvature, hat)


def _dominant(face: Gathered, curvature: np.ndarray, compliance: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """The directions that the penalty hardly bends beside the others, as that of a column in huge units.

    In the kernel they would drown the others in rounding, so they count as flat. They are fewer than the rows.
    """
    most = 1 / tolerances(float).stiff
    if kernel.diagonal().max() * curvature.max() <= most:
        return np.zeros(compliance.size, bool)
    shares = face.diagonal(curvature[..., None])[:, 0] * compliance
    return shares > most * max(np.sort(shares)[-min(len(kernel), shares.size)], 1)


System = Primal | Dual
