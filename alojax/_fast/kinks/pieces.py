"""The kinks and slopes of a piecewise-linear loss: stated by a built-in one, and found for a user's own."""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from alojax._input.data import Data
from alojax._jax.backend import compiled
from alojax._jax.control import Values, namespace, remembered, unless_traced
from alojax._jax.tolerances import tolerances
from alojax._operator.numeric_prox import derivative
from alojax.losses._base import Loss
from alojax.losses._custom import TracedLoss
from alojax.losses._kinked import EpsilonInsensitive, Hinge, Quantile

_MOST_KINKS = 6  # Each is another copy of X. A loss with a curved part never ends the search.
_FAR = 1e6  # In sizes of y. Beyond it a loss is taken to go on straight.


class Pieces(NamedTuple):
    """For each row, its K kinks from left to right, `(K, n)`, and the slopes around them, `(K + 1, n)`."""

    kinks: Values
    slopes: Values


class _Line(NamedTuple):
    """A tangent of each row's loss."""

    point: np.ndarray
    value: np.ndarray
    slope: np.ndarray

    def at(self, u: np.ndarray) -> np.ndarray:
        return self.value + self.slope * (u - self.point)


def piecewise_linear(data: Data) -> bool:
    """Whether `pieces` knows the loss. The number of kinks is a shape, so a user's is searched only on the host."""
    if isinstance(data.loss, Hinge | Quantile | EpsilonInsensitive):
        return True
    own = isinstance(data.loss, TracedLoss) and data.loss.kinked and data.loss.differentiable
    return own and _searched(data) is not None


def pieces(data: Data) -> Pieces:
    """Of a loss that is `piecewise_linear`, without the weights."""
    loss, xp = data.loss, namespace(data.loss, data.y)
    y, ones = xp.asarray(data.y), xp.ones(data.weights.shape, data.weights.dtype)
    if isinstance(loss, Hinge):
        above = ones * (y <= 0)
        return Pieces((1 - 2 * above)[None], xp.stack([above - 1, above]))
    if isinstance(loss, Quantile):
        return Pieces(y[None], xp.stack([0 * ones, ones]) - xp.asarray(loss.tau))
    if isinstance(loss, EpsilonInsensitive):
        epsilon = xp.asarray(loss.epsilon)
        return Pieces(xp.stack([y - epsilon, y + epsilon]), xp.stack([-ones, 0 * ones, ones]))
    found = _searched(data)
    assert found is not None
    return found


@remembered
@unless_traced
def _searched(data: Data) -> Pieces | None:
    """Add the tangent where two neighbouring ones cross, until the loss passes through every crossing.

    A convex function that meets two tangents at their crossing equals them in between, so that is a proof.
    """
    size = float(np.abs(np.asarray(data.y)).max()) or 1.0
    rounding = tolerances(data.weights.dtype).rounding

    def tangent(u: np.ndarray) -> _Line:
        return _Line(u, *map(np.asarray, _value_and_slope(data.loss, u, data.y)))

    far = np.full(data.weights.shape, _FAR * size)
    lines = [tangent(-far), tangent(far)]
    with np.errstate(all="ignore"):
        for _ in range(2 * _MOST_KINKS):
            kinks = _crossings(lines)
            # Each line is taken anew from near its kinks, since the value far away has lost their last digits.
            ends = [kinks[0] - 2 * size, *kinks, kinks[-1] + 2 * size]
            nearer = [tangent((left + right) / 2) for left, right in itertools.pairwise(ends)]
            lines = [_Line(*np.where(new.slope == old.slope, new, old)) for new, old in zip(nearer, lines, strict=True)]
            kinks = _crossings(lines)
            crossing, slopes = [tangent(kink) for kink in kinks], np.stack([line.slope for line in lines])
            noise = rounding * np.max([np.abs(line.value) + np.abs(line.slope * line.point) for line in lines], axis=0)
            missed = np.stack([new.value - old.at(new.point) for new, old in zip(crossing, lines, strict=False)])
            if (np.abs(missed) <= noise).all():
                return (
                    Pieces(kinks, slopes) if (np.diff(slopes, axis=0) >= 0).all() and np.ptp(slopes, 0).any() else None
                )
            if len(kinks) == _MOST_KINKS:
                break
            added = np.take_along_axis(np.array(crossing), missed.argmax(0)[None, None], 0)
            table = np.concatenate([np.array(lines), added])
            lines = [_Line(*line) for line in np.take_along_axis(table, table[:, 2:].argsort(0), 0)]
    return None


def _crossings(lines: list[_Line]) -> np.ndarray:
    """Where each tangent meets the next. A row with fewer kinks than others has equal ones, which meet anywhere."""
    point, value, slope = np.moveaxis(np.array(lines), 1, 0)
    rise = slope[1:] - slope[:-1]
    ahead = (value[:-1] - value[1:] + slope[1:] * (point[1:] - point[:-1])) / rise
    return point[:-1] + np.where(rise != 0, ahead, 0)


@compiled
def _value_and_slope(loss: Loss, u: Array, y: Array) -> tuple[Array, Array]:
    value = functools.partial(loss, y=y)
    return jax.lax.stop_gradient((value(u), derivative(value)(u)))
