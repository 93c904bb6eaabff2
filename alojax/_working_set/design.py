"""X on the host, dense or sparse, and the Hessian of the loss on a support.

Coefficients are flat: output k of column j is at jK + k, and the intercepts come last. Each product with X ⊗ I is taken
output by output. A curvature has shape `(n, K)`, or `(n, K, K)` if the loss couples the outputs.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import scipy.sparse

from alojax._problem.problem import Data
from alojax._problem.sparse import Sparse
from alojax._tolerances import tolerances

_BLOCK_ENTRIES = 2**20
_COPIED = 1024  # Beyond this many columns, a sparse product is quicker than copying the old entries.


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def bent(curvature: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each row's curvature times its outputs in `u`, which has shape `(n, K, m)`."""
    return curvature @ u if curvature.ndim == 3 else curvature[..., None] * u


@dataclasses.dataclass(frozen=True)
class Design:
    """`columns` holds those of X as its rows, less their `means`, and then any column of ones."""

    columns: Any
    means: np.ndarray
    outputs: int

    @staticmethod
    def of(data: Data) -> "Design":
        (n, p), weights, outputs = data.X.shape, np.asarray(data.weights), math.prod(data.outputs)
        if isinstance(data.X, Sparse):
            ones = scipy.sparse.csr_array(np.ones((int(data.intercept), n)))
            return Design(scipy.sparse.vstack([data.X.T.to_scipy(), ones], "csr"), np.zeros(p), outputs)
        X, columns = np.asarray(data.X), np.ones((p + data.intercept, n))
        means = data.intercept * (weights @ X) / weights.sum()
        np.subtract(X.T, means[:, None], out=columns[:p])
        design = Design(columns, means, outputs)
        constant = design.squares(weights)[:p] <= (4 * tolerances(float).rounding * means) ** 2 * weights.sum()
        columns[:p][constant] = 0
        return design

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted sum of squares."""
        if isinstance(self.columns, np.ndarray):
            return np.einsum("ji,ji,i->j", self.columns, self.columns, weights)
        return self.columns.power(2) @ weights

    def dot(self, coef: np.ndarray) -> np.ndarray:
        """`(n, K)` for flat coefficients."""
        table = coef.reshape(-1, self.outputs)
        used = np.flatnonzero(table.any(1))
        return self.columns[used].T @ table[used] if 5 * used.size < len(table) else self.columns.T @ table

    def tdot(self, slopes: np.ndarray) -> np.ndarray:
        return (self.columns @ slopes).ravel()

    def on(self, support: np.ndarray) -> "Gathered":
        index, output = np.divmod(support, self.outputs)
        places = [slice(None)] if self.outputs == 1 else [np.flatnonzero(output == k) for k in range(self.outputs)]
        return Gathered(self.columns[index], output, places)


@dataclasses.dataclass(frozen=True)
class Gathered:
    """Z, the columns of X ⊗ I on a support: each one's column of X and its output, and the places of each output."""

    columns: Any
    output: np.ndarray
    places: list[Any]

    def rows(self, index: Any) -> "Gathered":
        return Gathered(self.columns[:, index], self.output, self.places)

    def dot(self, coef: np.ndarray) -> np.ndarray:
        """`(n, K, m)` for m columns of coefficients."""
        return np.stack([self._of(places).T @ coef[places] for places in self.places], axis=1)

    def tdot(self, slopes: np.ndarray) -> np.ndarray:
        """The transpose of `dot`."""
        result = np.zeros((self.output.size, slopes.shape[2]))
        for k, places in enumerate(self.places):
            result[places] = self._of(places) @ slopes[:, k]
        return result

    def pushed(self, forces: np.ndarray) -> np.ndarray:
        """Zᵢᵀ·forcesᵢ for each row i, as columns."""
        return dense(self.columns) * forces.T[self.output]

    def gram(self, curvature: np.ndarray, other: "Gathered") -> np.ndarray:
        """Zᵀ·curvature·Z′, where Z′ is the `other`."""
        if len(self.places) == 1 and other is self:  # NumPy sees that this product is symmetric, and halves its work.
            scaled = self.columns * np.sqrt(np.maximum(curvature.ravel(), 0))
            return dense(scaled @ scaled.T)
        result, by_output = np.zeros((self.output.size, other.output.size)), np.ascontiguousarray(curvature.T)
        for k, (own, places) in enumerate(zip(self.places, other.places, strict=True)):
            if curvature.ndim == 3:
                result[:, places] = dense((self.columns * by_output[k][self.output]) @ other._of(places).T)
            else:
                block = own if isinstance(own, slice) else own[:, None], places
                result[block] = dense((self._of(own) * by_output[k]) @ other._of(places).T)
        return result

    def forms(self, matrix: np.ndarray) -> np.ndarray:
        """Zᵢ·matrix·Zᵢᵀ for each row i, `(n, K, K)`, for a symmetric matrix."""
        (size, n), count = self.columns.shape, len(self.places)
        members, step = np.equal.outer(self.output, np.arange(count)) * 1.0, max(_BLOCK_ENTRIES // max(size, 1), 1)
        result, features = np.zeros((n, count, count)), self.columns.T
        features = features if isinstance(features, np.ndarray) else features.tocsr()
        for rows in (slice(start, start + step) for start in range(0, n, step)):
            for k, places in enumerate(self.places):
                result[rows, k] = (features[rows] * (features[rows][:, places] @ matrix[places])) @ members
        return result

    def _of(self, places: Any) -> Any:
        return self.columns if isinstance(places, slice) else self.columns[places]


class Hessian:
    """The loss's, at one point. It keeps its entries on the last support, most of which the next one shares."""

    def __init__(self, design: Design, curvature: np.ndarray) -> None:
        self.design, self.curvature = design, curvature
        self._support, self._matrix = np.zeros(0, int), np.zeros((0, 0))
        self._gathered: tuple[Any, Any] = None, None

    def renewed(self, curvature: np.ndarray) -> "Hessian":
        """At another point."""
        if np.array_equal(curvature, self.curvature):
            return self
        other = Hessian(self.design, curvature)
        other._gathered = self._gathered
        return other

    def dot(self, coef: np.ndarray, support: np.ndarray | None = None) -> np.ndarray:
        """Its product with `coef`, whole or on a support."""
        slopes = bent(self.curvature, self.design.dot(coef)[..., None])
        return self.design.tdot(slopes[..., 0]) if support is None else self.gathered(support).tdot(slopes)[:, 0]

    def gathered(self, support: np.ndarray) -> Gathered:
        """The design on a support, which the caller must not write to."""
        if not np.array_equal(support, self._gathered[0]):
            self._gathered = support, self.design.on(support)
        return self._gathered[1]

    def on(self, support: np.ndarray) -> np.ndarray:
        """Its entries on a sorted support. The caller must not write to them."""
        if np.array_equal(support, self._support):
            return self._matrix
        places = np.searchsorted(self._support, support)
        new = np.flatnonzero(np.append(self._support, -1)[places] != support)
        if 3 * new.size > support.size or (support.size > _COPIED and scipy.sparse.issparse(self.design.columns)):
            gathered = self.gathered(support)
            matrix = gathered.gram(self.curvature, gathered)
        else:
            matrix = self._matrix.take(places, 0, mode="clip").take(places, 1, mode="clip")
            if new.size:
                matrix[new] = self.design.on(support[new]).gram(self.curvature, self.gathered(support))
                matrix[:, new] = matrix[new].T
        self._support, self._matrix = support, matrix
        return matrix

    def without(self, rows: np.ndarray) -> "Hessian":
        """That of the other rows."""
        other, lost = Hessian(self.design, self.curvature.copy()), self.gathered(self._support).rows(rows)
        other.curvature[rows], other._gathered = 0, self._gathered
        other._support, other._matrix = self._support, self._matrix - lost.gram(self.curvature[rows], lost)
        return other
