"""Near inverses of the Hessians of many folds, each on its own face, from the Hessian M of the full fit."""

import dataclasses

import numpy as np

from alojax._fast.working_set.cholesky import Cholesky
from alojax._fast.working_set.design import Gathered, Hessian
from alojax._fast.working_set.iterative import Product
from alojax._fast.working_set.newton import Optimum
from alojax._jax.tolerances import tolerances

_RIDGE = tolerances(np.float64).root  # Of the diagonal, so that the tableau of dependent columns keeps some digits.
_DENSE = 16  # A tableau may have this many entries for each one that X has on the face,
_SMALL, _LARGEST = 512, 2048  # or a side of up to the first of these, but never beyond the second.


@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """Each fold's own diagonal, which suits the nearly orthogonal columns of a very sparse X.

    `index` lists the coefficients of the full fit's face, and then those that have entered in some fold.
    """

    hessian: Hessian
    index: np.ndarray
    gathered: Gathered

    def grown(self, entering: np.ndarray) -> "Preconditioner":
        index = np.append(self.index, entering)
        return Preconditioner(self.hessian, index, self.hessian.design.on(index))

    def on(self, free: np.ndarray, added: np.ndarray, curvature: np.ndarray) -> Product:
        """For each fold's face, what is added to the diagonal of its Hessian, and the curvature of its rows."""
        return (free / (self.gathered.diagonal(curvature) + added)).__mul__


@dataclasses.dataclass(frozen=True)
class TableauPreconditioner(Preconditioner):
    """M swept on the face A, of this `size`. With E for the other coefficients, the tableau T maps

        (Mx)_A, x_E   to   −x_A, (Mx)_E.

    So to solve on a face that differs from A in a few coefficients takes a system of just that few.
    """

    tableau: np.ndarray
    size: int

    def grown(self, entering: np.ndarray) -> Preconditioner:
        grown, old = super().grown(entering), self.index.size
        if grown.index.size > _LARGEST:
            return grown
        border = self.hessian.between(self.hessian.design.on(entering), grown.gathered)
        across = border[:, : self.size].copy()
        border[:, : self.size] = 0
        border[:, :old] -= across @ self.tableau[: self.size]
        border[:, old:] -= border[:, : self.size] @ across.T
        tableau = np.block([[self.tableau, border[:, :old].T], [border]])
        return TableauPreconditioner(self.hessian, grown.index, grown.gathered, tableau, self.size)

    def on(self, free: np.ndarray, added: np.ndarray, curvature: np.ndarray) -> Product:
        outside = np.arange(len(free))[:, None] >= self.size
        changed, folds = (free == outside).T, np.arange(free.shape[1])[:, None]
        # Each fold's changes come first in its row, which other coefficients fill up.
        places = np.argsort(~changed, axis=1, kind="stable")[:, : changed.sum(1).max()]
        real, diagonal = changed[folds, places], np.arange(places.shape[1])
        both = real[:, None] & real[..., None]
        systems = self.tableau[places[:, None], places[..., None]] * both
        systems[:, diagonal, diagonal] += np.where(real, (outside * added)[places, folds], 1)
        try:
            inverses = np.linalg.inv(systems) * both
        except np.linalg.LinAlgError:
            return super().on(free, added, curvature)

        def inverse(residual: np.ndarray) -> np.ndarray:
            image, forces = self.tableau[:, : self.size] @ residual[: self.size], np.zeros_like(residual)
            forces[places, folds] = (inverses @ (residual - image)[places, folds][..., None])[..., 0]
            forces[: self.size] = -image[: self.size] - self.tableau[: self.size] @ forces
            return free * forces

        return inverse


def has_preconditioner(full: Optimum) -> bool:
    """The diagonal is too little for a dense X."""
    return _sweeps(full) or not isinstance(full.hessian.design.columns, np.ndarray)


def _sweeps(full: Optimum) -> bool:
    assert full.directions is not None
    entries = full.hessian.gathered(full.directions.support).columns.size
    return full.directions.support.size <= np.clip((_DENSE * entries) ** 0.5, _SMALL, _LARGEST)


def preconditioner(full: Optimum) -> Preconditioner:
    """The better one for the full fit's face."""
    hessian, directions = full.hessian, full.directions
    assert directions is not None
    support, gathered = directions.support, hessian.gathered(directions.support)
    if not _sweeps(full):
        return Preconditioner(hessian, support, gathered)
    matrix = hessian.on(support).copy()
    np.fill_diagonal(matrix, matrix.diagonal() * (1 + _RIDGE) + directions.curvature)
    root = Cholesky(matrix, jitter=True).inverse_root()
    return TableauPreconditioner(hessian, support, gathered, -(root @ root.T), support.size)
