"""Rows in packs of one size, with no group split, so that a pack's leave-out steps come from one solve."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.pytree import pytree

_PACK_ENTRIES = 2**21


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
