"""The padded sizes at which a face is factored, since shapes are static under `jit` and a face's size is not.

A program holds one size for the primal side, and on a wide problem one for the dual side. The free directions come
first, so the few operations of cubic cost can take a leading part, and only those are compiled for several sizes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.backend import platform
from alojax._jax.control import largest_of_a_batch

# A smaller part is compiled while an operation takes more work than this. Below it, compiling takes longer than the
# part would save on a whole path. An accelerator does a thousand times as much in that time.
_WORK, _ACCELERATED = 1e8, 1e3
_FEW = 8


class Size(NamedTuple):
    dual: bool
    kept: int
    constraints: int
    independent: bool = False  # Whether the pinned rows are known to be linearly independent.


class Kinks(NamedTuple):
    """What can be pinned."""

    columns: bool
    loss: bool
    rows: int  # Of penalty terms


def plan(rows: int, columns: int, kinks: Kinks, framework: str, limit: int) -> list[Size]:
    """The sizes for a matrix of this shape, the cheaper first; none keeps more than `limit` directions."""
    dual = (framework == "dual" or (framework == "auto" and columns > rows)) and rows <= limit
    sizes = [Size(True, rows, min(columns, rows + _FEW))] * dual
    if framework == "dual" or (dual and not kinks.columns):
        return sizes
    kept = min(columns if framework == "primal" else min(rows, columns), limit)
    return [Size(False, kept, min(rows, kinks.rows + kinks.loss * (2 * kept + 4 * _FEW))), *sizes]


def parts(size: int, other: int) -> list[int]:
    """The leading parts of `size`, rising, for an operation whose work is `other` times the square of its part."""
    sizes, work = [size], _WORK * (1 if platform() == "cpu" else _ACCELERATED)
    while sizes[0] ** 2 * other > work and sizes[0] > 4 * _FEW:
        sizes.insert(0, -(-sizes[0] // (2 * _FEW)) * _FEW)
    return sizes


def on_least_part(sizes: list[int], needed: Array, function: Callable[[int], Any]) -> Any:
    """`function` of the least of the rising `sizes` that holds so many."""
    if len(sizes) == 1:
        return function(sizes[0])
    index = sum((needed > size).astype(jnp.int32) for size in sizes[:-1])
    branches = [functools.partial(function, size) for size in sizes]
    least = functools.partial(jax.lax.switch, largest_of_a_batch(index), branches)
    # Parts that were sized for a CPU are no use in a program that is exported from there to an accelerator.
    return jax.lax.platform_dependent(cpu=least, default=branches[-1]) if platform() == "cpu" else least()
