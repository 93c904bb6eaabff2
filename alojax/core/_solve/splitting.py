"""Starts for all λ at once, by Douglas-Rachford splitting (Parikh and Boyd 2014, graph projection).

Each step applies the prox maps, and projects on the linear equations. That projection is the same for all λ, so a step
is three matrix products across them. A prox without a formula is only approached, by one step of its search each time,
since a GPU would wait for the host at every turn of that. The steps end near each solution's face, from where Newton's
method needs few.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from alojax._input.data import Data
from alojax._input.sparse import Sparse
from alojax._jax import lapack
from alojax._jax.backend import compiled
from alojax.core._linear.cholesky import Triangle
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import arguments, guessed, sizes
from alojax.core._solve.newton import Budget
from alojax.core._solve.path import cold_start

_LARGEST = 8192  # The side of the projection's matrix
_ROUNDS, _STEPS = 12, 25  # The scale of the steps is set anew after each round.
_RELAXATION = 1.8
_NEAR = 1e-6  # A step of this relative size leaves few directions on the wrong side of a kink.


def applies(data: Data) -> bool:
    """A sparse X has no cheap products across λ."""
    side = min(data.offset.size + data.further_rows, math.prod(data.shape))
    return not isinstance(data.X, Sparse) and side <= _LARGEST


@compiled
def approach(problem: Prepared, lambdas: Array, budget: Budget) -> Point:
    """A point near the solution at each λ. Not differentiable."""
    problem, lambdas = jax.lax.stop_gradient((problem, lambdas))
    project, null = _projection(problem), cold_start(problem)

    def round_(lam: Array, start: Point, scale: Array) -> tuple[Point, Array, Array]:
        at = arguments(problem, start, scale)

        def step(_: int, state: tuple[Array, Array, Point, Array]) -> tuple[Array, Array, Point, Array]:
            columns, rows = state[:2]
            point = guessed(problem, lam, at._replace(columns=columns, rows=rows), state[2])
            coef, fitted = project(2 * point.coef - columns, 2 * point.fitted - rows)
            coef, fitted = coef - point.coef, fitted - point.fitted
            gap = jnp.sqrt(jnp.sum(coef**2 / problem.column_step) + jnp.sum(fitted**2 / problem.row_step))
            return columns + _RELAXATION * coef, rows + _RELAXATION * fitted, point, gap

        point, gap = jax.lax.fori_loop(0, _STEPS, step, (at.columns, at.rows, start, scale))[2:]
        primal, dual = sizes(problem, point)
        balanced = jnp.clip(jnp.nan_to_num(primal / dual, nan=1), scale / 4, scale * 4)
        return point, balanced, gap <= _NEAR * (primal + scale * dual)

    def advance(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        points, scales, near = jax.vmap(round_)(lambdas, *state[:2])
        return points, scales, near.all(), state[3] + 1

    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (lambdas.size, leaf.size)), null)
    state = starts, jnp.ones_like(lambdas), jnp.array(False), jnp.int32(0)
    rounds = jnp.minimum(_ROUNDS, budget.max_iter // _STEPS)
    points = jax.lax.while_loop(lambda state: ~state[2] & (state[3] < rounds), advance, state)[0]
    finite = jnp.isfinite(jnp.hstack(jax.tree.leaves(points)).sum(1, keepdims=True))
    return jax.tree.map(lambda point, start: jnp.where(finite, point, start), points, starts)


def _projection(problem: Prepared) -> Callable[[Array, Array], tuple[Array, Array]]:
    """On fitted = A·coef + offset, in the metric of the steps. It factors the smaller side."""
    matrix, columns, rows = problem.design.matrix, problem.column_step, problem.row_step
    tall = matrix.shape[0] >= matrix.shape[1]
    side, weights, diagonal = (matrix, 1 / rows, 1 / columns) if tall else (matrix.T, columns, rows)
    half = Triangle(lapack.cholesky(side.gram(weights) + jnp.diag(diagonal))).inverse()
    inverse = half.T @ half

    def project(coef: Array, fitted: Array) -> tuple[Array, Array]:
        if tall:
            coef = (coef / columns + matrix.tdot((fitted - problem.offset) / rows)) @ inverse
            return coef, matrix.dot(coef) + problem.offset
        force = (fitted - problem.offset - matrix.dot(coef)) @ inverse
        return coef + columns * matrix.tdot(force), fitted - rows * force

    return project
