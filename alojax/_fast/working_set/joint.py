"""The derivatives of a `JointLoss`, for the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from alojax._fast.working_set.design import Coupling
from alojax._input.data import Data
from alojax.losses._base import Expansion, JointLoss


class JointDerivatives:
    """As `Derivatives`. The curvatures are the surrogate's, and with the coupling they make up the Hessian."""

    def __init__(self, data: Data) -> None:
        assert isinstance(data.loss, JointLoss)
        self.loss, self.weights = data.loss.weighted(data.weights), data.weights
        self._last: tuple[Any, Any] = None, None

    def _at(self, fitted: np.ndarray) -> Expansion:
        if (last := self._last)[0] is not fitted:
            last = self._last = fitted, self.loss.expansion(fitted[:, 0])
        return last[1]

    def slopes(self, fitted: np.ndarray) -> np.ndarray:
        return self._at(fitted).slopes[:, None]

    def curvatures(self, fitted: np.ndarray) -> np.ndarray:
        return self._at(fitted).curvatures[:, None]

    def coupling(self, fitted: np.ndarray) -> Coupling:
        return Coupling(self.loss, self._at(fitted))

    def of_folds(self, fitted: np.ndarray, dropped: np.ndarray, width: int) -> tuple[np.ndarray, Callable[[], Any]]:
        del width
        u = np.ascontiguousarray(fitted[:, 0].T)
        loss = self.loss.weighted(self.weights * np.ascontiguousarray(~dropped.T))
        found = loss.expansion(np.where(np.isfinite(u), u, 0))  # A NaN would spread to the other folds.
        return found.slopes.T[:, None], lambda: (found.curvatures.T[:, None], Coupling(self.loss, found))
