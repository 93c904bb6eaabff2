"""The Hessian of a smooth loss on the active columns and those likely to follow, as a tableau swept on the former.

It gives the leverages at the point where it was built, and the quadratic model for steps from points nearby. The
columns sit in slots, scaled to a unit diagonal. All work is in tiles, so that its cost follows the slots in use and
one program serves every size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.backend import one_kernel
from alojax._linear.matrix import flipped
from alojax._routes.strides import STRIDE, at, largest, over_strides, product, put, window, written
from alojax._routes.tableau import Pending, exchanged, pivot_entry, pivot_vector
from alojax._tolerances import tolerances

_TILE = 64
_EXCHANGES = 8  # Blocks of pivots that one step may take.


class WorkingSet(NamedTuple):
    """Beyond `used` slots, `scales` are zero and the tableau holds what earlier sets left."""

    columns: Array
    scales: Array
    used: Array
    signs: Array  # ±1 in the swept slots, 0 elsewhere
    tableau: Array
    pending: Pending

    @staticmethod
    def empty(capacity: int, dtype: Any) -> "WorkingSet":
        tile = min(capacity + -capacity % STRIDE, _TILE)
        size = capacity + -capacity % tile
        return WorkingSet(
            jnp.zeros(size, jnp.int32),
            jnp.zeros(size, dtype),
            jnp.zeros((), jnp.int32),
            jnp.zeros(size, dtype),
            jnp.zeros((size, size), dtype),
            Pending.none(tile, size, dtype),
        )

    @property
    def tile(self) -> int:
        return self.pending.inverse.size

    def rebuilt(
        self, design: Array, curvature: Array, ridge: Array, damping: Array, order: Array, count: Array, signs: Array
    ) -> "WorkingSet":
        """On at least the first `count` columns in `order`, which begins with those that have a sign.

        `design` holds the columns as its rows; `curvature` is the loss's in each row, and `ridge` the penalty's.
        The diagonal is raised by the share `damping`.
        """
        size, tile = self.columns.size, self.tile
        used = jnp.minimum(count + -count % tile, min(size, order.size)).astype(jnp.int32)
        columns, inside = jnp.pad(order, (0, size))[:size].astype(jnp.int32), jnp.arange(size) < used
        fresh = self._replace(columns=columns, used=used)

        def norms(top: Array, squares: Array) -> Array:
            return written(squares, fresh._rows(design, top) ** 2 @ curvature, top)

        squares = over_strides(norms, jnp.zeros_like(self.scales), used, tile) + ridge[columns]
        scales = jnp.where(inside & (squares > 0), (squares * (1 + damping)) ** -0.5, 0)

        def products(top: Array) -> Callable[[Array, Array], Array]:
            weighted = fresh._rows(design, top) * curvature * window(scales, (tile,), top)[:, None]

            def part(left: Array, _: Array) -> Array:
                block = weighted @ fresh._rows(design, left).T * window(scales, (tile,), left)
                return jnp.where(jnp.eye(tile, dtype=bool) & (left == top), window(scales, (tile,), left) > 0, block)

            return part

        def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            active, due, pending = exchanged(*state, tile)
            return fresh._replace(tableau=state[0], pending=pending).flushed().tableau, active, due

        signs = jnp.where(inside, signs[columns], 0)
        start = fresh._symmetric(products), jnp.zeros(size, bool), jnp.abs(signs)
        tableau, active, _ = jax.lax.while_loop(lambda state: state[2].any(), sweep, start)
        return WorkingSet(columns, scales, used, signs * active, tableau, self.pending.cleared())

    def flushed(self) -> "WorkingSet":
        """With the pending pivots applied."""
        u, inverse, tile = self.pending.u, self.pending.inverse, self.tile

        def updates(top: Array) -> Callable[[Array, Array], Array]:
            factors = flipped(window(u, (tile, tile), 0, top) * inverse[:, None])
            return lambda left, old: old - factors @ window(u, (tile, tile), 0, left)

        return self._replace(tableau=self._symmetric(updates), pending=self.pending.cleared())

    def hat(self, design: Array) -> tuple[Array, Array]:
        """zᵢᵀM⁻¹zᵢ for each row, and the trace of the scaled M⁻¹, which bounds how much it magnifies rounding."""
        tile, zero = self.tile, jnp.zeros((self.tile, design.shape[1]), design.dtype)
        scales, swept = self.scales * jnp.abs(self.signs), jnp.count_nonzero(self.signs)

        def add_rows(top: Array, hat: Array) -> Array:
            def add_tile(left: Array, total: Array) -> Array:
                block = window(self.tableau, (tile, tile), top, left)
                inverse = jnp.where(left == top, 2 * jnp.eye(tile, dtype=block.dtype) - block, -2 * block)
                scaled = inverse * window(scales, (tile,), top)[:, None] * window(scales, (tile,), left)
                return total + scaled @ self._rows(design, left)

            return hat + jnp.ones(tile, hat.dtype) @ (
                over_strides(add_tile, zero, top + 1, tile) * self._rows(design, top)
            )

        trace = jnp.sum(jnp.where(self.signs != 0, 2 - jnp.diag(self.tableau), 0))
        return over_strides(add_rows, zero[0], swept, tile), trace

    def minimum(self, coef: Array, descent: Array, bounds: Array) -> tuple["WorkingSet", Array, Array]:
        """Minimize ½ΔᵀMΔ − descentᵀΔ + Σ bounds·|coef + Δ| over the slots, for a `coef` that is zero where not swept.

        Returns the set swept on the minimum's face, the minimum in the scaled slots, and whether the face changed.
        """
        swept, (u, inverse, _) = self.signs != 0, self.pending
        descent, bounds = (self.scales * vector[self.columns] for vector in (descent, bounds))
        excess = jnp.where(swept, descent - self.signs * bounds, 0)
        values = jnp.where(swept, self.in_slots(coef) + 2 * excess, descent) + ((u @ excess) * inverse) @ u
        values = _product(values, -excess, self.tableau, self.used)

        def block(state: tuple[WorkingSet, Array, Array]) -> tuple[WorkingSet, Array, Array]:
            working, values, count = state
            working = jax.lax.while_loop(lambda working: ~working.pending.room, WorkingSet.flushed, working)
            signs, pending, values = _feasible(working, values, bounds)
            return working._replace(signs=signs, pending=pending), values, count + 1

        working, values, _ = jax.lax.while_loop(
            lambda state: (state[2] == 0) | (~state[0].pending.room & (state[2] < _EXCHANGES)),
            block,
            (self, values, jnp.int32(0)),
        )
        return working, jnp.where(working.signs != 0, values, 0), jnp.any(working.signs != self.signs)

    def in_slots(self, coef: Array) -> Array:
        return jnp.where(self.scales > 0, coef[self.columns] / self.scales, 0)

    def _rows(self, design: Array, top: Array) -> Array:
        return design.at[window(self.columns, (self.tile,), top)].get(mode="promise_in_bounds")

    def _symmetric(self, rows: Callable[[Array], Callable[[Array, Array], Array]]) -> Array:
        """The tableau with `rows(top)(left, old)` in each tile of the lower triangle, and its mirror image above."""
        tile = self.tile

        def row(top: Array, tableau: Array) -> Array:
            new = rows(top)

            def one(left: Array, tableau: Array) -> Array:
                block = new(left, window(tableau, (tile, tile), top, left))
                return written(written(tableau, flipped(block), left, top), block, top, left)

            return over_strides(one, tableau, top + 1, tile)

        return over_strides(row, self.tableau, self.used, tile)


_product = one_kernel(product)


@one_kernel
def _feasible(working: WorkingSet, values: Array, bounds: Array) -> tuple[Array, Pending, Array]:
    """Pivot on the worst of the coefficients with the wrong sign and the slopes beyond their bounds, until none is."""
    tolerance = tolerances(values.dtype)

    def wrongs(signs: Array, values: Array, able: Array) -> Array:
        beyond = jnp.abs(values) - bounds * (1 + tolerance.snap)
        return jnp.where(able, jnp.where(signs == 0, beyond, jnp.where(bounds > 0, -signs * values, 0)), 0)

    def pivot(state: tuple[Array, Array, Array, Pending]) -> tuple[Array, Array, Array, Pending]:
        signs, values, able, pending = state
        j = largest(wrongs(signs, values, able))
        row, sign, value = pending.row(working.tableau, j), at(signs, j), at(values, j)
        d, moves = pivot_entry(row, j, sign != 0)
        inverse, new_sign = jnp.where(moves, 1 / d, 0), jnp.where(moves & (sign == 0), jnp.sign(value), 0)
        u, bound = pivot_vector(row, j, d, sign != 0), at(bounds, j)
        values = values - u * ((value - new_sign * bound) * inverse)
        values = put(values, j, at(values, j) + (sign - new_sign) * bound)
        return put(signs, j, new_sign), values, put(able, j, moves), pending.with_pivot(u, inverse)

    def going(state: tuple[Array, Array, Array, Pending]) -> Array:
        wrong = wrongs(*state[:3])
        return state[3].room & (at(wrong, largest(wrong)) > 0)

    signs, values, _, pending = jax.lax.while_loop(
        going, pivot, (working.signs, values, working.scales > 0, working.pending)
    )
    return signs, pending, values
