"""M = QᵀZᵀFZQ + diag(c) on a face, factored on its own side or on that of the rows.

Either gives each row's hat block Cᵢ = ZᵢQM⁻¹QᵀZᵢᵀ, its response I − FᵢCᵢ, and how much rounding is magnified in them.
A factorization that fails gives NaN.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from alojax._tolerances import tolerances
from alojax._working_set.design import Hessian, bent, dense
from alojax._working_set.directions import Directions

_TOLERANCE = tolerances(np.float64)
_WIDE = 1.3  # Directions for each row, from which the dual side is the cheaper.
_LIGHT = 1e-4  # Below this share of the mean curvature, a row's hat does not follow from its response.


def factor(hessian: Hessian, directions: Directions, damping: Any, limit: int) -> "System | None":
    """On the cheaper side, or `None` if that is larger than `limit`. `damping` is added to c."""
    rows, outputs = hessian.curvature.shape[:2]
    size = rows * outputs + np.count_nonzero(directions.curvature == 0) // 2
    if directions.free.size > _WIDE * size and (outputs == 1 or not directions.rotated):
        return Dual(hessian, directions, damping) if size <= limit else None
    return Primal(hessian, directions, damping) if directions.support.size <= limit else None


class Cholesky:
    """UᵀU for a semidefinite matrix, which it overwrites. Without `jitter`, pivoting drops the dependent directions."""

    def __init__(self, matrix: np.ndarray, jitter: bool) -> None:
        diagonal = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)
        self.roots, self.jitter = np.sqrt(diagonal), jitter * _TOLERANCE.optimality
        np.fill_diagonal(matrix, diagonal * (1 + self.jitter))
        self.kept: Any = slice(None)
        if jitter or not matrix.size:
            self.upper, failed = lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
            self.upper[: bool(failed)] = np.nan
            return
        scaled = matrix / self.roots / self.roots[:, None]
        upper, order, rank, _ = lapack.dpstrf(scaled.T, _TOLERANCE.jitter, overwrite_a=True)
        self.kept = order[:rank] - 1
        self.upper = np.asfortranarray(upper[:rank, :rank] * self.roots[self.kept])

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self.finished(self.whitened(x))

    def whitened(self, x: np.ndarray) -> np.ndarray:
        """U⁻ᵀx."""
        return self._triangular(x[self.kept], transposed=True)

    def finished(self, x: np.ndarray) -> np.ndarray:
        """U⁻¹x."""
        result = np.zeros((self.roots.size, *x.shape[1:]))
        result[self.kept] = self._triangular(x, transposed=False)
        return result

    def _triangular(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        if x.size == len(x) > 0:
            return blas.dtrsv(self.upper, x.ravel(), trans=transposed).reshape(x.shape)
        return blas.dtrsm(1.0, self.upper, x.T, side=1, trans_a=not transposed).T if x.size else x

    def inverse(self) -> np.ndarray:
        half = np.triu(lapack.dpotri(self.upper)[0]) if self.roots.size else self.upper
        whole = half + half.T
        np.fill_diagonal(whole, half.diagonal())
        if isinstance(self.kept, slice):
            return whole
        result = np.zeros((self.roots.size,) * 2)
        result[np.ix_(self.kept, self.kept)] = whole
        return result

    def error(self) -> float:
        """A bound on the relative error from jitter and rounding, by an estimate of the scaled inverse's norm."""
        probe = self.roots * np.cos(np.arange(self.roots.size) ** 2)
        return float(np.linalg.norm(self.roots * self.solve(probe))) * max(self.jitter, _TOLERANCE.eps)


