"""Rows in packs of one size, with no group split, so that a pack's leave-out steps come from one solve."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.memory import require_matrix
from alojax._jax.pytree import pytree
from alojax._problem.problem import Data

_PACK_ENTRIES = 2**21
_WHOLE_PACK, _SMOOTH_PACK = 1024, 64  # Whole steps factor the face for each pack; smooth ones share a factorization.


@pytree
class Packs:
    """`rows` and `groups` have shape `(packs, size)`. An empty place has a row past the end and a negative group."""

    rows: Array
    groups: Array

    @property
    def together(self) -> Array:
        """For one pack, whether two places leave together."""
        return self.groups[:, None] == self.groups

    def safe_rows(self, n: int) -> Array:
        """`rows`, with some row in each empty place."""
        return jnp.minimum(self.rows, n - 1)

    def spread(self, values: Array, fill: Array) -> Array:
        """Values by place, written over `fill` by row."""
        return fill.at[self.rows.ravel()].set(values.ravel(), mode="drop")

    def members(self, place: Array, n: int) -> Array:
        """For one pack, the rows that leave with this place."""
        return jnp.zeros(n, bool).at[self.rows].set(self.groups == self.groups[place], mode="drop")


def packs_for(data: Data, groups: np.ndarray | None, diagnosing: bool = False) -> Packs:
    """For these groups, or else for single rows. All outputs of a row leave together."""
    count, p = math.prod(data.outputs), math.prod(data.shape)
    index, rows = np.repeat(np.arange(data.X.shape[0]) if groups is None else groups, count), data.offset.size
    whole = data.loss.kinked or diagnosing
    width, largest = rows + p if whole else p, int(np.bincount(index).max())
    if groups is not None:
        require_matrix(largest, width + largest, "The step of the largest group", "Use smaller groups, or loo_path.")
    return pack(index, rows, width, _WHOLE_PACK if whole else _SMOOTH_PACK)


def pack(groups: np.ndarray, n: int, width: int, most: int) -> Packs:
    """Pack rows by their group index, up to `most` unless a group is larger. A step takes `width` numbers."""
    counts = np.bincount(groups)
    size = int(np.clip(_PACK_ENTRIES // width, 1, min(most, len(groups))))
    size = max(-(-len(groups) // -(-len(groups) // size)), int(counts.max()))
    order, places, used = np.argsort(groups, kind="stable"), [], 0
    for count in counts.tolist():
        if used % size + count > size:
            used += -used % size
        places.append(used)
        used += count
    where = np.repeat(np.array(places) - (np.cumsum(counts) - counts), counts) + np.arange(len(groups))
    total = used + -used % size
    rows, labels = np.full(total, n, np.int32), -1 - np.arange(total, dtype=np.int32)
    rows[where], labels[where] = order, groups[order]
    return Packs(rows.reshape(-1, size), labels.reshape(-1, size))  # type: ignore[arg-type]
