"""The derivatives of the loss and the prox of the penalty, for the host.

Any model's are compiled. But to hand a small program to XLA's threads takes longer than a whole Newton step does in
NumPy, so the commonest models have closed forms. Tests hold those against the compiled ones.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import bound
from alojax._operator.basis import Basis, Identity, Reflections, along
from alojax._operator.protocol import Operator
from alojax._problem.fusion import factor, unscaled
from alojax._problem.problem import Data
from alojax._tolerances import tolerances
from alojax.losses._base import Loss
from alojax.losses._smooth import Logistic, Squared
from alojax.losses._vector import Multinomial
from alojax.regularizers._elastic_net import L1, ElasticNet, Ridge
from alojax.regularizers._group import GroupLasso

Prox = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Basis, np.ndarray]]


class Derivatives:
    """Of the weighted loss, at predictions of shape `(n, K)`."""

    def __init__(self, data: Data) -> None:
        rows = data.loss, data.y, data.weights, data.offset
        self.slopes, self.curvatures, self._both = (bound(f, *rows) for f in (_slopes, _curvatures, _of_folds))

    def of_folds(self, fitted: np.ndarray, dropped: np.ndarray, width: int) -> list[np.ndarray]:
        """Both, for up to `width` folds on a last axis, each without its `dropped` rows."""
        return [x[..., : fitted.shape[-1]] for x in self._both(filled(fitted, width), filled(dropped, width))]


class _ClosedDerivatives(Derivatives):
    """`formula(u, y)` gives the slopes for u of shape `(n, K, folds)`, and a function that gives the curvatures."""

    def __init__(self, data: Data, formula: Callable[..., Any]) -> None:
        self.formula, self.y, self.weights = formula, data.y.reshape(len(data.y), -1, 1), data.weights[:, None]

    def slopes(self, fitted: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return self.weights * self.formula(fitted[..., None], self.y)[0][..., 0]

    def curvatures(self, fitted: np.ndarray) -> np.ndarray:  # type: ignore[override]
        found = self.formula(fitted[..., None], self.y)[1]()[..., 0]
        return along(self.weights, found) * found

    def of_folds(self, fitted: np.ndarray, dropped: np.ndarray, width: int) -> list[np.ndarray]:
        del width
        (slopes, curvatures), weights = self.formula(fitted, self.y), self.weights * ~dropped
        return [x * np.expand_dims(weights, tuple(range(1, x.ndim - 1))) for x in (slopes, curvatures())]


def _squared(u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, Any]:
    return u - y, lambda: np.ones_like(u)


def _logistic(u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, Any]:
    odds, y = np.exp(-np.abs(u)), np.maximum(y, 0)
    less = odds / (1 + odds)  # The smaller of the two probabilities, which has all its digits.
    return np.where(u > 0, (1 - y) - less, less - y), lambda: less * (1 - less)


def _multinomial(u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, Any]:
    shares, classes = np.exp(u - u.max(1, keepdims=True)), np.arange(u.shape[1])
    shares /= shares.sum(1, keepdims=True)
    top = shares > 0.5
    rest = np.where(top, (shares * ~top).sum(1, keepdims=True), 1 - shares)  # Near 1 that difference would cancel.

    def curvatures() -> np.ndarray:
        result = -shares[:, None] * shares[:, :, None]
        result[:, classes, classes] = shares * rest
        return result

    return np.where(y == classes[:, None], -rest, shares), curvatures


FORMULAS = {Squared: _squared, Logistic: _logistic, Multinomial: _multinomial}


def derivatives(data: Data) -> Derivatives:
    """For data in NumPy."""
    formula = FORMULAS.get(type(data.loss))
    return Derivatives(data) if formula is None else _ClosedDerivatives(data, formula)


def prox(operator: Operator, size: int) -> Prox:
    """`prox_and_spectrum` of an operator on so many coefficients."""
    penalty: Any = unscaled(operator)

    def for_each(entries: Any) -> np.ndarray:
        return np.repeat(np.asarray(entries), size // np.size(entries))

    if isinstance(penalty, GroupLasso):
        return functools.partial(
            _groups, for_each(penalty.labels), float(factor(operator)) * np.asarray(penalty.weights)
        )
    if not isinstance(penalty, L1 | Ridge | ElasticNet):
        return bound(prox_and_spectrum, operator)
    weights = float(factor(operator)) * for_each(1.0 if penalty.weights is None else penalty.weights)
    return functools.partial(_elastic_net, float(penalty.l1_ratio) * weights, (1 - float(penalty.l1_ratio)) * weights)


def _elastic_net(kinks: np.ndarray, bends: np.ndarray, z: np.ndarray, t: np.ndarray) -> tuple[Any, ...]:
    z, threshold, shrink = z.ravel(), t.ravel() * kinks, 1 / (1 + t.ravel() * bends)
    excess = z - np.minimum(np.maximum(z, -threshold), threshold)
    return shrink * excess, Identity(), shrink * ((excess != 0) | (threshold == 0))


def _groups(labels: np.ndarray, weights: np.ndarray, z: np.ndarray, t: np.ndarray) -> tuple[Any, ...]:
    """The reflection of a group turns its first coordinate that is not zero into the direction along it."""
    z, thresholds = z.ravel(), t * weights
    norms = np.sqrt(np.bincount(labels, z * z, weights.size))
    divisors = np.where(norms > 0, norms, 1)
    eigenvalues = np.where((norms > thresholds) | (thresholds == 0), 1 - thresholds / divisors, 0)[labels]
    image, leaders = eigenvalues * z + 0.0, np.full(weights.size, z.size)
    np.minimum.at(leaders, labels[moving := np.flatnonzero(image)], moving)
    mirror, leaders = (image != 0) * z / divisors[labels], leaders[leaders < z.size]
    mirror[leaders] += np.sign(mirror[leaders])
    lengths = np.sqrt(np.bincount(labels, mirror * mirror))
    eigenvalues[leaders], snap = 1, tolerances(float).snap
    eigenvalues = np.where(eigenvalues >= 1 - snap, 1, eigenvalues * (eigenvalues > snap))
    return image, Reflections(labels, mirror / np.where(lengths > 0, lengths, 1)[labels], weights.size), eigenvalues  # type: ignore[arg-type]


def filled(x: np.ndarray, width: int) -> np.ndarray:
    """With the last fold repeated up to the width, so that one program serves any number."""
    return x if x.shape[-1] == width else x.take(np.arange(width), -1, mode="clip")


def prox_and_spectrum(operator: Operator, z: Array, t: Array) -> tuple[Array, Basis, Array]:
    if not operator.separable:
        return operator.prox(z, t), *operator.spectrum(z, t)
    # One evaluation serves both, which counts where the prox is found by bisection.
    image, diagonal = jax.jvp(lambda x: operator.prox(x, t), (z,), (jnp.ones_like(z),))
    return image, Identity(), jnp.clip(diagonal.ravel(), 0, 1)


def _slopes(loss: Loss, y: Array, weights: Array, like: Array, u: Array) -> Array:
    return loss.slopes(u.reshape(like.shape), y, weights).reshape(u.shape)


def _curvatures(loss: Loss, y: Array, weights: Array, like: Array, u: Array) -> Array:
    return loss.curvatures(u.reshape(like.shape), y, weights).reshape(u.shape + u.shape[1:] * loss.coupled)


def _of_folds(loss: Loss, y: Array, weights: Array, like: Array, fitted: Array, dropped: Array) -> tuple[Array, ...]:
    def one(u: Array, dropped: Array) -> tuple[Array, ...]:
        return tuple(f(loss, y, jnp.where(dropped, 0, weights), like, u) for f in (_slopes, _curvatures))

    return jax.vmap(one, -1, -1)(fitted, dropped)
