"""The two schedules of a path: one λ after another, or chunks of them side by side."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax._input.moments import fixed
from alojax._jax.backend import compiled
from alojax._jax.control import Values, choose, chunked, concrete, namespace, unchunked
from alojax._jax.loops import scan
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Method
from alojax.core._solve.implicit import attach
from alojax.core._solve.joint import solve
from alojax.core._solve.newton import Budget, Solution


class Starts(NamedTuple):
    """A point for each λ. Where it is not `usable`, the solutions so far give one."""

    points: Point
    usable: Values | None = None
    solved: Values | None = None  # Where it has passed the test already


class Chunk(NamedTuple):
    """Problems to solve side by side. Fits and refits take this one form, so that they share a compiled program."""

    lambdas: Values
    starts: Point
    dropped: Values  # For each, a mask of the rows of X that it leaves out
    wanted: Values  # The others take no step.

    @staticmethod
    def at(lam: Values, start: Point, dropped: Values, wanted: Values) -> "Chunk":
        """All at one λ, and from one start."""
        xp = namespace(lam, start, dropped)
        repeated = jax.tree.map(lambda leaf: xp.broadcast_to(leaf, (len(wanted), *xp.shape(leaf))), (lam, start))
        return Chunk(repeated[0], repeated[1], dropped, wanted)


def solve_path(
    problem: Prepared,
    lambdas: Array,
    starts: Starts | None,
    budget: Budget,
    method: Method,
    size: int,
    label: str | None,
    threads: int,
) -> tuple[Point, Values]:
    """The points at falling `lambdas`, and whether they are solutions.

    They are solved `size` at a time, from `starts` or else from the solutions so far.
    """

    def step(warm: Values, chunk: tuple[Array, Starts | None]) -> tuple[Values, Values]:
        lambdas, given = chunk
        starts = _points(problem, _predicted(warm, lambdas)) if given is None else given.points
        if given is not None and given.usable is not None:
            starts = choose(given.usable, starts, _points(problem, _predicted(warm, lambdas)))
        solved = np.zeros(size, bool) if given is None or given.solved is None else given.solved
        solutions = solve_chunk(problem, Chunk(lambdas, starts, no_rows(problem, size), ~solved), budget, method)
        xp = namespace(solutions, warm)
        converged = xp.asarray(solutions.converged) | solved
        found = _joined(solutions.point, converged, lambdas)
        return fixed(xp.where(converged[-1], xp.stack([xp.asarray(warm)[1], found[-1]]), xp.asarray(warm))), found

    null = _joined(cold_start(problem), False, np.full((), np.nan, problem.offset.dtype))
    found = scan(step, namespace(null).stack([null, null]), chunked((lambdas, starts), size), label, threads)
    found = unchunked(found, len(lambdas))
    return _points(problem, found), found[:, -2] > 0


def _joined(point: Point, converged: Values, lam: Values) -> Values:
    """As one vector, which a loop carries in one kernel."""
    xp, vectors = namespace(point, converged, lam), (point.coef, point.fitted, point.subgradient, point.multiplier)
    return xp.concatenate([*vectors, *(xp.expand_dims(x, -1) for x in (converged, lam))], axis=-1)


def _points(problem: Prepared, joined: Values) -> Point:
    p, rows = problem.column_step.size, problem.row_step.size
    coef, fitted, subgradient, multiplier, _ = namespace(joined).split(
        joined, np.cumsum([p, rows] * 2).tolist(), axis=1
    )
    return Point(coef, subgradient, fitted, multiplier)


@np.errstate(all="ignore")
def _predicted(warm: Values, lambdas: Values) -> Values:
    """From the last two solutions. Paths are smooth in λ between changes of face, so the secant predicts those too."""
    xp = namespace(warm, lambdas)
    before, last = xp.asarray(warm)
    reach = (xp.asarray(lambdas) - last[-1]) / (last[-1] - before[-1])
    return last + xp.where(reach > 0, xp.minimum(reach, 1), 0)[:, None] * (last - before)


def no_rows(problem: Prepared, size: int) -> np.ndarray | None:
    """The masks of a chunk of full fits. A trace needs none, since there each call has its own program anyway."""
    return np.zeros((size, problem.n // math.prod(problem.outputs)), bool) if concrete(problem) else None


@compiled
def cold_start(problem: Prepared) -> Point:
    """The start of a path: zero coefficients."""
    problem = stop_gradient(problem)
    return problem.sloped(jnp.zeros_like(problem.column_step), problem.offset)


@compiled
def solve_chunk(problem: Prepared, chunk: Chunk, budget: Budget, method: Method) -> Solution:
    """The solution of each of its problems."""

    def one(lam: Array, start: Point, dropped: Array | None, wanted: Array) -> Solution:
        return solve_one(
            problem if dropped is None else problem.without(dropped), lam, start, budget.only_if(wanted), method
        )

    return over_lambdas(one, method)(*chunk)


def solve_one(problem: Prepared, lam: Array, start: Point, budget: Budget, method: Method) -> Solution:
    """The solution, with its implicit derivative."""
    solution = solve(*stop_gradient((problem, lam, problem.whole(start), budget.only_if(lam >= 0))), method)
    solution = problem.whole(solution)
    return solution._replace(point=attach(problem, lam, solution.point, method))


def over_lambdas(function: Callable[..., Any], method: Method) -> Callable[..., Any]:
    """`function` over a leading axis, which has length one unless the method is batched."""
    if method.batched:
        return jax.vmap(function)
    return lambda *items: jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], items)))
