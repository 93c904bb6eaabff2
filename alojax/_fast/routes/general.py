"""The route for every model, which is the core's: Newton steps on the face, and a factorization for the leverages.

`core.solve_path` and `core.alo` are `solve_path` and `approximate`, as called here, with the default keywords.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from alojax._fast import log
from alojax._fast.job import Fits, Job, Models
from alojax._fast.routes.protocol import Route
from alojax._jax.backend import quiet_blas
from alojax._jax.control import Values, chunked, each, namespace, take, tracing, unchunked
from alojax._jax.memory import require_matrix
from alojax.core._leave_out.approximate import LeftOut, approximate, left_out_coefficients
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.lambda_range import default_range
from alojax.core._solve.path import Starts, solve_path
from alojax.core._solve.points import lifted, lowered, points_on_faces
from alojax.core._solve.schedule import first_starts

_MODEL_ENTRIES = 2**22


def lambda_range(job: Job, quick_fit: Callable[[Prepared, float], Point | None] | None = None) -> tuple[float, float]:
    """`quick_fit` may give the solution at a λ, which spares compiling the general solver."""
    problem, chunks = job.problem, (job.plan.solver, job.plan.solver_chunk)
    top, bottom = default_range(problem, job.budget, *chunks, lambda lam: quick_fit and quick_fit(problem, float(lam)))
    return float(top), float(bottom)


def fits(job: Job, proposed: Fits | None = None, passed: Values | None = None) -> Fits:
    """The fits, and their ALO predictions unless fits alone are asked for.

    The solver starts from those `proposed`, and leaves alone those that have `passed` the test.
    """
    problem, plan = job.problem, job.plan
    given, usable = (None, None) if job.given is None else lifted(problem, *job.given)
    starts = None if given is None else Starts(given, usable)
    if proposed is not None:
        xp = namespace(proposed)
        usable = xp.asarray(proposed.converged) & xp.isfinite(xp.asarray(proposed.coef).sum(1))
        starts = Starts(points_on_faces(problem, job.lambdas, proposed[:3]), usable, passed)
    with quiet_blas(min(job.data.X.shape)):
        if starts is None:
            starts = first_starts(job.data, problem, job.lambdas, job.budget, plan.solver)
        solved, converged = solve_path(
            *(problem, job.lambdas, starts, job.budget),
            *(plan.solver, plan.solver_chunk, plan.label("fit"), plan.solver_threads),
        )
    coef, intercept = lowered(problem, solved.coef) if plan.polish or job.given is None else job.given
    log.route(ROUTE.name, len(job.lambdas))
    left_out = None if plan.goal == "fit" else _kernel(job, problem, solved, None if plan.polish else given)
    return Fits(coef, intercept, solved.multiplier, converged, left_out)


def completed(job: Job, found: Fits) -> Fits:
    """Any route's fits, with ALO predictions if they are asked for and missing."""
    if found.left_out is not None or job.plan.goal == "fit":
        return found
    problem = job.problem
    return found._replace(left_out=_kernel(job, problem, points_on_faces(problem, job.lambdas, found[:3]), None))


def stepped_models(job: Job, fit: Fits) -> Iterator[Models]:
    """Each fold's ALO step at the job's one λ, for a few packs at a time, so that n × p numbers need not be held."""
    assert job.packs is not None and job.folds is not None
    problem, packs, count = job.problem, job.packs, job.folds.count
    chunks = chunked(packs, min(max(_MODEL_ENTRIES // (packs.rows.shape[1] * problem.p), 1), len(packs.rows)))
    points = points_on_faces(problem, job.lambdas, take(fit[:3], np.newaxis))
    at_fit = problem, *take((job.lambdas, points), 0)
    steps = functools.partial(left_out_coefficients, *at_fit, method=job.plan.single)
    indices = range(len(chunks.rows))
    found = [unchunked(each(steps, chunks), None)] if tracing() else (steps(take(chunks, i)) for i in indices)
    for folds, coef, intercept, _ in found:
        real = (folds >= 0) & (folds < count)  # Not an empty place, nor a row of padding
        yield Models(namespace(folds).where(real, folds, count), coef, intercept, real)


def _kernel(job: Job, problem: Prepared, points: Point, given: Point | None) -> LeftOut:
    plan = job.plan
    require_matrix(math.prod(problem.outputs), problem.p, "The step of a row's outputs", "Fit fewer outputs at a time.")
    chunks = chunked((job.lambdas, points, given), plan.kernel_chunk)
    with quiet_blas(min(job.data.X.shape)):
        found = each(
            lambda chunk: approximate(problem, chunk[0], chunk[1], chunk[2], job.request, plan.kernel),
            chunks,
            plan.label("leverage"),
            plan.threads,
        )
    return unchunked(found, len(job.lambdas))


ROUTE = Route("general", lambda _: True, lambda_range, fits)
