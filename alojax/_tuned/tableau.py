"""A symmetric matrix G swept on a set A: the tableau T, with blocks −G_AA⁻¹, G_AA⁻¹G_AI and the Schur complement.

An index j enters or leaves A by a pivot, T ← T − uuᵀ/d, where d = Tⱼⱼ and u is row j with d ∓ 1 in its own place. That
is right but for Tⱼⱼ, which it misses by ±2. A right-hand side follows as a ← a − u·aⱼ/d. Pivots are kept pending and
applied a block at a time, so that the work is in matrix products.
"""

import jax
import jax.numpy as jnp
from jax import Array

from alojax._linear.matrix import flipped

# Rounding builds up over hundreds of pivots, and no Newton step removes it. It may reach this multiple of `tol`.
DRIFT = 30


def block_length(size: int) -> int:
    """A longer block spreads a pass over the tableau on more pivots, and makes each pivot's row dearer."""
    return 32 if size < 600 else 64 if size < 1200 else 128


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice, without the handling of bounds that indexing adds to each step of a tight loop."""
    return jax.lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """The counterpart of `at`."""
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def largest(values: Array) -> tuple[Array, Array]:
    """The maximum and its first index. Two plain reductions vectorize, where `argmax` does not."""
    top = jnp.max(values)
    places = jnp.where(values == top, jnp.arange(values.size, dtype=values.dtype), values.size)
    return top, jnp.min(places).astype(jnp.int32)


def pivot_row(tableau: Array, pending: Array, inverses: Array, j: Array) -> Array:
    """Row j after the pending pivots, with their u as the rows of `pending` and their 1/d in `inverses`."""
    return at(tableau, j) - (at(pending, j, 1) * inverses) @ pending


def pivot_vector(row: Array, here: Array, d: Array, leaves: Array) -> Array:
    """The u of a pivot, from its row, the mask of its own place, and whether it leaves A."""
    return jnp.where(here, d + jnp.where(leaves, 1, -1), row)


def flushed(tableau: Array, pending: Array, inverses: Array) -> Array:
    """The tableau after the pending pivots."""
    return tableau - flipped(pending * inverses[:, None]) @ pending
