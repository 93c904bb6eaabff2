"""Weighted means and standard deviations of columns, on the host in float64 where the input allows it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from alojax._input.sparse import Sparse
from alojax._jax.backend import compiled
from alojax._jax.control import concrete, namespace
from alojax._jax.kernels import sums
from alojax._jax.sharding import call_automatically, on_host
from alojax._jax.tolerances import tolerances

# Values this close differ by the rounding of whatever computed them. It is float64's in every dtype, so that float32
# input gives the result of float64 on the same numbers.
_CONSTANT = 4 * tolerances(np.float64).rounding
_CACHED_ENTRIES = 2**16  # On the host, blocks of this size spare every pass a copy of X.


def fixed(array: Any) -> Any:
    """`stop_gradient` that leaves a host array on the host."""
    return array if concrete(array) else jax.lax.stop_gradient(array)


def moments(X: Any, weights: Any) -> tuple[Any, Any]:
    """The mean and the standard deviation of each column. The latter is exactly 0 for a constant column."""
    if on_host(X, weights):
        return _moments(np, X if isinstance(X, Sparse) else np.asarray(X), np.asarray(weights, float))
    return call_automatically(_compiled_moments, X, weights)


def rough_moments(X: Any, weights: Any) -> tuple[Any, Any]:
    """`moments` that only place an origin, and have no derivative. On a device a dense X takes one pass."""
    if on_host(X, weights) or isinstance(X, Sparse):
        return jax.tree.map(fixed, moments(X, weights))
    return call_automatically(_in_one_pass, X, weights)


@compiled
def _in_one_pass(X: Any, weights: Any) -> tuple[Any, Any]:
    """Differences from one of the rows keep their digits. The mean size of those shows a constant in any units."""
    X, weights = jax.lax.stop_gradient((X, weights))
    first = jnp.sum((jnp.arange(len(X)) == jnp.argmax(weights))[:, None] * X, axis=0)  # X may be sharded.
    apart, shares = X - first, (weights / weights.sum())[:, None]
    shift, distance, square = sums(shares * apart, shares * abs(apart), shares * apart**2, axis=0)
    deviation = jnp.sqrt(jnp.maximum(square - shift**2, 0))
    deviation = jnp.where(deviation > 0, deviation, distance)
    return first + shift, jnp.where(distance > _CONSTANT * abs(first), deviation, 0)


def median(values: Any, counted: Any) -> Any:
    """One of the middle values among those counted, or 1 if there are none."""
    xp = namespace(values, counted)
    counted = xp.broadcast_to(counted, values.shape)
    return xp.where(counted.any(), xp.sort(xp.where(counted, values, xp.inf).ravel())[counted.sum() // 2], 1)


def _moments(xp: Any, X: Any, weights: Any) -> tuple[Any, Any]:
    share, p = weights / weights.sum(), X.shape[1]
    if isinstance(X, Sparse):
        total = functools.partial(xp.bincount, X.columns, **{"minlength" if xp is np else "length": p})
        held = share[X.rows]
        zeros = 1 - total(held)  # The share of the zeros. In a full column it is rounding, which a huge mean magnifies.
        zeros = zeros - fixed(xp.where((total(xp.sign(held)) == xp.sum(share > 0)) | (zeros < 0), zeros, 0))

    def average(function: Callable[[Any], Any], centre: Any, unit: Any = None) -> Any:
        def term(values: Any, index: Any) -> Any:
            return function(values - centre[index] if unit is None else (values - centre[index]) / unit[index])

        if isinstance(X, Sparse):
            return total(held * term(X.values, X.columns)) + zeros * term(0, ...)
        step = max(_CACHED_ENTRIES // p, 1) if xp is np else len(X)
        blocks = (slice(start, start + step) for start in range(0, len(X), step))
        return sum(xp.einsum("i,ij->j", share[rows], term(X[rows], ...)) for rows in blocks)

    # The second pass removes the rounding of the first, and the third finds a unit in which no square overflows.
    mean = average(lambda x: x, xp.zeros(p, share.dtype))
    mean = mean + average(lambda x: x, mean)
    unit = fixed(average(xp.abs, mean))
    unit = xp.where(unit > 0, unit, 1)
    variance = average(xp.square, mean, unit)
    deviation = unit * xp.sqrt(xp.where(variance > 0, variance, 1))
    return mean, xp.where((variance > 0) & (deviation > _CONSTANT * xp.abs(mean)), deviation, 0)


@compiled
def _compiled_moments(X: Any, weights: Any) -> tuple[Any, Any]:
    return _moments(jnp, X, weights)
