"""Steps for the tight loops of `one_kernel`: indexing without checks, and passes whose length is known only there."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

STRIDE = 8  # Rows that one pass takes in.
_SLICES = 25


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """The counterpart of `at`."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def window(array: Array, shape: tuple[int, ...], *corner: Array | int) -> Array:
    """The part of this shape from `corner` on."""
    return jax.lax.dynamic_slice(array, [jnp.int32(index) for index in corner], shape, allow_negative_indices=False)


def written(array: Array, part: Array, *corner: Array) -> Array:
    """The counterpart of `window`."""
    return jax.lax.dynamic_update_slice(array, part, corner, allow_negative_indices=False)


def over_strides(step: Callable[[Array, Array], Array], state: Array, used: Array, stride: int = STRIDE) -> Array:
    """`step(start, state)` for each start in range(0, used, stride)."""
    count = jax.lax.div(jnp.int32(used) + (stride - 1), jnp.int32(stride))  # XLA can miscount a loop of longer steps.
    return jax.lax.fori_loop(jnp.int32(0), count, lambda index, state: step(index * stride, state), state)


def combined(base: Array, factors: Callable[[Array], Array], rows: Array, used: Array) -> Array:
    """`base` plus multiples of the first `used` rows. `factors(start)` gives those of one stride."""

    def take_in(start: Array, total: Array) -> Array:
        some_factors, some_rows = factors(start), window(rows, (STRIDE, base.size), start, 0)
        return sum((some_factors[k] * some_rows[k] for k in range(STRIDE)), total)

    return over_strides(take_in, base, used)


def product(base: Array, factors: Array, rows: Array, used: Array) -> Array:
    """`combined`, for a vector of factors that is zero beyond `used`."""
    return combined(base, lambda start: window(factors, (STRIDE,), start), rows, used)


def inner(left: Array, right: Array, used: Array) -> Array:
    """The inner product of two vectors, one of which is zero beyond its first `used` entries."""

    def take_in(start: Array, total: Array) -> Array:
        return total + window(left, (STRIDE,), start) * window(right, (STRIDE,), start)

    return over_strides(take_in, jnp.zeros(STRIDE, left.dtype), used).sum()


def largest(values: Array) -> Array:
    """The index of the maximum if that is positive, but for ties in the last bits, which carry the index.

    Maxima of slices vectorize, where `argmax` and `max` do not.
    """
    size, width = values.size, min(values.size, max(-(-values.size // _SLICES), STRIDE))
    integer, low = jnp.dtype(f"int{8 * values.dtype.itemsize}"), 2 ** (size - 1).bit_length() - 1
    keys = (jax.lax.bitcast_convert_type(values, integer) | low) - jnp.arange(size, dtype=integer)
    starts = (min(start, size - width) for start in range(0, size, width))
    top = functools.reduce(jnp.maximum, (jax.lax.slice(keys, [start], [start + width]) for start in starts)).max()
    return (low - (top & low)).astype(jnp.int32)
