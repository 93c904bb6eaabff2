"""The lasso by homotopy: follow the piecewise-linear path from one change of face to the next.

On the tableau of XᵀX, swept on the active set, a − λb holds the coefficients there and the correlations with the
residual elsewhere. A pivot moves each row's leverage by (xᵢᵀw)²/d, where w is its row's part on the active set.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core.tolerances import tolerances
from alojax._linear.matrix import gram
from alojax._problem.problem import Data
from alojax._solve.newton import Budget
from alojax._tuned.least_squares import LeastSquares
from alojax._tuned.shortcut import Shortcut
from alojax._tuned.tableau import DRIFT, at, block_length, flushed, largest, pivot_row, pivot_vector, put


class _Piece(NamedTuple):
    a: Array
    b: Array
    signs: Array  # ±1 on the active set, 0 elsewhere
    diagonal: Array
    done: Array  # How many λ of the grid lie behind.
    coef: Array


class _Block(NamedTuple):
    """Pivots not yet applied."""

    u: Array
    w: Array
    inverse: Array  # 1/d, or 0 for a step that only recorded a λ
    done: Array


def thresholds(problem: LeastSquares, weights: Array | None) -> Array:
    """The penalty's weights for the normalized columns."""
    return (1 if weights is None else weights) / problem.norms


def violation(coef: Array, correlations: Array, bounds: Array) -> Array:
    """The largest violation of the optimality conditions along the last axis."""
    off = jnp.where(coef == 0, jnp.abs(correlations) - bounds, jnp.abs(correlations - bounds * jnp.sign(coef)))
    return jnp.max(off, axis=-1)


@functools.partial(jax.jit, static_argnames="leave_out")
def lasso_path(data: Data, weights: Array | None, lambdas: Array, budget: Budget, leave_out: bool) -> Shortcut:
    """The fits at falling `lambdas`, and their ALO predictions if asked."""
    problem = LeastSquares.of(data, normalize=True)
    X, bounds = problem.X, thresholds(problem, weights)
    (n, p), count, tolerance = X.shape, lambdas.size, tolerances(X.dtype)
    columns = jnp.arange(p, dtype=jnp.int32)
    length = block_length(p)

    def step(tableau: Array, slot: Array, state: tuple[_Piece, _Block]) -> tuple[_Piece, _Block]:
        (a, b, signs, diagonal, done, coef), block = state
        active = signs != 0
        # A column in the span of the active ones never needs to enter.
        room = bounds + jnp.sign(a) * b
        entering = jnp.where((diagonal > tolerance.optimality) & (room > 0), jnp.abs(a) / room, 0)
        entering = jnp.where((diagonal > tolerance.optimality) & (bounds == 0), jnp.inf, entering)
        events = jnp.where(active, jnp.where((signs * a < 0) & (bounds > 0), a / b, 0), entering)
        event, j = largest(events)
        lam = at(lambdas, done)
        pivots = (event > lam * (1 + tolerance.snap)) & (done < count)
        value = a - lam * b
        coef = put(coef, done, jnp.where(active & ((signs * value > 0) | (bounds == 0)), value, 0))

        a_j, b_j, d, sign, bound = (at(vector, j) for vector in (a, b, diagonal, signs, bounds))
        here, leaves, inverse = columns == j, sign != 0, jnp.where(pivots, 1 / d, 0)
        row = pivot_row(tableau, block.u, block.inverse, j)
        u = pivot_vector(row, here, d, leaves)
        w = jnp.where(here, jnp.where(leaves, d, -1), jnp.where(active, row, 0))
        sign = jnp.where(leaves, sign, jnp.where(a_j < 0, -1, 1))
        pull, moved = sign * bound, here & pivots
        piece = _Piece(
            a - u * (a_j * inverse),
            b
            - u * ((b_j + jnp.where(leaves, 0, pull)) * inverse)
            + jnp.where(moved, jnp.where(leaves, -pull, pull), 0),
            jnp.where(moved, jnp.where(leaves, 0, sign), signs),
            jnp.where(moved, -inverse, diagonal - u * u * inverse),
            jnp.minimum(done + ~pivots, count),
            coef,
        )
        return piece, _Block(*(put(old, slot, new) for old, new in zip(block, (u, w, inverse, done), strict=True)))

    def sweep(state: tuple[Array, _Piece, Array, Array]) -> tuple[Array, _Piece, Array, Array]:
        tableau, piece, gains, steps = state
        empty = jnp.zeros((length, p), X.dtype)
        block = _Block(empty, empty, jnp.zeros(length, X.dtype), jnp.zeros(length, jnp.int32))
        piece, block = jax.lax.fori_loop(0, length, functools.partial(step, tableau), (piece, block))
        if leave_out:
            reached = jnp.where(jnp.arange(count)[:, None] >= block.done, block.inverse, 0)
            gains = gains + reached @ (block.w @ X.T) ** 2
        return flushed(tableau, block.u, block.inverse), piece, gains, steps + length

    tableau, zero = gram(X), jnp.zeros(p, X.dtype)
    start = _Piece(
        problem.y @ X, zero, zero, jnp.diag(tableau), jnp.zeros((), jnp.int32), jnp.zeros((count + 1, p), X.dtype)
    )
    _, piece, gains, _ = jax.lax.while_loop(
        lambda state: (
            (state[1].done < count) & (state[3] < jnp.minimum(budget.max_iter * count, 20 * min(n, p) + count))
        ),
        sweep,
        (tableau, start, jnp.zeros((count, n), X.dtype), jnp.zeros((), jnp.int32)),
    )
    coef = piece.coef[:count]
    error = violation(coef, (problem.y - coef @ X.T) @ X, lambdas[:, None] * bounds)
    trusted = (piece.done == count) & jnp.all(error <= DRIFT * budget.tol * jnp.linalg.norm(problem.y))
    return problem.shortcut(data, coef, problem.slack - gains if leave_out else None, trusted, exact=False)
