"""The walk from the lasso's fit to the fit without one row.

The fit without row i is the fit to all rows with yᵢ moved to its left-out prediction, where its residual is zero. The
solution is piecewise linear in that move t, with a pivot at each change of face. After pivots on a few columns the
shared tableau T has become T − RᵀSR, where R holds those columns' rows of T − I, each in a slot. So a walk keeps only
the small S. Two further slots of S stand for the right-hand sides: with α and ρ its rows there,

    start + t·rate + (α + tρ)ᵀR

holds the coefficients on the active set and the correlations elsewhere, and their corner moves the residual.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._fast.homotopy.lasso_path import coefficients
from alojax._jax.backend import one_kernel
from alojax._jax.strides import STRIDE, at, combined, inner, largest, over_strides, product, put, window, written
from alojax._jax.tolerances import tolerances

_LEVEL, _RATE, _FIRST_SLOT = 0, 1, 2
_MOST_SLOTS = 960
_TILE = 48  # S is read in tiles of this width, so that a pivot's cost follows the slots in use.


class Fit(NamedTuple):
    """The full fit at one λ."""

    tableau: Array
    values: Array
    signs: Array
    bounds: Array


class Row(NamedTuple):
    """The values' rate as yᵢ moves toward its prediction. On the full fit's face the residual is residual − t·slack."""

    rate: Array
    residual: Array
    slack: Array


class _Room(NamedTuple):
    """Arrays that each walk writes over. Beyond its `used` slots they hold what earlier walks left."""

    small: Array  # S
    rows: Array  # R
    columns: Array  # The column of each slot
    slots: Array  # The slot of each column
    vacant: Array  # A stack of the slots whose columns are back where they began
    r: Array
    w: Array


class _Walk(NamedTuple):
    room: _Room
    used: Array
    vacancies: Array
    values: Array  # At t
    signs: Array
    t: Array
    pivots: Array
    arrived: Array


def walks(fit: Fit, rows: Row, n: int) -> tuple[Array, Array]:
    """Each row's left-out coefficients, and its t. They are unchecked."""
    p, dtype = fit.values.size, fit.values.dtype
    size = min((min(p, 2 * n) + _FIRST_SLOT) // _TILE * _TILE + _TILE, _MOST_SLOTS)

    def all_rows(fit: Fit, rows: Row) -> tuple[Array, Array]:
        square, own_rows = jnp.zeros((size, size), dtype), jnp.zeros((size, p), dtype)
        by_slot, by_column, vector = jnp.zeros(size, jnp.int32), jnp.zeros(p, jnp.int32), jnp.zeros(size, dtype)
        room = _Room(square, own_rows, by_slot, by_column, by_slot, vector, vector)
        return jax.lax.scan(functools.partial(_leave, fit), room, rows)[1]

    return one_kernel(all_rows)(fit, rows)


def _leave(fit: Fit, room: _Room, row: Row) -> tuple[_Room, tuple[Array, Array]]:
    size, zero = len(room.small), jnp.int32(0)
    room = room._replace(small=written(room.small, jnp.zeros((STRIDE, _TILE), room.small.dtype), zero, zero))
    start = fit.values, fit.signs, jnp.zeros_like(row.slack)
    walk = jax.lax.while_loop(
        lambda walk: ~walk.arrived & (walk.used < size) & (walk.pivots < 4 * size),
        functools.partial(_pivot, fit, row),
        _Walk(room, zero + _FIRST_SLOT, zero, *start, zero, row.residual == 0),
    )
    values, t = _end(fit, row, walk)
    return walk.room, (coefficients(values, walk.signs, fit.bounds), t)


def _end(fit: Fit, row: Row, walk: _Walk) -> tuple[Array, Array]:
    """The values and t on the last face, after one step of iterative refinement against the rounding in S."""
    small, columns, size = walk.room.small, walk.room.columns, walk.room.columns.size
    signs, first_signs, bounds = walk.signs[columns], fit.signs[columns], fit.bounds[columns]
    owned = _in_use(jnp.int32(0), size, walk.used) & (walk.room.slots[columns] == jnp.arange(size))
    exchanged = owned & ((signs == 0) != (first_signs == 0))

    t, rho = _finish(row, small), jnp.where(exchanged, small[_RATE], 0)
    shares = jnp.where(exchanged, small[_LEVEL] + t * rho, owned * (signs - first_signs) * bounds)
    values = jax.lax.fori_loop(
        jnp.int32(_FIRST_SLOT),
        walk.used,
        lambda slot, values: values + at(shares, slot) * _own_row(fit, at(columns, slot)),
        fit.values + (fit.signs - walk.signs) * fit.bounds + t * row.rate,
    )
    # An exchanged column's value is, but for rounding, its own share.
    missed = jnp.where(first_signs == 0, -shares, shares + first_signs * bounds) - values[columns]
    mend = jnp.where(exchanged, product(jnp.zeros_like(rho), jnp.where(exchanged, missed, 0), small, walk.used), 0)
    further = (row.residual - t * row.slack - inner(shares + mend, row.rate[columns], walk.used)) / _slack(row, small)
    correction = product(jnp.zeros_like(walk.values), mend + further * rho, walk.room.rows, walk.used)
    return values + further * row.rate + correction, t + further


def _slack(row: Row, small: Array) -> Array:
    return jnp.maximum(row.slack - small[_RATE, _RATE], tolerances(small.dtype).eps)


def _finish(row: Row, small: Array) -> Array:
    """The t at which the residual is zero on the present face."""
    return (row.residual + small[_LEVEL, _RATE]) / _slack(row, small)


def _own_row(fit: Fit, j: Array) -> Array:
    """Row j of T − I."""
    p = fit.values.size
    return at(fit.tableau, j) - (jnp.arange(p, dtype=jnp.int32) == j)


def _urgency(value: Array, rate: Array, sign: Array, bound: Array) -> Array:
    """One over the time until a correlation reaches a bound, or a penalized coefficient zero; 0 for never."""
    eps, toward = tolerances(rate.dtype).eps, jnp.where(sign == 0, rate > 0, sign < 0)
    approach, gap = jnp.where(toward, rate, -rate), jnp.where(sign == 0, bound, 0) - jnp.where(toward, value, -value)
    return jnp.where((approach > eps**0.6) & ((bound > 0) | (sign == 0)), approach / jnp.maximum(gap, eps**3), 0)


def _pivot(fit: Fit, row: Row, walk: _Walk) -> _Walk:
    room = walk.room

    def rho(start: Array) -> Array:
        return jnp.where(_in_use(start, STRIDE, walk.used), window(room.small, (1, STRIDE), _RATE, start)[0], 0)

    rate = combined(row.rate, rho, room.rows, walk.used)
    j = largest(_urgency(walk.values, rate, walk.signs, fit.bounds))
    slot, vacancies = _slot(walk, j)
    room = room._replace(rows=put(room.rows, slot, _own_row(fit, j)), columns=put(room.columns, slot, j))

    first_sign, sign, bound = at(fit.signs, j), at(walk.signs, j), at(fit.bounds, j)
    new_sign = jnp.where(sign == 0, jnp.sign(at(rate, j)), 0).astype(sign.dtype)
    undoes, side = (sign == 0) != (first_sign == 0), jnp.where(sign == 0, 1, -1)
    level = (new_sign - first_sign) * bound + jnp.where(undoes, 0, sign * bound - at(fit.values, j))
    room, d = _eliminated(fit, room, walk.used, j, slot, undoes, side, (level, jnp.where(undoes, 0, -at(row.rate, j))))
    speed = -room.w[_RATE]
    t = room.w[_LEVEL] / speed
    arrived = ~((_urgency(0 * speed, speed, sign, bound) > 0) & (t < _finish(row, room.small)))

    used, new_sign = jnp.maximum(walk.used, slot + 1), jnp.where(arrived, sign, new_sign)
    vacates = new_sign == first_sign
    room = room._replace(
        small=_updated(room.small, room.w, jnp.where(arrived, 0, 1 / d), walk.used, used),
        slots=put(room.slots, j, jnp.where(vacates, 0, slot)),
        vacant=put(room.vacant, vacancies, slot),
    )
    here = jnp.arange(rate.size, dtype=jnp.int32) == j
    values = jnp.where(here, sign * bound, walk.values + (t - walk.t) * rate)
    return _Walk(room, used, vacancies + vacates, values, put(walk.signs, j, new_sign), t, walk.pivots + 1, arrived)


def _slot(walk: _Walk, j: Array) -> tuple[Array, Array]:
    """Column j's own slot, else a vacant one, else a new one; and how many stay vacant."""
    own = at(walk.room.slots, j)
    seated = (own >= _FIRST_SLOT) & (own < walk.used) & (at(walk.room.columns, own) == j)
    reused = ~seated & (walk.vacancies > 0)
    vacancies = walk.vacancies - reused
    return jnp.where(seated, own, jnp.where(reused, at(walk.room.vacant, vacancies), walk.used)), vacancies


def _in_use(start: Array, count: int, used: Array, first: int = _FIRST_SLOT) -> Array:
    """Which of `count` slots from `start` on lie between `first` and `used`."""
    slots = start + jnp.arange(count, dtype=jnp.int32)
    return (slots >= first) & (slots < used)


def _eliminated(
    fit: Fit, room: _Room, known: Array, j: Array, slot: Array, undoes: Array, side: Array, ends: tuple[Array, Array]
) -> tuple[_Room, Array]:
    """The room with the pivot's w = e − Sr, so that its u is wᵀR; and its d. `side` is 1 if j enters, else −1.

    r is R's column j, and e is 1 in j's slot and `ends` in those of the right-hand sides. A pivot that undoes an
    earlier one has ±S's own row as its w. Taken as that, it clears the slot to rounding, unlike the long way.
    """
    used, zero = jnp.maximum(known, slot + 1), jnp.zeros(_TILE, room.w.dtype)

    def gather(start: Array, r: Array) -> Array:
        own, columns = start + jnp.arange(_TILE, dtype=jnp.int32) == slot, window(room.columns, (_TILE,), start)
        entries = fit.tableau.at[j, columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return written(
            r, jnp.where(_in_use(start, _TILE, used), jnp.where(undoes, side * own, entries - own), 0), start
        )

    r = over_strides(gather, room.r, used, _TILE)

    def tile(left: Array, w: Array) -> Array:
        def take_in(top: Array, total: Array) -> Array:
            factors = jnp.where(_in_use(top, STRIDE, known), window(r, (STRIDE,), top), 0)
            part = window(room.small, (STRIDE, _TILE), top, left)
            return sum((factors[k] * part[k] for k in range(STRIDE)), total)

        slots = left + jnp.arange(_TILE, dtype=jnp.int32)
        e = jnp.where(slots == _LEVEL, ends[0], jnp.where(slots == _RATE, ends[1], (slots == slot) & ~undoes))
        return written(w, e - jnp.where(slots < known, over_strides(take_in, zero, known), 0), left)

    w = over_strides(tile, room.w, used, _TILE)
    return room._replace(r=r, w=w), inner(w, r, used) + jnp.where(undoes, 0, side)


def _updated(small: Array, w: Array, inverse: Array, known: Array, used: Array) -> Array:
    """S + wwᵀ/d, where S is zero beyond `known` slots."""

    def tile(left: Array, small: Array) -> Array:
        across, old = window(w, (_TILE,), left) * inverse, _in_use(left, _TILE, known, 0)

        def part(top: Array, small: Array) -> Array:
            kept = old & _in_use(top, STRIDE, known, 0)[:, None]
            before = jnp.where(kept, window(small, (STRIDE, _TILE), top, left), 0)
            return written(small, before + window(w, (STRIDE,), top)[:, None] * across, top, left)

        return over_strides(part, small, used)

    return over_strides(tile, small, used, _TILE)
