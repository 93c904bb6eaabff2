"""The problem as the host sees it: X in NumPy, and the loss and the prox as functions of NumPy's arrays."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from alojax._fast.working_set import functions
from alojax._fast.working_set.design import Design, Hessian
from alojax._fast.working_set.joint import JointDerivatives
from alojax._input.data import Data
from alojax._operator.basis import Basis
from alojax._operator.protocol import Operator
from alojax.core._side import Free
from alojax.regularizers._fusion import fuse

_INTERCEPT_STEPS = 24


class Iterate(NamedTuple):
    """Coefficients, with the loss's part at them. `fitted` and `slopes` have shape `(n, K)`."""

    coef: np.ndarray
    fitted: np.ndarray
    slopes: np.ndarray
    gradient: np.ndarray


@dataclasses.dataclass(frozen=True)
class Model:
    """`steps` are the inverse curvatures of the coefficients at the null model, and `row_step` that of a row."""

    data: Data
    operator: Operator
    design: Design
    null: np.ndarray
    steps: np.ndarray
    row_step: float
    ignores_level: bool
    limit: int  # The side of the largest system

    @staticmethod
    @np.errstate(all="ignore")
    def of(data: Data, limit: int) -> "Model":
        design, operator, weights = Design.of(data), fuse(data.all_terms)[0] or Free(), np.asarray(data.weights)
        count, p = design.outputs, design.means.size
        data = jax.tree.map(np.asarray, dataclasses.replace(data, X=None))  # type: ignore[arg-type]
        model = Model(data, operator, design, np.zeros(design.columns.shape[0] * count), np.zeros(0), 1.0, False, limit)
        offset, level = np.asarray(data.offset).reshape(-1, count), np.zeros(count)
        if data.intercept and not data.loss.quadratic:  # From afar a Newton step can overflow.
            lengths, last = np.full(count, np.std(data.y) if data.loss.piecewise_quadratic else 0.5), np.zeros(count)
            for _ in range(_INTERCEPT_STEPS):
                signs = np.sign(np.nan_to_num(model.slopes(offset + level).sum(0)))
                lengths *= np.where(signs * last < 0, 0.4, 1.3)
                level, last = level - signs * lengths, signs
            model.null[p * count :] = level
        curvatures = model.curvatures(offset + level)
        bend = np.einsum("ikk->" if data.loss.coupled else "ik->", curvatures) / (count * weights.sum())
        if not bend > 0:  # As for the Huber loss far from y. A secant stands in.
            bend = np.abs(model.slopes(offset + level)).sum() / (count * weights.sum() * np.std(data.y))
        squares = design.squares(weights)
        typical = squares[:p].sum() / np.count_nonzero(squares[:p]) if squares[:p].any() else 1
        squares[:p] = np.where((squares[:p] > 0) & operator.separable, squares[:p], typical)
        steps, row_step = np.repeat(1 / (bend * squares), count), np.count_nonzero(weights) / (bend * weights.sum())
        return dataclasses.replace(model, steps=steps, row_step=row_step, ignores_level=bool(data.ignores_level()))

    @property
    def p(self) -> int:
        """The coefficients, without intercepts."""
        return math.prod(self.data.shape)

    @property
    def polyhedral(self) -> bool:
        """Whether the prox is linear on each face, and its eigenvalues tell the faces apart."""
        return self.operator.separable and self.operator.piecewise_quadratic

    def without(self, rows: np.ndarray) -> "Model":
        weights = np.array(self.data.weights)
        weights[rows] = 0
        return dataclasses.replace(self, data=dataclasses.replace(self.data, weights=weights))  # type: ignore[arg-type]

    def slopes(self, fitted: np.ndarray) -> np.ndarray:
        return self.derivatives.slopes(fitted)

    def curvatures(self, fitted: np.ndarray) -> np.ndarray:
        return self.derivatives.curvatures(fitted)

    def renewed(self, hessian: Hessian, point: Iterate) -> Hessian:
        """The Hessian at `point`."""
        if not (self.data.loss.quadratic or hessian.fitted_at is point.fitted):
            hessian = hessian.renewed(self.curvatures(point.fitted), self.derivatives.coupling(point.fitted))
            hessian.fitted_at = point.fitted
        return hessian

    def argument(self, coef: np.ndarray, steps: np.ndarray, subgradient: np.ndarray) -> np.ndarray:
        """β + τv, which the prox sends to β; and the intercepts."""
        z = coef + steps * subgradient
        z[self.p :] = coef[self.p :]
        return z

    def at(self, coef: np.ndarray, hessian: Hessian | None = None) -> Iterate:
        """`hessian` may have gathered the columns in use."""
        product = self.design.dot(coef) if hessian is None else hessian.fitted(coef)
        fitted = product + self.data.offset.reshape(product.shape)
        slopes = self.slopes(fitted)
        return Iterate(coef, fitted, slopes, self.design.tdot(slopes))

    def hessian(self, point: Iterate) -> Hessian:
        return Hessian(self.design, self.curvatures(point.fitted), self.derivatives.coupling(point.fitted))

    def prox(self, z: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, Basis, np.ndarray]:
        """The prox of the coefficients in `z`, followed by its intercepts; and the spectrum of the Jacobian."""
        shape = self.data.shape
        t = steps[: self.p].reshape(shape) if self.operator.separable else steps[0]
        image, basis, eigenvalues = self._prox(z[: self.p].reshape(shape), t)
        return np.concatenate([image.ravel(), z[self.p :]]), basis, np.concatenate([eigenvalues, self.free_intercepts])

    @functools.cached_property
    def free_intercepts(self) -> np.ndarray:
        """If the loss ignores their level, the last one may as well stay where it is."""
        count = self.null.size - self.p
        return np.arange(count) < count - self.ignores_level

    def joined(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The user's flat coefficients and intercept, as one vector."""
        level = self.design.means @ coef.reshape(-1, self.design.outputs)
        return np.append(coef, intercept + level) if self.data.intercept else coef

    def lowered(self, joined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's flat coefficients and intercepts, for stacked vectors."""
        coef, intercept = joined[:, : self.p], np.zeros((len(joined), self.design.outputs))
        if self.data.intercept:
            intercept = joined[:, self.p :] - self.design.means @ coef.reshape(len(coef), -1, self.design.outputs)
            intercept -= self.ignores_level * joined[:, self.p :].mean(1, keepdims=True)
        elif self.data.centres is not None:
            intercept = -coef @ self.data.centres.overall
        return coef, intercept.reshape(len(coef), *self.data.outputs)

    def predictions(self, coef: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """u in the user's shape and with any axis of folds. Intercepts are centred if the loss ignores their level."""
        shift = coef[self.p :].mean(0) if self.ignores_level and self.data.intercept else 0
        if self.data.centres is not None:  # A sparse design is not centred.
            shift = (self.data.centres.overall - self.design.means) @ coef
        return (fitted - shift).reshape(*self.data.offset.shape, *coef.shape[1:])

    @functools.cached_property
    def derivatives(self) -> functions.Derivatives | JointDerivatives:
        return functions.derivatives(self.data)

    @functools.cached_property
    def _prox(self) -> functions.Prox:
        return functions.prox(self.operator)
