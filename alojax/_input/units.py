"""The units in which a problem is solved, and the way back to the user's.

A solver's tolerances are relative to the size of its numbers, so a level far from zero costs as many digits as it
has. Levels are therefore taken out first, in the precision of the input, wherever the model stays the same:

    x′ = (x − origin) / scale,    β′ = scale · β,    u′ = u − shift,    y′ = y − shift.

The intercept absorbs the origin and the level of the offset. The shift needs a loss that sees only u − y.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from alojax._input.intercept import intercept_at
from alojax._input.moments import moments, rough_moments
from alojax._input.sparse import Sparse
from alojax._jax.control import namespace, readable
from alojax._jax.pytree import pytree
from alojax._jax.sharding import on_host
from alojax._jax.tolerances import tolerances

_FAR = 3  # Standard deviations. A sparse column whose mean is further from zero is nine tenths full.


@pytree
class Units:
    """A field is `None` if it changes nothing. The user's intercept is the solver's + Σ `levels` − ⟨origin, β⟩."""

    origin: Any
    scale: Any
    shift: Any
    levels: tuple[Any, ...]

    def into(self, coef: Any, intercept: Any) -> tuple[Any, Any]:
        """The user's coefficients, flat at each λ, and intercepts, as the solver takes them."""
        moved = self._moved(coef, intercept, -1, coef.dtype)[0]
        return coef if self.scale is None else (coef * self._scales(coef)).astype(coef.dtype), moved

    def out_of(self, coef: Any, intercept: Any, dtype: Any) -> tuple[Any, Any, Any]:
        """The solver's in the user's units and `dtype`, and the remainder of the intercept."""
        coef = (coef if self.scale is None else coef / self._scales(coef)).astype(dtype, copy=False)
        # The intercept is that of the rounded coefficients, so their rounding is not multiplied by the origin.
        return coef, *self._moved(coef, intercept, 1, dtype)

    def _scales(self, coef: Any) -> Any:
        return namespace(coef, self).repeat(self.scale, coef.shape[1] // self.scale.size)

    def _moved(self, coef: Any, intercept: Any, sign: int, dtype: Any) -> tuple[Any, Any]:
        point, coef = (np.zeros(0, dtype), coef[:, :0]) if self.origin is None else (-sign * self.origin, coef)
        levels = (namespace(level).broadcast_to(sign * level, intercept.shape).ravel() for level in self.levels)
        value, remainder = intercept_at(point, by_output(coef, intercept), [intercept.ravel(), *levels], dtype)
        return value.reshape(intercept.shape), remainder.reshape(*intercept.shape, 2)


def by_output(coef: Any, intercept: Any) -> Any:
    """Coefficients that are flat at each λ, as a row for each λ and output."""
    count = intercept.size // len(coef)
    return (
        coef.reshape(len(coef), coef.shape[1] // count, count)
        .swapaxes(1, 2)
        .reshape(intercept.size, coef.shape[1] // count)
    )


def centred(X: Any, weights: Any, keep_constants: bool = True) -> tuple[Any, Any]:
    """X less the mean of each column that lies far from zero, and that origin or `None`. A sparse X stays sparse.

    Without `keep_constants`, a column that varies only by rounding becomes zero.
    """
    if on_host(X):  # Any origin near the data serves, so traced weights need not cost the precision of the host.
        weights = np.asarray(weights) if readable(weights) else np.ones(X.shape[0])
    mean, deviation = rough_moments(X, weights)
    xp = namespace(mean)
    mean, deviation = xp.asarray(mean), xp.asarray(deviation)
    far = xp.abs(mean) > _FAR * deviation
    if readable(far) and not far.any():
        return X, None
    origin, kept = xp.where(far, mean, 0), keep_constants | ~far | (deviation > 0)
    if isinstance(X, Sparse):
        X = X.filled(np.flatnonzero(far))
        return dataclasses.replace(X, values=(X.values - origin[X.columns]) * kept[X.columns]), origin
    X = (np.asarray(X) if on_host(X) else X) - origin
    X *= kept
    return X, origin


def standardized(X: Any, weights: Any) -> tuple[Any, Any]:
    """X with columns of unit weighted variance, and their scales. That of a constant column is 1."""
    deviation = moments(X, weights)[1]
    scale = (np if on_host(deviation) else jnp).where(deviation > 0, deviation, 1)
    if isinstance(X, Sparse):
        return dataclasses.replace(X, values=X.values / scale[X.columns]), scale
    return (np.asarray(X) if on_host(X, scale) else X) / scale, scale


def levelled(y: Any, offset: Any, weights: Any, intercept: bool, shifts: bool) -> tuple[Any, Any, Units]:
    """y and the offset near zero, as far as the intercept and a loss that `shifts` allow."""

    def split(values: Any) -> tuple[Any, Any]:
        rest, level = centred(values.reshape(len(values), -1), weights) if intercept else (values, None)
        if level is None:
            return values, np.zeros((), values.dtype)
        return rest.reshape(values.shape), level.reshape(values.shape[1:])

    offset, absorbed = split(offset)
    if not shifts:
        return y, offset, Units(None, None, None, (-absorbed,))
    # Each difference is of numbers near each other, and so nearly exact.
    y, first = split(y)
    y, second = split(y - offset)
    return y, np.zeros(y.shape), Units(None, None, offset + second + first, (-absorbed, first, second))


def unresolved(targets: list[Any], offset: Any, weights: Any) -> tuple[Any, Any]:
    """Whether a target of u is too large for float32 to resolve its variation, and the size of u that has followed it.

    The targets are arrays with a row for each row of X.
    """
    xp = np if on_host(targets, offset, weights) else jnp
    columns = xp.concatenate([xp.reshape(target, (len(offset), -1)) for target in targets], axis=1)
    size, deviation = moments(xp.abs(columns), weights)[0], moments(columns - offset[:, None], weights)[1]
    coarse = (deviation > 0) & (deviation < tolerances(np.float32).stiff * size)
    return coarse.any(), xp.where(coarse, size / 2, np.inf).min()
