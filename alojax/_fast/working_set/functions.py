"""The derivatives of the loss and the prox of the penalty, for the host.

Any model's are compiled. But to hand a small program to XLA's threads takes longer than a whole Newton step does in
NumPy, so a loss or a penalty may state a `closed_form`. Tests hold those against the compiled ones.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._fast.working_set.joint import JointDerivatives
from alojax._input.data import Data
from alojax._jax.backend import bound
from alojax._operator.basis import Basis, Identity, along
from alojax._operator.protocol import Operator
from alojax.losses._base import JointLoss, Loss
from alojax.regularizers._fusion import factor, unscaled

Prox = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Basis, np.ndarray]]

_ONE_BY_ONE, _WIDTH = 64, 32  # Up to so many problems a loop is quicker than compiling for this many side by side.


class Derivatives:
    """Of the weighted loss, at predictions of shape `(n, K)`."""

    def __init__(self, data: Data) -> None:
        rows = data.loss, data.y, data.weights, data.offset
        self.slopes, self.curvatures, self._both = (bound(f, *rows) for f in (_slopes, _curvatures, _of_folds))

    def coupling(self, _fitted: np.ndarray) -> None:
        """A sum over rows has none."""

    def of_folds(self, fitted: np.ndarray, dropped: np.ndarray, width: int) -> tuple[np.ndarray, Callable[[], Any]]:
        """For up to `width` folds on a last axis, each without its `dropped` rows: the slopes, and a function that
        gives the curvatures and the coupling.
        """
        both = self._both(filled(fitted, width), filled(dropped, width))
        slopes, curvatures = (x[..., : fitted.shape[-1]] for x in both)
        return slopes, lambda: (curvatures, None)


class _ClosedDerivatives(Derivatives):
    def __init__(self, data: Data) -> None:
        self.loss, self.y, self.weights = data.loss, data.y.reshape(len(data.y), -1, 1), data.weights
        self.absent, self.weighted = np.flatnonzero(data.weights == 0), not np.isin(data.weights, (0, 1)).all()

    def slopes(self, fitted: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return self._weighted(self.loss.closed_form(fitted[..., None], self.y)[0])[..., 0]

    def curvatures(self, fitted: np.ndarray) -> np.ndarray:  # type: ignore[override]
        return self._weighted(self.loss.closed_form(fitted[..., None], self.y)[1]())[..., 0]

    def of_folds(self, fitted: np.ndarray, dropped: np.ndarray, width: int) -> tuple[np.ndarray, Callable[[], Any]]:
        del width
        slopes, curvatures = self.loss.closed_form(fitted, self.y)
        return self._weighted(slopes, dropped), lambda: (self._weighted(curvatures(), dropped), None)

    def _weighted(self, x: np.ndarray, dropped: np.ndarray | None = None) -> np.ndarray:
        """A row without weight gives zero even where its loss overflows."""
        if self.weighted:
            x *= along(self.weights, x)
        x[self.absent] = 0
        if dropped is not None:
            folds, rows = np.divmod(np.flatnonzero(dropped.T), len(dropped))
            x[rows, ..., folds] = 0
        return x


def has_closed_form(function: Loss | Operator) -> bool:
    """Only the class's own counts. A subclass may have changed the function that its parent's form is for."""
    return "closed_form" in vars(type(function))


def derivatives(data: Data) -> Derivatives | JointDerivatives:
    """For data in NumPy."""
    if isinstance(data.loss, JointLoss):
        return JointDerivatives(data)
    return _ClosedDerivatives(data) if has_closed_form(data.loss) else Derivatives(data)


def prox(operator: Operator) -> Prox:
    """`prox_and_spectrum` of an operator."""
    if not has_closed_form(unscaled(operator)):
        return bound(prox_and_spectrum, operator)
    penalty, multiple = jax.tree.map(np.asarray, unscaled(operator)), float(factor(operator))
    return lambda z, t: penalty.closed_form(z, t * multiple)


def prox_of_folds(operator: Operator, t: np.ndarray, width: int) -> Callable[[np.ndarray], list[np.ndarray]]:
    """For a separable operator and up to `width` columns of flat arguments: the prox, and its derivative."""
    if has_closed_form(unscaled(operator)):
        closed, steps = prox(operator), t.reshape(-1, 1)
        return lambda z: [x.reshape(z.shape) for x in closed(z, np.broadcast_to(steps, z.shape))[::2]]
    derived = bound(_prox_of_folds, operator, t)
    return lambda z: [x[:, : z.shape[1]] for x in derived(filled(z, width))]


def prox_of_many(operator: Operator, on_host: bool) -> Callable[[Any, Any], Any]:
    """The prox alone, of z and t with any number of problems on a last axis."""
    if not on_host:
        return functools.partial(_prox_of_many, operator)
    single, closed = prox(operator), has_closed_form(unscaled(operator))
    together = functools.cache(lambda: bound(_prox_of_many, operator))

    def call(z: np.ndarray, t: np.ndarray) -> np.ndarray:
        if closed and operator.separable:
            return single(z, t)[0].reshape(z.shape)
        if z.shape[-1] > _ONE_BY_ONE:
            return _in_widths(together(), z, t)
        return np.stack([single(z[..., k], t[..., k])[0].reshape(z.shape[:-1]) for k in range(z.shape[-1])], -1)

    return call


def slopes_of_many(data: Data, on_host: bool) -> Callable[[Any, Any], Any]:
    """The slopes alone, of predictions `(n, K, folds)` and their dropped rows."""
    if not on_host:
        return lambda u, dropped: _of_folds(data.loss, data.y, data.weights, data.offset, u, dropped)[0]
    found = derivatives(data)

    def call(u: np.ndarray, dropped: np.ndarray) -> np.ndarray:
        if type(found) is not Derivatives:
            return found.of_folds(u, dropped, u.shape[-1])[0]
        if u.shape[-1] > _ONE_BY_ONE:
            return _in_widths(lambda u, dropped: found.of_folds(u, dropped, _WIDTH)[0], u, dropped)
        return np.where(dropped[:, None], 0, np.stack([found.slopes(u[..., k]) for k in range(u.shape[-1])], -1))

    return call


def _in_widths(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    count = arrays[0].shape[-1]
    parts = [function(*(filled(x[..., k : k + _WIDTH], _WIDTH) for x in arrays)) for k in range(0, count, _WIDTH)]
    return np.concatenate(parts, -1)[..., :count]


def _prox_of_many(operator: Operator, z: Array, t: Array) -> Array:
    return jax.vmap(operator.prox, -1, -1)(z, t)


def _prox_of_folds(operator: Operator, t: Array, z: Array) -> list[Array]:
    return jax.vmap(lambda z: [x.ravel() for x in prox_and_spectrum(operator, z.reshape(t.shape), t)[::2]], 1, 1)(z)


def filled(x: np.ndarray, width: int) -> np.ndarray:
    """With the last fold repeated up to the width, so that one program serves any number."""
    return x if x.shape[-1] == width else x.take(np.arange(width), -1, mode="clip")


def prox_and_spectrum(operator: Operator, z: Array, t: Array) -> tuple[Array, Basis, Array]:
    image, diagonal = operator.image(z, t, z)
    if diagonal is None:
        return image, *operator.spectrum(z, t)
    return image, Identity(), jnp.clip(diagonal.ravel(), 0, 1)


def _slopes(loss: Loss, y: Array, weights: Array, like: Array, u: Array) -> Array:
    return loss.slopes(u.reshape(like.shape), y, weights).reshape(u.shape)


def _curvatures(loss: Loss, y: Array, weights: Array, like: Array, u: Array) -> Array:
    return loss.curvatures(u.reshape(like.shape), y, weights).reshape(u.shape + u.shape[1:] * loss.coupled)


def _of_folds(loss: Loss, y: Array, weights: Array, like: Array, fitted: Array, dropped: Array) -> tuple[Array, ...]:
    def one(u: Array, dropped: Array) -> tuple[Array, ...]:
        return tuple(f(loss, y, jnp.where(dropped, 0, weights), like, u) for f in (_slopes, _curvatures))

    return jax.vmap(one, -1, -1)(fitted, dropped)
