"""The route for every model: Newton steps on the face, and one more factorization for each λ's leverages."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled, quiet_blas
from alojax._jax.control import chunked, each, namespace, take, tracing, unchunked
from alojax._leave_out import downdate, follow
from alojax._leave_out.approximate import LeftOut, approximate
from alojax._leave_out.refits import MEMBERS, Refit, Refitted
from alojax._problem.problem import Point, Problem, prepare
from alojax._routes.job import Fits, Job
from alojax._routes.protocol import Refits, Route
from alojax._solve.lambda_range import default_range
from alojax._solve.path import solve_chunk, solve_path

Methods = Callable[[Problem, Array, Point], Iterable[Refit]]

_FOLLOWED = 12  # They step together, and wait less for a slow one the more they are.


def lambda_range(job: Job, quick_fit: Callable[[Problem, float], Point | None] | None = None) -> tuple[float, float]:
    """`quick_fit` may give the solution at a λ, which spares compiling the general solver."""
    problem, method = prepare(job.data), dataclasses.replace(job.plan.solver, batched=False)
    return default_range(problem, job.budget, method, lambda lam: quick_fit and quick_fit(problem, lam))


def fits(job: Job) -> Fits:
    """The fits, and their ALO predictions unless fits alone are asked for."""
    problem, plan = prepare(job.data), job.plan
    starts = None if job.given is None else _lifted(problem, *job.given)
    with quiet_blas(min(job.data.X.shape)):
        points, converged, _ = solve_path(
            *(problem, job.lambdas, starts, job.budget),
            *(plan.solver, plan.solver_chunk, plan.label("fit"), plan.solver_threads),
        )
    coef, intercept = _lowered(problem, points) if plan.polish or job.given is None else job.given
    left_out = None if plan.goal == "fit" else _kernel(job, problem, points, None if plan.polish else starts)
    return Fits(coef, intercept, points.multiplier, converged, left_out)


def completed(job: Job, found: Fits) -> Fits:
    """Any route's fits, with ALO predictions if they are asked for and missing."""
    if found.left_out is not None or job.plan.goal == "fit":
        return found
    problem = prepare(job.data)
    return found._replace(left_out=_kernel(job, problem, points(problem, found[:3]), None))


def refits(job: Job, faster: Methods | None = None) -> Refits:
    """Many folds on the full fit's factorization, and the rest by the solver: a route's `faster` one, then this."""
    assert job.folds is not None
    folds = job.folds
    # Nothing is prepared for a method that is not reached.
    prepared = functools.cache(lambda: prepare(job.data))
    hessian = functools.cache(lambda: downdate.constant_hessian(prepared()) if job.data.loss.quadratic else None)
    # A traced program holds every method, and a few repairs are not worth compiling more than the solver.
    shared = not tracing() or job.plan.goal != "alo"
    shared &= folds.labels.size <= MEMBERS * folds.count  # Without a large fold the full fit is of little help.

    def methods(lam: Array, fit: Fits) -> Iterator[Refit]:
        problem = prepared()
        point = point_of(problem, *fit[:3])
        if shared and downdate.applies(problem):
            yield downdate.method(problem, lam, point, hessian, folds, job.budget.tol)
        if shared and follow.applies(problem):
            size = min(_FOLLOWED, folds.count)
            yield Refit(functools.partial(_following, job, problem, lam, point), size, least=size)
        if faster is not None and not tracing():
            yield from faster(problem, lam, point)
        yield Refit(lambda: lambda batch: _solved(job, problem, lam, point, batch[0]), 1)

    if tracing():  # Values that are first computed inside a branch cannot be used outside it.
        prepared()
        if shared and downdate.applies(prepared()):
            hessian()
    return Refits(lambda carry, lam, fit: (carry, methods(lam, fit)))


def _following(job: Job, problem: Problem, lam: Array, point: Point) -> Callable[[Array], Refitted]:
    method = dataclasses.replace(job.plan.solver, batched=False)
    full = follow.response(problem, lam, point, method)

    def run(batch: Array) -> Refitted:
        # The solver first checks its start, so it factors a face only where the steps did not reach the solution.
        starts = follow.follow(problem, lam, full, job.folds, batch, job.budget.tol)
        return each(lambda item: _solved(job, problem, lam, *item), (starts, batch)).merged()

    return run


def _solved(job: Job, problem: Problem, lam: Array, start: Point, fold: Array) -> Refitted:
    """One fold's refit, by the same program as the fits."""
    assert job.folds is not None
    xp, method = namespace(problem, lam, fold), dataclasses.replace(job.plan.solver, batched=False)
    dropped, unknown = xp.asarray(job.folds.labels) == fold, np.full((), np.nan, lam.dtype)
    budget = dataclasses.replace(job.budget, max_iter=xp.where(dropped.any(), job.budget.max_iter, np.int32(-1)))
    found = solve_chunk(
        problem.without(dropped), (start, start, unknown, unknown), xp.asarray(lam)[None], None, budget, method
    )
    fitted, converged = take((found[1].point.fitted, found[1].converged), 0)
    return Refitted(fitted[: problem.n], dropped & converged)


def _kernel(job: Job, problem: Problem, points: Point, given: Point | None) -> LeftOut:
    plan = job.plan
    chunks = chunked((job.lambdas, points, given), plan.kernel_chunk)
    with quiet_blas(min(job.data.X.shape)):
        found = each(
            lambda chunk: approximate(problem, chunk[0], chunk[1], chunk[2], job.request, plan.kernel),
            chunks,
            plan.label("leverage"),
            plan.threads,
        )
    return unchunked(found, len(job.lambdas))


@compiled
def point_of(problem: Problem, coef: Array, intercept: Array, multipliers: Array) -> Point:
    """The primal-dual pair of one fit."""
    if problem.intercept:
        coef = jnp.append(coef, intercept + problem.means @ coef - problem.null_intercept)
    return problem.completed(coef, multipliers)


@compiled
def points(problem: Problem, fits: tuple[Array, ...]) -> Point:
    return jax.lax.map(lambda fit: point_of(problem, *fit), fits)


@compiled
def _lifted(problem: Problem, coef: Array, intercept: Array) -> Point:
    return jax.lax.map(lambda fit: problem.lifted(*fit), (coef, intercept))


@compiled
def _lowered(problem: Problem, points: Point) -> tuple[Array, Array]:
    return jax.vmap(problem.lowered)(points)


ROUTE = Route(lambda _: True, lambda_range, lambda job: (fits(job), jnp.array(True)), refits)
