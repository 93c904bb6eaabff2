"""Rows in packs of one size, with no group split, so that a pack's leave-out steps come from one solve."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.memory import require_matrix
from alojax._jax.pytree import pytree

_PACK_ENTRIES = 2**21
_WHOLE_PACK, _SMOOTH_PACK = 1024, 64  # The most places. Smooth steps share one factorization among all packs.


@pytree
class Packs:
    """Each field has shape `(packs, size)`. An empty place has a row past the end and a negative group.

    A place whose row is not predicted has a case past the end.
    """

    rows: Array
    groups: Array
    cases: Array

    @property
    def together(self) -> Array:
        """For one pack, whether two places leave together."""
        return self.groups[:, None] == self.groups

    def safe_rows(self, n: int) -> Array:
        """`rows`, with some row in each empty place."""
        return jnp.minimum(self.rows, n - 1)

    def members(self, place: Array, n: int) -> Array:
        """For one pack, the rows that leave with this place."""
        return jnp.zeros(n, bool).at[self.rows].max(self.groups == self.groups[place], mode="drop")


def packs_for(data: Data, folds: Folds | None, diagnosing: bool = False, stepped: np.ndarray | None = None) -> Packs:
    """For those of the folds that are `stepped`, or else for single rows. All outputs of a row leave together."""
    count, p, rows = math.prod(data.outputs), math.prod(data.shape), data.offset.size
    folds = Folds.of_rows(data.X.shape[0], data.X.shape[0]) if folds is None else folds
    whole, chosen = data.loss.kinked or diagnosing, np.ones(folds.count, bool) if stepped is None else stepped
    sizes, width = np.diff(folds.starts)[:-1], rows + p if whole else p
    largest = count * int(sizes[chosen].max())
    if not folds.single:
        require_matrix(largest, width + largest, "The step of the largest group", "Use smaller groups, or loo_path.")
    kept, outputs = np.repeat(chosen, sizes), np.arange(count)
    # Each pack of whole steps factors the face, which should take about as long as the solve among its own places.
    balanced = int(np.clip(2 * (max(rows, p) * min(rows, p) ** 2) ** (1 / 3), _SMOOTH_PACK, _WHOLE_PACK))
    where, shape = _places(count * sizes[chosen], width, balanced if whole else _SMOOTH_PACK)
    total = math.prod(shape)
    packs = np.stack([np.full(total, rows), -1 - np.arange(total), np.full(total, folds.case_folds.size * count)])
    packs[0, where] = (count * folds.rows[kept, None] + outputs).ravel()
    packs[1, where] = np.repeat(np.flatnonzero(chosen), count * sizes[chosen])
    packs[2, where] = (count * folds.cases_of_rows()[kept, None] + outputs).ravel()
    return Packs(*packs.astype(np.int32).reshape(3, *shape))


def _places(counts: np.ndarray, width: int, most: int) -> tuple[np.ndarray, tuple[int, int]]:
    """Where the members of groups of these sizes go, and the shape of the packs. A step takes `width` numbers.

    A pack has up to `most` places, unless a group is larger.
    """
    members = int(counts.sum())
    size = int(np.clip(_PACK_ENTRIES // width, 1, min(most, members)))
    size = max(-(-members // -(-members // size)), int(counts.max()))
    places, used = [], 0
    for count in counts.tolist():
        if used % size + count > size:
            used += -used % size
        places.append(used)
        used += count
    return np.repeat(np.array(places) - (np.cumsum(counts) - counts), counts) + np.arange(members), (
        -(-used // size),
        size,
    )
