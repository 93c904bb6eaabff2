"""The two schedules of a path: one λ after another, or chunks of them side by side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax.backend import compiled
from alojax._jax.control import choose, chunked, scan, unchunked
from alojax._problem.problem import Point, Problem
from alojax._solve.face import LAMBDA_AXIS, Method
from alojax._solve.implicit import attach
from alojax._solve.joint import solve
from alojax._solve.newton import Budget, Solution

_WarmStart = tuple[Point, Point, Array, Array]  # The last two solutions, and their λ.


def solve_path(
    problem: Problem,
    lambdas: Array,
    starts: Point | None,
    budget: Budget,
    method: Method,
    size: int,
    label: str | None,
    threads: int,
) -> Solution:
    """Solve for falling `lambdas`, `size` at a time, from `starts` or else from the solutions so far."""

    def step(warm: _WarmStart, chunk: tuple[Array, Point | None]) -> tuple[_WarmStart, Solution]:
        return solve_chunk(problem, warm, *chunk, budget, method)

    return unchunked(scan(step, cold_start(problem), chunked((lambdas, starts), size), label, threads), len(lambdas))


@compiled
def cold_start(problem: Problem) -> _WarmStart:
    """The start of a path: zero coefficients."""
    problem = stop_gradient(problem)
    null = problem.lifted(jnp.zeros(problem.p, problem.offset.dtype), problem.null_intercept)
    unknown = jnp.full((), jnp.nan, problem.offset.dtype)
    return null, null, unknown, unknown


@compiled
def solve_chunk(
    problem: Problem, warm: _WarmStart, lambdas: Array, starts: Point | None, budget: Budget, method: Method
) -> tuple[_WarmStart, Solution]:
    """Solve for a few λ that follow the last ones, and return the warm start for the next."""
    before, last, lam_before, lam_last = warm

    def one(lam: Array, start: Point | None) -> Solution:
        if start is None:
            # Paths are smooth in λ between changes of face, so the secant predicts those changes too.
            reach = jnp.clip(jnp.nan_to_num((lam - lam_last) / (lam_last - lam_before)), 0, 1)
            start = jax.tree.map(lambda a, b: b + reach * (b - a), before, last)
        solution = solve(*stop_gradient((problem, lam, start)), budget, method)
        return solution._replace(point=attach(problem, lam, solution.point, method))

    solutions = over_lambdas(one, method)(lambdas, starts)
    newest = jax.tree.map(lambda leaf: leaf[-1], solutions)
    return stop_gradient(choose(newest.converged, (last, newest.point, lam_last, lambdas[-1]), warm)), solutions


@compiled
def solve_without(
    problem: Problem, lam: Array, starts: Point, dropped: Array, budget: Budget, method: Method
) -> Solution:
    """Solve side by side without the rows that each mask of `dropped` marks. Where one marks none, no step is taken."""

    def one(start: Point, rows: Array) -> Solution:
        fewer, max_iter = problem.without(rows), jnp.where(rows.any(), budget.max_iter, -1)
        solution = solve(*stop_gradient((fewer, lam, start)), Budget(budget.tol, max_iter), method)
        return solution._replace(point=attach(fewer, lam, solution.point, method))

    return over_lambdas(one, method)(starts, dropped)


def over_lambdas(function: Callable[..., Any], method: Method) -> Callable[..., Any]:
    """`function` over a leading axis, which has length one unless the method is batched."""
    if method.batched:
        return jax.vmap(function, axis_name=LAMBDA_AXIS)
    return lambda *items: jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], items)))
