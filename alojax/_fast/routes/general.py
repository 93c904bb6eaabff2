"""The route for every model, which is the core's: Newton steps on the face, and a factorization for the leverages.

`core.solve_path` and `core.alo` are `solve_path` and `approximate`, as called here, with the default keywords.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jax import Array

from alojax._fast import log
from alojax._fast.plan import Plan
from alojax._fast.results import Fits, Models
from alojax._jax.backend import quiet_blas
from alojax._jax.control import Values, chunked, namespace, take, unchunked
from alojax._jax.loops import each
from alojax._jax.memory import require_matrix
from alojax._jax.pytree import pytree, static
from alojax.core._leave_out.approximate import LeftOut, Request, approximate, left_out_coefficients
from alojax.core._leave_out.packs import Packs
from alojax.core._prepared import Point, Prepared
from alojax.core._problem import Problem
from alojax.core._solve.lambda_range import default_range
from alojax.core._solve.path import Starts, solve_path
from alojax.core._solve.points import lifted, lowered, points_on_faces
from alojax.core._solve.schedule import first_starts

NAME = "general"

_MODEL_ENTRIES = 2**22


@pytree
class Given:
    """Another solver's flat coefficients and intercepts at each λ, and whether to go on to the solution."""

    coef: Array
    intercept: Array
    polish: bool = static()


def lambda_range(
    problem: Problem, plan: Plan, quick_fit: Callable[[Prepared, float], Point | None] | None = None
) -> tuple[float, float]:
    """`quick_fit` may give the solution at a λ, which spares compiling the general solver."""
    inner, chunks = problem._inner, (plan.solver, plan.solver_chunk)
    top, bottom = default_range(inner, plan.budget, *chunks, lambda lam: quick_fit and quick_fit(inner, float(lam)))
    return float(top), float(bottom)


def fits(
    problem: Problem, lambdas: Array, plan: Plan, request: Request | None, proposed: Fits | None, passed: Values | None
) -> Fits:
    """The solver starts from any fits that are `proposed`, and leaves alone those that have `passed` the test."""
    inner = problem._inner
    log.route(NAME, len(lambdas) if passed is None or plan.traced else int(np.sum(~passed)))
    if proposed is None:
        starts = first_starts(problem._data, inner, lambdas, plan.budget, plan.solver)
    else:
        xp = namespace(proposed)
        usable = xp.asarray(proposed.converged) & xp.isfinite(xp.asarray(proposed.coef).sum(1))
        starts = Starts(points_on_faces(inner, lambdas, proposed[:3]), usable, passed)
    solved, converged = _solved(inner, lambdas, plan, starts)
    left_out = None if request is None else _kernel(inner, lambdas, plan, request, solved, None)
    return Fits(*lowered(inner, solved.coef), solved.multiplier, converged, left_out)


def from_given(problem: Problem, lambdas: Array, plan: Plan, request: Request, given: Given) -> Fits:
    """The solver runs also without `polish`, for the multipliers."""
    inner = problem._inner
    log.route(NAME, len(lambdas))
    points, usable = lifted(inner, given.coef, given.intercept)
    solved, converged = _solved(inner, lambdas, plan, Starts(points, usable))
    models = lowered(inner, solved.coef) if given.polish else (given.coef, given.intercept)
    left_out = _kernel(inner, lambdas, plan, request, solved, None if given.polish else points)
    return Fits(*models, solved.multiplier, converged, left_out)


def completed(problem: Problem, lambdas: Array, plan: Plan, request: Request | None, found: Fits) -> Fits:
    """Any route's fits, with ALO if that is requested and missing."""
    if found.left_out is not None or request is None:
        return found
    inner = problem._inner
    points = points_on_faces(inner, lambdas, found[:3])
    return found._replace(left_out=_kernel(inner, lambdas, plan, request, points, None))


def stepped_models(problem: Problem, lam: Array, plan: Plan, fit: Fits, packs: Packs, count: int) -> Iterator[Models]:
    """The ALO step of each of so many folds, for a few packs at a time, so that n × p numbers need not be held."""
    inner = problem._inner
    chunks = chunked(packs, min(max(_MODEL_ENTRIES // (packs.rows.shape[1] * inner.p), 1), len(packs.rows)))
    point = take(points_on_faces(inner, *take((lam, fit[:3]), np.newaxis)), 0)
    steps = functools.partial(left_out_coefficients, inner, lam, point, method=plan.single)
    indices = range(len(chunks.rows))
    found = [unchunked(each(steps, chunks), None)] if plan.traced else (steps(take(chunks, i)) for i in indices)
    for folds, coef, intercept, _ in found:
        real = (folds >= 0) & (folds < count)  # Not an empty place, nor a row of padding
        yield Models(namespace(folds).where(real, folds, count), coef, intercept, real)


def _solved(inner: Prepared, lambdas: Array, plan: Plan, starts: Starts | None) -> tuple[Point, Values]:
    layout = plan.solver, plan.solver_chunk, plan.label("fit"), plan.solver_threads
    with quiet_blas(inner.shorter_side):
        return solve_path(inner, lambdas, starts, plan.budget, *layout)


def _kernel(
    inner: Prepared, lambdas: Array, plan: Plan, request: Request, points: Point, given: Point | None
) -> LeftOut:
    require_matrix(math.prod(inner.outputs), inner.p, "The step of a row's outputs", "Fit fewer outputs at a time.")
    chunks = chunked((lambdas, points, given), plan.kernel_chunk)
    with quiet_blas(inner.shorter_side):
        found = each(
            lambda chunk: approximate(inner, chunk[0], chunk[1], chunk[2], request, plan.kernel),
            chunks,
            plan.label("leverage"),
            plan.threads,
        )
    return unchunked(found, len(lambdas))
