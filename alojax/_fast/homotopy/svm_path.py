"""The linear SVM by homotopy on its dual, for designs with many columns.

With β = Xᵀθ/λ, K = XXᵀ and classes s = ±1, the shortfall g = λ(s − offset) − Kθ − λb₀ is zero for a row on the kink.
Elsewhere sθ is 0 or w, by the sign of sg; and Σθ = 0. That is piecewise linear in λ, on the tableau of K bordered by
ones and swept on the rows on the kink. The tableau's diagonal is all that ALO needs.

At λ = 0 all rows tie. So the path starts at the least λ with every margin lowered by t times a generic amount, where
θ = 0 for a large t. It follows t to zero, and then λ upward.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._fast.homotopy.tableau import Pending, block_length, pivot_vector
from alojax._fast.results import Fits
from alojax._input.data import Data
from alojax._jax.backend import compiled, one_kernel
from alojax._jax.strides import at, largest, put
from alojax._jax.tolerances import tolerances
from alojax.core._design import column_statistics
from alojax.core._leave_out.approximate import LeftOut
from alojax.core._leave_out.formula import dual_step_size, saturated
from alojax.core._solve.newton import Budget
from alojax.losses._base import sign


class _Piece(NamedTuple):
    parts: Array  # parts[0] + λ·parts[1] + t·parts[2] holds θ on the kink, and g elsewhere.
    resting: Array  # θ off the kink
    on_kink: Array
    diagonal: Array
    done: Array  # How many λ of the grid lie behind.
    found: Array  # θ and the diagonal at each of them


@functools.partial(compiled, static="leave_out")
def svm_path(data: Data, lambdas: Array, budget: Budget, leave_out: bool) -> Fits:
    """The fits at falling `lambdas`, and their ALO predictions if asked."""
    assert isinstance(data.X, Array)
    means, squares = column_statistics(data.X, data.weights, data.intercept)
    unit = squares.sum() / data.weights.sum()  # K is scaled to a diagonal of about 1, and λ with it.
    X, classes, weights = data.X - means, sign(data.y), data.weights
    kernel, lam = X @ X.T / unit, lambdas[:, None] / unit
    found, finished = _follow(kernel, data, lam[::-1, 0], budget)
    theta, level, diagonal = found[::-1, 0, :-1], found[::-1, 0, -1:], found[::-1, 1, :-1]
    fitted = (theta @ kernel + level) / lam + data.offset

    on_kink, shortfall = diagonal < 0, jnp.where(weights > 0, 1 - classes * fitted, -1)
    # A further row on the kink, such as a duplicate, would share the multipliers, which this route does not see.
    untied = on_kink | (jnp.where(theta == 0, -shortfall, shortfall) > tolerances(X.dtype).root)
    coef = (theta / lambdas[:, None]) @ X
    left_out = None
    if leave_out:
        sizes = jnp.where(on_kink, dual_step_size(-diagonal, 0), diagonal) / lam
        infinite = on_kink & saturated(-diagonal)
        left_out = LeftOut.of_steps(fitted, -sizes * theta, on_kink.astype(X.dtype), infinite, exact=False)
    return Fits(coef, (level / lam)[:, 0] - coef @ means, -theta, finished & untied.all(1), left_out)


def _follow(kernel: Array, data: Data, lambdas: Array, budget: Budget) -> tuple[Array, Array]:
    """θ with λb₀ after it, and the diagonal (negative on the kink), at each of the rising `lambdas`."""
    n, count, dtype = len(kernel), lambdas.size, kernel.dtype
    index, classes, weights = jnp.arange(n + 1), jnp.append(sign(data.y), 0), jnp.append(data.weights, 0)
    # The intercept needs a row on the kink from the start; the last one there can never leave.
    first = jnp.argmax(weights).astype(jnp.int32)
    generic = jnp.where((index == first) & data.intercept, 0, 2 + jnp.cos(index.astype(dtype) ** 2))
    parts = jnp.stack([0 * classes, classes - jnp.append(data.offset, 0), -classes * generic])

    def sweep(state: tuple[Array, _Piece, Array]) -> tuple[Array, _Piece, Array]:
        tableau, piece, steps = state
        forcing = jnp.where(data.intercept & (steps == 0), first, -1)
        piece, pending = _block(tableau, classes * weights, lambdas, forcing, piece)
        return pending.applied(tableau), piece, steps + pending.used

    tableau, zero = jnp.pad(kernel, (0, 1), constant_values=1).at[n, n].set(0), jnp.zeros((), jnp.int32)
    piece = _Piece(parts, 0 * classes, index < 0, jnp.diag(tableau), zero, jnp.zeros((count + 1, 2, n + 1), dtype))
    limit = jnp.minimum(budget.max_iter * count, 20 * n + count)
    piece = jax.lax.while_loop(
        lambda state: (state[1].done < count) & (state[2] < limit), sweep, (tableau, piece, zero)
    )[1]
    return piece.found[:count], piece.done == count


@one_kernel
def _block(tableau: Array, ends: Array, lambdas: Array, first: Array, piece: _Piece) -> tuple[_Piece, Pending]:
    """Go on until the grid ends or a block is full. θ lies between 0 and `ends`.

    Unless `first` is negative, that row and then the intercept enter before any other.
    """
    n, count, tolerance = ends.size - 1, lambdas.size, tolerances(ends.dtype)
    lower, upper = jnp.minimum(ends, 0), jnp.maximum(ends, 0)

    def step(state: tuple[_Piece, Pending]) -> tuple[_Piece, Pending]:
        (parts, resting, on_kink, diagonal, done, found), pending = state
        # How far before the next λ each row reaches a bound. The first of them is reached along t.
        value = parts[0] + at(lambdas, done) * parts[1]
        rate = jnp.where(done == 0, -parts[2], parts[1])
        bound = jnp.where(on_kink, jnp.where(rate > 0, upper, lower), 0)
        movable = (ends != 0) & (jnp.abs(diagonal) > tolerance.optimality)
        heading = on_kink | ((resting == lower) & (rate > 0)) | ((resting == upper) & (rate < 0))
        events = jnp.where(movable & heading & (rate != 0), (value - bound) / rate, -1)
        j, forced = largest(events), (first >= 0) & (pending.used < 2)
        j, pivots = jnp.where(forced, jnp.where(pending.used == 0, first, n), j), forced | (at(events, j) > 0)
        signed = jnp.where(on_kink, jnp.minimum(diagonal, -tolerance.eps), jnp.abs(diagonal))
        found = put(found, done, jnp.stack([jnp.where(on_kink, value, resting), signed]))

        d, leaves = at(diagonal, j), at(on_kink, j)
        inverse, moved = jnp.where(pivots, 1 / d, 0), (jnp.arange(n + 1) == j) & pivots
        u = pivot_vector(pending.row(tableau, j), j, d, leaves)
        # A pivot takes θⱼ from zero or to zero, so its value at rest comes off before and goes on after.
        parts = parts - jnp.where((jnp.arange(3) == 0)[:, None] & moved, bound, 0)
        parts = parts - at(parts, j, 1)[:, None] * inverse * u
        parts = parts + jnp.where((jnp.arange(3) == 0)[:, None] & moved & ~leaves, resting, 0)
        diagonal = jnp.where(moved, -inverse, diagonal - u * u * inverse)
        piece = _Piece(parts, jnp.where(moved, bound, resting), on_kink ^ moved, diagonal, done + ~pivots, found)
        return piece, pending.with_pivot(u, inverse)

    start = piece, Pending.none(block_length(n), n + 1, ends.dtype)
    return jax.lax.while_loop(lambda state: (state[0].done < count) & state[1].room, step, start)
