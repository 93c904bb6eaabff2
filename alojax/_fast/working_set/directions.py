"""The free directions of a face, on the coefficients that they move."""

import dataclasses
from typing import Any

import numpy as np

from alojax._operator.basis import Basis, Blocks, Explicit, Identity, Reflections, Spectral


def _pairs(basis: Reflections) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the entries that the blocks can fill, and of the whole diagonal."""
    blocks = np.where(basis.mirror != 0, basis.labels + basis.labels.size, np.arange(basis.labels.size)).astype(int)
    order, sizes = np.argsort(blocks), np.bincount(blocks)
    counts, starts = sizes[blocks], (np.cumsum(sizes) - sizes)[blocks]
    rows = np.repeat(np.arange(blocks.size), counts)
    return rows, order[np.arange(rows.size) + (starts - np.cumsum(counts) + counts)[rows]]


@dataclasses.dataclass(frozen=True)
class Directions:
    """Q: the vectors at the places `free` of a basis of the `support`. The penalty has this `curvature` along each."""

    support: np.ndarray
    basis: Any
    free: np.ndarray
    curvature: np.ndarray
    eigenvalues: np.ndarray  # Of all directions

    @staticmethod
    def of(basis: Basis, eigenvalues: np.ndarray, steps: np.ndarray) -> "Directions":
        """From the Jacobian of a prox with these steps. Eigenvalues beyond its basis belong to the intercepts."""
        moved = free = eigenvalues > 0
        if isinstance(basis, Reflections):
            labels, mirror = np.zeros(free.size, int), np.zeros(free.size)
            labels[: basis.labels.size], mirror[: basis.mirror.size] = basis.labels, basis.mirror
            moved = free | ((mirror != 0) & (np.bincount(labels, free & (mirror != 0)) > 0)[labels])
            basis = Reflections(labels[moved], mirror[moved], basis.count)  # type: ignore[arg-type]
        elif isinstance(basis, Spectral | Explicit):
            size = len(basis.left) * len(basis.right) if isinstance(basis, Spectral) else len(basis.vectors)
            moved, basis = free | (np.arange(free.size) < size), Blocks((basis, Identity()), (size, -1))
        curvature = (1 / eigenvalues[free] - 1) / steps[free]
        return Directions(np.flatnonzero(moved), basis, np.flatnonzero(free[moved]), curvature, eigenvalues)

    @property
    def rotated(self) -> bool:
        return not isinstance(self.basis, Identity)

    def into(self, x: np.ndarray) -> np.ndarray:
        """Qᵀx, for x on the support."""
        rotated = self.basis.into(x)
        return rotated if self.free.size == len(x) else rotated[self.free]

    def out(self, x: np.ndarray) -> np.ndarray:
        """Qx, on the support."""
        if len(x) < self.support.size:
            x, given = np.zeros((self.support.size, *x.shape[1:])), x
            x[self.free] = given
        return self.basis.out(x)

    def on_support(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The rows, columns and entries of Q·diag(values)·Qᵀ, if Q is square and that is sparse."""
        if not self.rotated:
            return self.free, self.free, values
        if self.free.size < self.support.size or not isinstance(self.basis, Reflections):
            return None
        labels, w, (i, j) = self.basis.labels, self.basis.mirror, _pairs(self.basis)
        along = np.bincount(labels, values * w**2)[labels[i]]
        return i, j, (i == j) * values[i] + w[i] * w[j] * (4 * along - 2 * (values[i] + values[j]))

    def inner(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For each coefficient of the support, the inner product of two vectors of all coefficients over its block."""
        products = x[self.support] * y[self.support]
        if not isinstance(self.basis, Reflections):
            return products
        return (self.basis.mirror != 0) * np.bincount(self.basis.labels, products)[self.basis.labels]

    def restricted(self, vector: np.ndarray) -> np.ndarray:
        """`into`, for a vector of all coefficients."""
        return self.into(vector[self.support])

    def added(self, vector: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A vector of all coefficients, plus Qx."""
        vector = vector.copy()
        vector[self.support] += self.out(x)
        return vector
