"""Given coefficients, without moving them: whether they are a solution, and the face that they lie on."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from alojax._jax.tolerances import tolerances
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Arguments, arguments, balance, balanced, evaluate, gaps, largest_balance, sizes
from alojax.core._solve.optimality import unmet

_ROUGH = 0.1  # The relative residual beyond which coefficients are taken to belong to another problem.


def solves(problem: Prepared, lam: Array, given: Point, tol: Array) -> Array:
    """Whether a point that satisfies the linear equations passes the test of optimality."""
    problem, (primal, dual) = problem.touching(given.fitted).around(given.fitted), sizes(problem, given)
    scale = balanced(primal, dual, 1.0)
    point = evaluate(problem, lam, at := arguments(problem, given, scale))
    failed = unmet(problem, at, point, problem.completed(given.coef, point.multiplier), primal + scale * dual, tol)
    # Beyond the longest step the slopes are lost in the rounding of the arguments, and seem to vanish.
    return ~failed.any() & ((dual == 0) | (primal <= largest_balance(lam.dtype) * dual))


def with_own_subgradient(problem: Prepared, lam: Array, given: Point) -> Point:
    """With a subgradient of the penalty itself, in place of one that balances the loss.

    A face is read at a long step if some coefficient is huge. That would magnify their difference beyond the others.
    """
    at = arguments(problem, given, jnp.sqrt(balance(problem, given)))
    image = problem.columns.prox(at.columns, at.column_step, lam)
    return dataclasses.replace(given, subgradient=(at.columns - image) / at.column_step)


def within_reach(problem: Prepared, given: Point) -> Array:
    """Whether a point is fit to start from. If it dwarfs its slopes, the solver can run off to where they are lost."""
    primal, dual = sizes(problem, given)
    return (dual == 0) | (tolerances(dual.dtype).rounding * primal <= dual)


def as_given(problem: Prepared, lam: Array, given: Point, solution: Point) -> tuple[Point, Arguments, Array]:
    """The point at the given coefficients, the prox arguments that show its face, and whether it is nearly optimal.

    With a tiny step a prox pins what lies exactly on a kink and nothing else. Coefficients alone do not determine the
    multipliers there, so those of the solution stand in.
    """
    tiny = tolerances(lam.dtype).root * balance(problem, solution)
    # A multiplier on the edge of its set would leave it to rounding whether the kink holds.
    inner = 1 - tolerances(lam.dtype).stiff
    at = arguments(
        problem, Point(given.coef, inner * solution.subgradient, given.fitted, inner * solution.multiplier), tiny
    )
    point = evaluate(problem, lam, at)
    missed = gaps(problem, point, problem.completed(given.coef, point.multiplier))[0]
    primal, dual = sizes(problem, point)
    near = missed <= _ROUGH * dual + tolerances(lam.dtype).accuracy * primal
    return Point(given.coef, point.subgradient, given.fitted, point.multiplier), at, near
