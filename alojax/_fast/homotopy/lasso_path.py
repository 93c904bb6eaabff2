"""The lasso by homotopy: follow the piecewise-linear path from one change of face to the next.

On the tableau of XᵀX, swept on the active set, a − λb holds the coefficients there and the correlations with the
residual elsewhere. A pivot moves each row's leverage by (xᵢᵀw)²/d, where w is its row's part on the active set.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._fast.homotopy.least_squares import LeastSquares
from alojax._fast.homotopy.tableau import Pending, block_length, pivot_vector
from alojax._fast.results import Fits
from alojax._input.data import Data
from alojax._jax.backend import compiled, one_kernel
from alojax._jax.strides import at, largest, put
from alojax._jax.tolerances import tolerances
from alojax.core._linear.matrix import gram
from alojax.core._solve.newton import Budget


class _Piece(NamedTuple):
    a: Array
    b: Array
    signs: Array  # ±1 on the active set, 0 elsewhere
    diagonal: Array


class _Block(NamedTuple):
    """Pivots not yet applied, with the w of each and the number of λ before it."""

    pending: Pending
    w: Array
    before: Array


class _Event(NamedTuple):
    """The next change of face: its λ, its column, and the piece's entries there."""

    lam: Array
    j: Array
    piece: _Piece


class _Found(NamedTuple):
    coef: Array
    done: Array  # How many λ of the grid lie behind.


def coefficients(values: Array, signs: Array, bounds: Array) -> Array:
    """The values on the active set, but for penalized ones that rounding took past zero."""
    return jnp.where((signs * values > 0) | ((signs != 0) & (bounds == 0)), values, 0)


@functools.partial(compiled, static="leave_out")
def lasso_path(data: Data, weights: Array | None, lambdas: Array, budget: Budget, leave_out: bool) -> Fits:
    """The fits at falling `lambdas`, and their ALO predictions if asked."""
    problem = LeastSquares.of(data, normalize=True)
    X, bounds = problem.X, (1 if weights is None else weights) / problem.norms
    (n, p), count = X.shape, lambdas.size
    limit = jnp.minimum(budget.max_iter * count, 20 * min(n, p) + count)

    def going(found: _Found, steps: Array) -> Array:
        return (found.done < count) & (steps < limit)

    def sweep(state: tuple[Array, _Piece, _Found, Array, Array, Pending]) -> tuple[Any, ...]:
        tableau, piece, found, gains, steps, pending = state
        tableau = pending.applied(tableau)
        piece, found, (pending, w, before) = _follow(tableau, bounds, lambdas, piece, found)
        if leave_out:
            gains = gains + jnp.where(jnp.arange(count)[:, None] >= before, pending.inverse, 0) @ (w @ X.T) ** 2
        return tableau, piece, found, gains, steps + pending.used, pending

    tableau, zero, none = gram(X), jnp.zeros(p, X.dtype), jnp.zeros((), jnp.int32)
    start = _Piece(problem.y @ X, zero, zero, jnp.diag(tableau)), _Found(jnp.zeros((count, p), X.dtype), none)
    _, _, (coef, done), gains, *_ = jax.lax.while_loop(
        lambda state: going(state[2], state[4]),
        sweep,
        (tableau, *start, jnp.zeros((count, n), X.dtype), none, Pending.none(block_length(p), p, X.dtype)),
    )
    fits = problem.fits(data, coef, problem.slack - gains if leave_out else None, exact=False)
    return fits._replace(converged=jnp.arange(count) < done)


@one_kernel
def _follow(
    tableau: Array, bounds: Array, lambdas: Array, piece: _Piece, found: _Found
) -> tuple[_Piece, _Found, _Block]:
    """Go on until the grid ends or a block is full."""
    p, tolerance = bounds.size, tolerances(bounds.dtype)

    def next_event(piece: _Piece) -> _Event:
        a, b, signs, diagonal = piece
        room = bounds + jnp.where(a < 0, -b, b)
        # A column in the span of the active ones never needs to enter.
        enters = (signs == 0) & (diagonal > tolerance.optimality)
        changes = jnp.where(enters, room > 0, (signs * a < 0) & (bounds > 0))
        events = jnp.where(changes, jnp.abs(a) / jnp.where(enters, room, -signs * b), 0)
        events = jnp.where(enters & (bounds == 0), jnp.inf, events)
        j = largest(events)
        return _Event(at(events, j), j, _Piece(*(at(vector, j) for vector in piece)))

    def due(event: _Event, done: Array) -> Array:
        return event.lam > at(lambdas, done) * (1 + tolerance.snap)

    def pivot(done: Array, state: tuple[_Piece, _Event, _Block]) -> tuple[_Piece, _Event, _Block]:
        (a, b, signs, diagonal), (_, j, (a_j, b_j, sign, d)), (pending, ws, before) = state
        here, leaves, row = jnp.arange(p) == j, sign != 0, pending.row(tableau, j)
        u, w = pivot_vector(row, j, d, leaves), jnp.where(here, jnp.where(leaves, d, -1), jnp.where(signs != 0, row, 0))
        sign = jnp.where(leaves, sign, jnp.where(a_j < 0, -1, 1))
        pull = sign * at(bounds, j)
        piece = _Piece(
            a - u * (a_j / d),
            b - u * ((b_j + jnp.where(leaves, 0, pull)) / d) + jnp.where(here, jnp.where(leaves, -pull, pull), 0),
            put(signs, j, jnp.where(leaves, 0, sign)),
            jnp.where(here, -1 / d, diagonal - u * u * (1 / d)),
        )
        block = _Block(pending.with_pivot(u, 1 / d), put(ws, pending.used, w), put(before, pending.used, done))
        return piece, next_event(piece), block

    def reach(state: tuple[_Found, _Piece, _Event, _Block]) -> tuple[_Found, _Piece, _Event, _Block]:
        coef, done = state[0]
        piece, event, block = jax.lax.while_loop(
            lambda state: due(state[1], done) & state[2].pending.room, functools.partial(pivot, done), state[1:]
        )
        here = coefficients(piece.a - at(lambdas, done) * piece.b, piece.signs, bounds)
        return _Found(put(coef, done, here), done + ~due(event, done)), piece, event, block

    pending = Pending.none(block_length(p), p, bounds.dtype)
    found, piece, _, block = jax.lax.while_loop(
        lambda state: (state[0].done < lambdas.size) & state[3].pending.room,
        reach,
        (found, piece, next_event(piece), _Block(pending, pending.u, jnp.zeros(pending.inverse.size, jnp.int32))),
    )
    return piece, found, block
