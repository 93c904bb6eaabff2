"""X on the host, dense or sparse, and the Hessian of the loss on a support.

Coefficients are flat: output k of column j is at jK + k, and the intercepts come last. Each product with X ⊗ I is taken
output by output. A curvature has shape `(n, K)`, or `(n, K, K)` if the loss couples the outputs.
"""

import dataclasses
import functools
import math
import operator
from typing import Any

import jax
import numpy as np
import scipy.sparse

from alojax._input.data import Data
from alojax._input.sparse import Sparse
from alojax._jax.tolerances import tolerances
from alojax.losses._base import Expansion, JointLoss

_BLOCK_ENTRIES = 2**20
_CACHED_ENTRIES = 2**16  # A block of X and its scaled copy then stay in the cache, and take no fresh memory.
_KEPT = 1e-2  # An update that leaves less than this share of an entry has lost too many of its digits.


def times(left: Any, right: np.ndarray) -> np.ndarray:
    """The product of two matrices. For a small result `@` would hold the interpreter's lock, however long it takes."""
    return np.dot(left, right) if isinstance(left, np.ndarray) else left @ right


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def row_blocks(columns: np.ndarray) -> list[slice]:
    """Ranges of the rows of X, each tall enough for a product to run at full speed."""
    size, n = columns.shape
    step = max(_CACHED_ENTRIES // max(size, 1), 8 * size)
    return [slice(start, start + step) for start in range(0, n, step)]


def symmetric_gram(columns: Any, weights: np.ndarray) -> np.ndarray:
    """Zᵀ·diag(weights)·Z. NumPy sees that each product is symmetric, and halves its work."""
    roots = np.sqrt(np.maximum(weights, 0))
    if not isinstance(columns, np.ndarray):
        return dense((scaled := columns * roots) @ scaled.T)
    parts = (columns[:, rows] * roots[rows] for rows in row_blocks(columns))
    return functools.reduce(operator.iadd, (times(part, part.T) for part in parts))


def bent(curvature: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Each row's curvature times its outputs in `u`, which has shape `(n, K, m)`."""
    return curvature @ u if curvature.ndim == 3 else curvature[..., None] * u


@dataclasses.dataclass(frozen=True)
class Coupling:
    """What a joint loss's Hessian lacks of its diagonal curvature, at one point or at one for each fold."""

    loss: JointLoss
    expansion: Expansion

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Its product with u of shape `(n, 1, m)`."""
        return self.loss.coupling(self.expansion, np.ascontiguousarray(u[:, 0].T)).T[:, None]

    def of_columns(self, columns: Any) -> np.ndarray:
        """Its product with each of the design's `columns`, in their layout."""
        result, step = np.empty(columns.shape), max(_BLOCK_ENTRIES // self.loss.width, 1)
        for start in range(0, len(result), step):
            result[start : start + step] = self.loss.coupling(self.expansion, dense(columns[start : start + step]))
        return result

    def compress(self, going: np.ndarray, _axis: int) -> "Coupling":
        """That of some of the folds, as for an array that has them on its last axis."""
        return Coupling(self.loss, jax.tree.map(lambda leaf: leaf[going], self.expansion))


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
        means = (data.intercept or data.centres is not None) * (weights @ X) / weights.sum()
        for rows in row_blocks(columns):
            np.subtract(X[rows].T, means[:, None], out=columns[:p, rows])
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
        """The transpose of `dot`, which keeps any further axis."""
        if slopes.ndim == 3 and isinstance(self.columns, np.ndarray):
            return (self.columns @ slopes.swapaxes(0, 1)).swapaxes(0, 1).reshape(-1, slopes.shape[2])
        return times(self.columns, slopes.reshape(len(slopes), -1)).reshape(-1, *slopes.shape[2:])

    def on(self, support: np.ndarray) -> "Gathered":
        index, output = np.divmod(support, self.outputs)
        places = [slice(None)] if self.outputs == 1 else [np.flatnonzero(output == k) for k in range(self.outputs)]
        everything = self.outputs == 1 and np.array_equal(index, np.arange(self.columns.shape[0]))
        return Gathered(self.columns if everything else self.columns[index], output, places)


@dataclasses.dataclass(frozen=True)
class Gathered:
    """Z, the columns of X ⊗ I on a support: each one's column of X and its output, and the places of each output."""

    columns: Any
    output: np.ndarray
    places: list[Any]

    def rows(self, index: Any) -> "Gathered":
        return Gathered(self.columns[:, index], self.output, self.places)

    def dot(self, coef: np.ndarray) -> np.ndarray:
        """`(n, K, m)` for m columns of coefficients.

        For a dense X the rows lie next to each other in memory, since NumPy is slow along a short axis.
        """
        if not isinstance(self.columns, np.ndarray):
            parts = [own.T @ coef[places] for own, places in zip(self._by_output, self.places, strict=True)]
            return parts[0][:, None] if len(parts) == 1 else np.stack(parts, axis=1)
        result = np.empty((len(self.places), coef.shape[1], self.columns.shape[1]))
        for own, places, part in zip(self._by_output, self.places, result, strict=True):
            np.matmul(coef[places].T, own, out=part)
        return result.transpose(2, 0, 1)

    def tdot(self, slopes: np.ndarray) -> np.ndarray:
        """The transpose of `dot`."""
        if len(self.places) == 1:
            return times(self.columns, slopes[:, 0])
        result = np.zeros((self.output.size, slopes.shape[2]))
        for k, places in enumerate(self.places):
            result[places] = self._by_output[k] @ slopes[:, k]
        return result

    def pushed(self, forces: np.ndarray) -> np.ndarray:
        """Zᵢᵀ·forcesᵢ for each row i, as columns."""
        return dense(self.columns) * forces.T[self.output]

    def gram(self, curvature: np.ndarray, other: "Gathered") -> np.ndarray:
        """Zᵀ·curvature·Z′, where Z′ is the `other`."""
        if len(self.places) == 1 and other is self:
            return symmetric_gram(self.columns, curvature.ravel())
        result, by_output = np.zeros((self.output.size, other.output.size)), np.ascontiguousarray(curvature.T)
        for k, (own, places) in enumerate(zip(self.places, other.places, strict=True)):
            if curvature.ndim == 3:
                result[:, places] = dense((self.columns * by_output[k][self.output]) @ other._by_output[k].T)
            else:
                block = own if isinstance(own, slice) else own[:, None], places
                result[block] = dense((self._by_output[k] * by_output[k]) @ other._by_output[k].T)
        return result

    def diagonal(self, curvatures: np.ndarray) -> np.ndarray:
        """That of `gram`, for each of the curvatures on a last axis."""
        own = np.einsum("ikkf->ikf", curvatures) if curvatures.ndim == 4 else curvatures
        return Gathered(self.columns**2, self.output, self.places).tdot(own)

    def kernel(self, weights: np.ndarray) -> np.ndarray:
        """Z·diag(weights)·Zᵀ."""
        count, parts = len(self.places), []
        for own, places in zip(self._by_output, self.places, strict=True):
            scale = weights[places, None]
            if isinstance(own, np.ndarray) and np.all(scale >= 0):
                parts.append((rooted := own * np.sqrt(scale)).T @ rooted)
            else:
                parts.append(dense(own.T @ (own * scale)))
        if count == 1:
            return parts[0]
        result = np.zeros((count * len(parts[0]),) * 2)
        for k, part in enumerate(parts):
            result[k::count, k::count] = part
        return result

    def forms(self, root: np.ndarray) -> np.ndarray:
        """Zᵢ·root·rootᵀ·Zᵢᵀ for each row i, `(n, K, K)`."""
        n, step = self.columns.shape[1], max(_BLOCK_ENTRIES // max(len(self.places) * root.shape[1], 1), 1)
        parts = (self.rows(slice(start, start + step)).dot(root) for start in range(0, n, step))
        return np.concatenate([np.einsum("ikj,imj->ikm", part, part) for part in parts])

    @functools.cached_property
    def _by_output(self) -> list[Any]:
        return [self.columns if isinstance(places, slice) else self.columns[places] for places in self.places]


class Hessian:
    """The loss's, at one point. It keeps its entries on the last support, most of which the next one shares."""

    def __init__(self, design: Design, curvature: np.ndarray, coupling: Coupling | None = None) -> None:
        self.design, self.curvature, self.coupling = design, curvature, coupling
        self.fitted_at: np.ndarray | None = None  # The predictions that it is known to belong to
        self._support, self._matrix = np.zeros(0, int), np.zeros((0, 0))
        self._gathered: tuple[Any, Any] = None, None
        self._kernel: tuple[Any, Any] = np.zeros(design.columns.shape[0] * design.outputs), None

    def renewed(self, curvature: np.ndarray, coupling: Coupling | None = None) -> "Hessian":
        """At another point."""
        if np.array_equal(curvature, self.curvature):
            return self
        other = Hessian(self.design, curvature, coupling)
        other._gathered, other._kernel = self._gathered, self._kernel
        return other

    def fitted(self, coef: np.ndarray) -> np.ndarray:
        """`Design.dot`, on the columns gathered last if those suffice."""
        support, gathered = self._gathered
        if gathered is None or np.count_nonzero(coef[support]) < np.count_nonzero(coef):
            return self.design.dot(coef)
        return gathered.dot(coef[support, None])[..., 0]

    def dot(self, coef: np.ndarray, support: np.ndarray | None = None) -> np.ndarray:
        """Its product with `coef`, whole or on a support."""
        slopes = self.bent(self.fitted(coef)[..., None])
        return self.design.tdot(slopes[..., 0]) if support is None else self.gathered(support).tdot(slopes)[:, 0]

    def bent(self, u: np.ndarray) -> np.ndarray:
        """The change of the slopes under m changes of the predictions, `(n, K, m)`."""
        return bent(self.curvature, u) if self.coupling is None else bent(self.curvature, u) - self.coupling(u)

    def between(self, few: Gathered, other: Gathered) -> np.ndarray:
        """Its entries between two supports."""
        block = few.gram(self.curvature, other)
        return block if self.coupling is None else block - self.coupling.of_columns(few.columns) @ other.columns.T

    def gathered(self, support: np.ndarray) -> Gathered:
        """The design on a support, which the caller must not write to."""
        known = self._gathered
        if not np.array_equal(support, known[0]):
            known = self._gathered = support, self.design.on(support)
        return known[1]

    def on(self, support: np.ndarray) -> np.ndarray:
        """Its entries on a sorted support. The caller must not write to them."""
        if np.array_equal(support, self._support):
            return self._matrix
        places = np.searchsorted(self._support, support)
        new = np.flatnonzero(np.append(self._support, -1)[places] != support)
        if 3 * new.size > support.size:
            gathered = self.gathered(support)
            matrix = self.between(gathered, gathered)
        else:
            matrix = self._matrix.take(places, 0, mode="clip").take(places, 1, mode="clip")
            if new.size:
                matrix[new] = self.between(self.design.on(support[new]), self.gathered(support))
                matrix[:, new] = matrix[new].T
        self._support, self._matrix = support, matrix
        return matrix

    def kernel(self, support: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Z·diag(weights)·Zᵀ on a support. Along a path most weights change by one factor, and the rest are few."""
        (old, matrix), new = self._kernel, np.zeros_like(self._kernel[0])
        new[support] = weights
        if (common := np.flatnonzero((old > 0) & (new > 0))).size:
            factor = np.median(new[common] / old[common])
            change = new - factor * old
            changed = np.flatnonzero(np.abs(change) > tolerances(float).optimality * new)
            if 3 * changed.size < support.size:
                updated = self.design.on(changed).kernel(change[changed])
                updated += factor * matrix
                if np.all(updated.diagonal() >= _KEPT * factor * matrix.diagonal()):
                    self._kernel = factor * old + np.isin(np.arange(new.size), changed) * change, updated
                    return updated
        self._kernel = new, self.gathered(support).kernel(weights)
        return self._kernel[1]

    def without(self, rows: np.ndarray) -> "Hessian":
        """That of the other rows, for a loss that is a sum over rows."""
        few = dataclasses.replace(self.design, columns=self.design.columns[:, rows])
        other, lost = Hessian(self.design, self.curvature.copy()), few.on(self._support)
        other.curvature[rows], other._gathered, other._kernel = 0, self._gathered, self._kernel
        other._support, other._matrix = self._support, self._matrix - lost.gram(self.curvature[rows], lost)
        return other