class Primal:
    """If every direction of the support is free, the matrix is QMQᵀ, which spares turning X."""

    def __init__(self, hessian: Hessian, directions: Directions, damping: Any, jitter: bool = True) -> None:
        self.hessian, self.directions = hessian, directions
        added = directions.on_support(directions.curvature + damping)
        self.turned = added is None
        if added is None:
            matrix = _turned(hessian, directions)
            matrix.flat[:: len(matrix) + 1] += directions.curvature + damping
        else:
            matrix = hessian.on(directions.support).copy()
            matrix[added[:2]] += added[2]
        self.cholesky = Cholesky(matrix, jitter)

    def solve(self, x: np.ndarray) -> np.ndarray:
        """M⁻¹x, for a vector or a matrix."""
        directions = self.directions
        return self.cholesky.solve(x) if self.turned else directions.into(self.cholesky.solve(directions.out(x)))

    def error(self) -> float:
        return self.cholesky.error()

    def blocks(self) -> tuple[np.ndarray, np.ndarray]:
        directions, gathered = self.directions, self.hessian.gathered(self.directions.support)
        if len(gathered.places) == 1 and isinstance(features := gathered.columns, np.ndarray):
            whitened = self.cholesky.whitened(directions.into(features) if self.turned else features)
            hat = np.einsum("ji,ji->i", whitened, whitened)[:, None, None]
        else:  # The inverse spares writing out a sparse X, or X ⊗ I.
            inverse = self.cholesky.inverse()
            hat = gathered.forms(directions.out(directions.out(inverse).T) if self.turned else inverse)
        return hat, np.eye(hat.shape[1]) - bent(self.hessian.curvature, hat)


def _turned(hessian: Hessian, directions: Directions) -> np.ndarray:
    """QᵀZᵀFZQ, by turning the smaller of Z and the Hessian."""
    rows, outputs = hessian.curvature.shape[:2]
    if outputs > 1 or rows > directions.support.size:
        return np.ascontiguousarray(directions.into(directions.into(hessian.on(directions.support)).T))
    features = directions.into(dense(hessian.gathered(directions.support).columns))
    features = features * np.sqrt(np.maximum(hessian.curvature.ravel(), 0))
    return features @ features.T


class Dual:
    """With the curved directions eliminated. Their kernel is G = ZQ·diag(1/c)·QᵀZᵀ, and W is ZQ on the flat ones.

    With F = BBᵀ it factors T = I + BᵀGB, and the flat directions' Schur complement S = WᵀBT⁻¹BᵀW.
    """

    def __init__(self, hessian: Hessian, directions: Directions, damping: Any, jitter: bool = True) -> None:
        self.hessian, self.directions, self.flat = hessian, directions, directions.curvature == 0
        self.gathered, (n, count) = hessian.gathered(directions.support), hessian.curvature.shape[:2]
        self.compliance = ~self.flat / np.where(self.flat, 1, directions.curvature + damping)
        columns = directions.into(dense(self.gathered.columns)) if directions.rotated else self.gathered.columns
        members = self.gathered.output[directions.free][self.flat] == np.arange(count)[:, None]
        self.border = (dense(columns[np.flatnonzero(self.flat)]).T[:, None] * members).reshape(n * count, -1)
        scaled = columns * np.sqrt(self.compliance[:, None])
        scaled, self.kernel = scaled if isinstance(scaled, np.ndarray) else scaled.tocsr(), np.zeros((n * count,) * 2)
        for k, places in enumerate(self.gathered.places):
            self.kernel[k::count, k::count] = dense((part := scaled[places]).T @ part)
        if hessian.curvature.ndim == 3:
            values, vectors = np.linalg.eigh(hessian.curvature)
            self.root = np.sqrt(np.maximum(values, 0))[..., None] * vectors.swapaxes(1, 2)  # Bᵀ
        else:
            self.root = np.sqrt(np.maximum(hessian.curvature, 0))
        matrix = self._rooted(self._rooted(self.kernel).T)
        matrix.flat[:: len(matrix) + 1] += 1
        self.rows = Cholesky(np.ascontiguousarray(matrix), jitter)
        self.whitened = self.rows.whitened(self._rooted(self.border))
        self.schur = Cholesky(
            self.whitened.T @ self.whitened + np.diag((directions.curvature + damping)[self.flat]), jitter
        )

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
            response = self.rows.inverse().diagonal() - np.einsum("ji,ji->i", spread, spread)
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


System = Primal | Dual
