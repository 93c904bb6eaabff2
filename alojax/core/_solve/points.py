"""Between the user's coefficients and the solver's primal-dual points."""

import jax
from jax import Array

from alojax._jax.backend import compiled
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.given import with_own_subgradient, within_reach


@compiled
def point_of(problem: Prepared, coef: Array, intercept: Array, multipliers: Array | None) -> Point:
    """The point of one fit. Without multipliers the loss is smooth and no term adds rows, so they are its slopes."""
    joined = problem.joined(coef, intercept)
    if multipliers is None:
        fitted = problem.design.matrix.dot(joined) + problem.offset
        multipliers = problem.touching(fitted).loss.slopes(fitted)
    return problem.completed(joined, multipliers)


@compiled
def points_of(problem: Prepared, fits: tuple[Array, ...]) -> Point:
    """`point_of` at each λ."""
    return jax.lax.map(lambda fit: point_of(problem, *fit), fits)


@compiled
def points_on_faces(problem: Prepared, lambdas: Array, fits: tuple[Array, ...]) -> Point:
    """`points_of`, for a reader of their faces."""
    return jax.lax.map(lambda at: with_own_subgradient(problem, at[0], point_of(problem, *at[1])), (lambdas, fits))


@compiled
def lifted(problem: Prepared, coef: Array, intercept: Array) -> tuple[Point, Array]:
    """The points of coefficients that come without multipliers, and whether each is fit to start from."""
    points = jax.lax.map(lambda fit: problem.lifted(*fit), (coef, intercept))
    return points, jax.vmap(lambda point: within_reach(problem, point))(points)


@compiled
def lowered(problem: Prepared, joined: Array) -> tuple[Array, Array]:
    """The user's flat coefficients and intercepts, for stacked vectors of the solver."""
    return jax.vmap(problem.lowered)(joined)
