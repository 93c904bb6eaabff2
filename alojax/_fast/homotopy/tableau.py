"""A symmetric matrix G swept on a set A: the tableau T, with blocks −G_AA⁻¹, G_AA⁻¹G_AI and the Schur complement.

An index j enters or leaves A by a pivot, T ← T − uuᵀ/d, where d = Tⱼⱼ and u is row j with d ∓ 1 in its own place. That
is right but for Tⱼⱼ, which it leaves too large by 2 while j is in A. A right-hand side follows as a ← a − u·aⱼ/d.
Pivots are kept pending and applied a block at a time, so that the work is in matrix products.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.backend import one_kernel
from alojax._jax.strides import STRIDE, at, combined, largest, put, window, written
from alojax._jax.tolerances import tolerances
from alojax.core._linear.matrix import flipped

# Rounding builds up over hundreds of pivots, and no Newton step removes it. It may reach this multiple of `tol`.
DRIFT = 30
_PANEL_ENTRIES = 2**20  # A product is subtracted a panel at a time, while that is in the cache.


def block_length(size: int) -> int:
    """A longer block spreads a pass over the tableau on more pivots, and makes each pivot's row dearer."""
    return STRIDE * max(round(size**0.5 / 3), 2)


class Pending(NamedTuple):
    """The first `used` rows of `u` are pivots not yet applied. `inverse` holds their 1/d, and then zeros."""

    u: Array
    inverse: Array
    used: Array

    @staticmethod
    def none(capacity: int, width: int, dtype: Any) -> "Pending":
        capacity += -capacity % STRIDE
        return Pending(jnp.zeros((capacity, width), dtype), jnp.zeros(capacity, dtype), jnp.zeros((), jnp.int32))

    @property
    def room(self) -> Array:
        return self.used < self.inverse.size

    def with_pivot(self, u: Array, inverse: Array) -> "Pending":
        return Pending(put(self.u, self.used, u), put(self.inverse, self.used, inverse), self.used + 1)

    def row(self, tableau: Array, j: Array) -> Array:
        """Row j after these pivots."""

        def factors(start: Array) -> Array:
            return -window(self.u, (STRIDE, 1), start, j)[:, 0] * window(self.inverse, (STRIDE,), start)

        return combined(at(tableau, j), factors, self.u, self.used)

    def applied(self, tableau: Array) -> Array:
        """The tableau after these pivots. It may have further columns, which are right-hand sides."""
        size, width = tableau.shape
        count = -(-tableau.size // _PANEL_ENTRIES)
        height = -(-size // count)
        left = flipped(self.u[:, :size] * self.inverse[:, None])

        def panel(index: Array, tableau: Array) -> Array:
            top = jnp.minimum(index * height, size - height)
            # The last panel overlaps the one before.
            factors = jnp.where(
                (top + jnp.arange(height) >= index * height)[:, None], window(left, (height, len(self.u)), top, 0), 0
            )
            return written(tableau, window(tableau, (height, width), top, 0) - factors @ self.u, top, jnp.int32(0))

        return jax.lax.fori_loop(jnp.int32(0), jnp.where(self.used > 0, count, 0).astype(jnp.int32), panel, tableau)


def pivot_vector(row: Array, j: Array, d: Array, leaves: Array) -> Array:
    """The u of a pivot, from its row and whether it leaves A."""
    return jnp.where(jnp.arange(row.size) == j, d + jnp.where(leaves, 1, -1), row)


def entered(tableau: Array, active: Array, due: Array, length: int) -> tuple[Array, Array, Pending]:
    """A block of pivots that bring the indices where `due` is positive into A, and what then is active and due.

    A column that depends on those in A stays out.
    """

    def block(tableau: Array, active: Array, due: Array) -> tuple[Array, Array, Pending]:
        def pivot(state: tuple[Array, Array, Pending]) -> tuple[Array, Array, Pending]:
            active, due, pending = state
            j = largest(due)
            row = pending.row(tableau, j)
            moves = (d := at(row, j)) > tolerances(row.dtype).optimality
            pending = pending.with_pivot(pivot_vector(row, j, d, jnp.array(False)), jnp.where(moves, 1 / d, 0))
            return put(active, j, moves), put(due, j, jnp.zeros((), due.dtype)), pending

        start = active, due, Pending.none(length, tableau.shape[1], tableau.dtype)
        return jax.lax.while_loop(lambda state: state[2].room & (at(state[1], largest(state[1])) > 0), pivot, start)

    return one_kernel(block)(tableau, active, due)
