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

from alojax._core.tolerances import tolerances
from alojax._leave_out.approximate import LeftOut
from alojax._linear.matrix import symmetric_product
from alojax._problem.design import column_statistics
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.shortcut import Shortcut
from alojax._tuned.tableau import DRIFT, at, block_length, flushed, largest, pivot_row, pivot_vector, put
from alojax.losses._base import sign


class _Piece(NamedTuple):
    parts: Array  # parts[0] + λ·parts[1] + t·parts[2] holds θ on the kink, and g elsewhere.
    resting: Array  # θ off the kink
    on_kink: Array
    diagonal: Array
    done: Array  # How many λ of the grid lie behind.
    found: Array  # θ and the diagonal at each of them


@functools.partial(jax.jit, static_argnames="leave_out")
def svm_path(data: Data, lambdas: Array, budget: Budget, leave_out: bool) -> Shortcut:
    """The fits at falling `lambdas`, and their ALO predictions if asked."""
    assert isinstance(data.X, Array)
    means, squares = column_statistics(data.X, data.weights, data.intercept)
    unit = squares.sum() / data.weights.sum()  # K is scaled to a diagonal of about 1, and λ with it.
    X, classes, weights = data.X - means, sign(data.y), data.weights
    kernel, lam = symmetric_product(X, X) / unit, lambdas[:, None] / unit
    found, finished = _follow(kernel, data, lam[::-1, 0], budget)
    theta, level, diagonal = found[::-1, 0, :-1], found[::-1, 0, -1:], found[::-1, 1, :-1]
    fitted = (theta @ kernel + level) / lam + data.offset

    tolerance, dual = tolerances(X.dtype), classes * theta
    on_kink, shortfall = diagonal < 0, jnp.where(weights > 0, 1 - classes * fitted, -1)
    error, size = DRIFT * budget.tol, jnp.max(jnp.abs(theta), axis=1, keepdims=True)
    inside = (dual >= -error * size) & (dual <= weights + error * size)
    # A further row on the kink, such as a duplicate, would share the multipliers, which only the general route sees.
    resting = jnp.where(dual == 0, -shortfall, shortfall) > tolerance.root
    optimal = jnp.where(on_kink, inside & (jnp.abs(shortfall) <= error * (1 + size / lam)), resting)
    balanced = jnp.abs(theta.sum(1, keepdims=True)) * data.intercept <= error * size
    coef = (theta / lambdas[:, None]) @ X
    left_out = None
    if leave_out:
        saturated = on_kink & (-diagonal <= tolerance.saturation)
        sizes = jnp.where(on_kink, -1 / diagonal, diagonal) / lam
        left_out = LeftOut.of_steps(fitted, -sizes * theta, on_kink.astype(X.dtype), saturated, exact=False)
    return Shortcut(coef, (level / lam)[:, 0] - coef @ means, left_out, finished & optimal.all() & balanced.all())


def _follow(kernel: Array, data: Data, lambdas: Array, budget: Budget) -> tuple[Array, Array]:
    """θ with λb₀ after it, and the diagonal (negative on the kink), at each of the rising `lambdas`."""
    n, count, dtype = len(kernel), lambdas.size, kernel.dtype
    index, length, tolerance = jnp.arange(n + 1, dtype=jnp.int32), block_length(n), tolerances(dtype)
    classes, weights = jnp.append(sign(data.y), 0), jnp.append(data.weights, 0)
    lower, upper = jnp.minimum(classes * weights, 0), jnp.maximum(classes * weights, 0)
    # The intercept needs a row on the kink from the start; the last one there can never leave.
    first = jnp.argmax(weights).astype(jnp.int32)
    generic = jnp.where((index == first) & data.intercept, 0, 2 + jnp.cos(index.astype(dtype) ** 2))
    parts = jnp.stack([0 * classes, classes - jnp.append(data.offset, 0), -classes * generic])

    def step(
        tableau: Array, steps: Array, slot: Array, state: tuple[_Piece, Array, Array]
    ) -> tuple[_Piece, Array, Array]:
        (parts, resting, on_kink, diagonal, done, found), pending, inverses = state
        # How far before the next λ each row reaches a bound. The first of them is reached along t.
        value = parts[0] + at(lambdas, done) * parts[1]
        rate = jnp.where(done == 0, -parts[2], parts[1])
        bound = jnp.where(on_kink, jnp.where(rate > 0, upper, lower), 0)
        movable = (weights > 0) & (jnp.abs(diagonal) > tolerance.optimality)
        heading = on_kink | ((resting == lower) & (rate > 0)) | ((resting == upper) & (rate < 0))
        event, j = largest(jnp.where(movable & heading & (rate != 0), (value - bound) / rate, -1))
        forced = data.intercept & (steps + slot < 2)
        j, pivots = jnp.where(forced, jnp.where(slot == 0, first, n), j), forced | ((event > 0) & (done < count))
        found = put(
            found,
            done,
            jnp.stack(
                [
                    jnp.where(on_kink, value, resting),
                    jnp.where(on_kink, jnp.minimum(diagonal, -tolerance.eps), jnp.abs(diagonal)),
                ]
            ),
        )

        d, leaves, here = at(diagonal, j), at(on_kink, j), index == j
        inverse, moved = jnp.where(pivots, 1 / d, 0), here & pivots
        u = pivot_vector(pivot_row(tableau, pending, inverses, j), here, d, leaves)
        # A pivot takes θⱼ from zero or to zero, so its value at rest comes off before and goes on after.
        parts = parts - jnp.where((jnp.arange(3) == 0)[:, None] & moved, bound, 0)
        parts = parts - at(parts, j, 1)[:, None] * inverse * u
        parts = parts + jnp.where((jnp.arange(3) == 0)[:, None] & moved & ~leaves, resting, 0)
        piece = _Piece(
            parts,
            jnp.where(moved, bound, resting),
            on_kink ^ moved,
            jnp.where(moved, -inverse, diagonal - u * u * inverse),
            jnp.minimum(done + ~pivots, count),
            found,
        )
        return piece, put(pending, slot, u), put(inverses, slot, inverse)

    def sweep(state: tuple[Array, _Piece, Array]) -> tuple[Array, _Piece, Array]:
        tableau, piece, steps = state
        start = piece, jnp.zeros((length, n + 1), dtype), jnp.zeros(length, dtype)
        piece, *block = jax.lax.fori_loop(0, length, functools.partial(step, tableau, steps), start)
        return flushed(tableau, *block), piece, steps + length

    tableau, zero = jnp.pad(kernel, (0, 1), constant_values=1).at[n, n].set(0), jnp.zeros((), jnp.int32)
    piece = _Piece(parts, 0 * classes, index < 0, jnp.diag(tableau), zero, jnp.zeros((count + 1, 2, n + 1), dtype))
    limit = jnp.minimum(budget.max_iter * count, 20 * n + count)
    piece = jax.lax.while_loop(
        lambda state: (state[1].done < count) & (state[2] < limit), sweep, (tableau, piece, zero)
    )[1]
    return piece.found[:count], piece.done == count
