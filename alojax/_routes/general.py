"""The route for every model: Newton steps on the face, and one more factorization for each λ's leverages."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled, quiet_blas
from alojax._jax.control import chunked, each, namespace, readable, take, tracing, unchunked
from alojax._jax.memory import require_matrix
from alojax._job import Fits, Job
from alojax._leave_out.approximate import LeftOut, approximate, left_out_coefficients
from alojax._problem.problem import Point, Problem, prepare
from alojax._refit import downdate, follow
from alojax._refit.method import MEMBERS, Refit, Refitted
from alojax._routes.protocol import Models, Refits, Route
from alojax._solve import splitting
from alojax._solve.lambda_range import default_range
from alojax._solve.newton import Solution
from alojax._solve.path import solve_chunk, solve_path, solve_without

Methods = Callable[[Array, Fits], Iterable[Refit]]

_MODEL_ENTRIES = 2**22
_FOLLOWED = 12  # Folds in one batch of `follow`.


def lambda_range(job: Job, quick_fit: Callable[[Problem, float], Point | None] | None = None) -> tuple[float, float]:
    """`quick_fit` may give the solution at a λ, which spares compiling the general solver."""
    problem, method = prepare(job.data), job.plan.single
    return default_range(problem, job.budget, method, lambda lam: quick_fit and quick_fit(problem, lam))


def fits(job: Job) -> Fits:
    """The fits, and their ALO predictions unless fits alone are asked for."""
    problem, plan = prepare(job.data), job.plan
    starts = None if job.given is None else _lifted(problem, *job.given)
    with quiet_blas(min(job.data.X.shape)):
        if starts is None and plan.solver.batched and splitting.applies(job.data):
            starts = splitting.approach(problem, job.lambdas, job.budget)
        solved, converged, _ = solve_path(
            *(problem, job.lambdas, starts, job.budget),
            *(plan.solver, plan.solver_chunk, plan.label("fit"), plan.solver_threads),
        )
    coef, intercept = _lowered(problem, solved) if plan.polish or job.given is None else job.given
    left_out = None if plan.goal == "fit" else _kernel(job, problem, solved, None if plan.polish else starts)
    return Fits(coef, intercept, solved.multiplier, converged, left_out)


def completed(job: Job, found: Fits) -> Fits:
    """Any route's fits, with ALO predictions if they are asked for and missing."""
    if found.left_out is not None or job.plan.goal == "fit":
        return found
    problem = prepare(job.data)
    return found._replace(left_out=_kernel(job, problem, points(problem, found[:3]), None))


def refits(job: Job, faster: Methods | None = None, few: int = 0) -> Refits:
    """Many folds on the full fit's factorization, and the rest by the solver: a route's `faster` one, then this.

    Up to `few` folds go to the faster method at once.
    """
    assert job.folds is not None
    folds = job.folds
    # Nothing is prepared for a method that is not reached.
    prepared = functools.cache(lambda: prepare(job.data))
    hessian = functools.cache(lambda: downdate.constant_hessian(prepared()) if job.data.loss.quadratic else None)
    # A traced program holds every method, and a few repairs are not worth compiling more than the solver.
    shared = not tracing() or job.plan.goal != "alo"
    # If the folds are large, the full fit's factorization is of little help to their refits.
    shared &= folds.labels.size <= MEMBERS * folds.count

    def methods(lam: Array, fit: Fits) -> Iterator[Refit]:
        point = functools.cache(lambda: point_of(prepared(), *fit[:3]))
        if tracing():
            point()
        if shared and downdate.applies(job.data):
            least = max(downdate.least_folds(job.data), few + 1)

            def start() -> Callable[[Array], Refitted]:
                return downdate.started(prepared(), lam, point(), hessian(), folds, job.budget.tol)

            yield Refit(start, min(folds.count, downdate.QUEUE), least)
        if faster is not None:
            yield from faster(lam, fit)
        problem = prepared()
        if shared and follow.applies(problem):
            size = min(_FOLLOWED, folds.count)
            yield Refit(functools.partial(_following, job, problem, lam, point()), size, least=size)
        size = min(job.plan.fold_chunk, folds.count)
        yield Refit(lambda: functools.partial(_solved, job, problem, lam, _repeated(point(), size)), size)

    if tracing():  # Values that are first computed inside a branch cannot be used outside it.
        prepared()
        if shared and downdate.applies(job.data):
            hessian()
    return Refits(lambda carry, lam, fit: (carry, methods(lam, fit)))


def _following(job: Job, problem: Problem, lam: Array, point: Point) -> Callable[[Array], Refitted]:
    full = follow.linearized(problem, lam, point, job.plan.single)

    def run(batch: Array) -> Refitted:
        # The solver first checks its start, so it factors a face only where the steps did not reach the solution.
        starts = follow.follow(problem, lam, full, job.folds, batch, job.budget.tol)
        chunks = chunked((starts, batch), math.gcd(batch.size, job.plan.fold_chunk))
        return each(lambda item: _solved(job, problem, lam, *item), chunks).merged()

    return run


def _solved(job: Job, problem: Problem, lam: Array, starts: Point, batch: Array) -> Refitted:
    assert job.folds is not None
    dropped, solutions = _solutions(job, problem, lam, starts, batch)
    fitted = solutions.point.fitted[:, : problem.n].reshape(batch.size, *job.data.offset.shape)
    return Refitted(fitted, dropped & solutions.converged[:, None]).merged()


def _solutions(job: Job, problem: Problem, lam: Array, starts: Point, batch: Array) -> tuple[Array, Solution]:
    """The rows of each fold, and the solution without them. On the sequential schedule the program is the fits'."""
    assert job.folds is not None
    xp = namespace(problem, lam, starts, batch)
    dropped = xp.asarray(job.folds.labels) == xp.asarray(batch)[:, None]
    if job.plan.solver.batched:
        return dropped, solve_without(problem, lam, starts, dropped, job.budget, job.plan.solver)
    start, unknown = take(starts, 0), np.full((), np.nan, lam.dtype)
    budget = dataclasses.replace(job.budget, max_iter=xp.where(dropped.any(), job.budget.max_iter, np.int32(-1)))
    trail, lambdas = (start, start, unknown, unknown), xp.asarray(lam)[None]
    solution = solve_chunk(problem.without(dropped[0]), trail, lambdas, None, budget, job.plan.solver)[1]
    return dropped, take(solution, slice(None))


def _repeated(point: Point, count: int) -> Point:
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (count, leaf.size)), point)


def models(job: Job, fit: Fits, refitted: Array) -> Iterator[Models]:
    """The steps for a few packs at a time, so that n × p numbers need not be held; then the refits."""
    problem, packs, lam = prepare(job.data), job.packs, take(job.lambdas, 0)
    point, count = point_of(problem, *fit[:3]), refitted.size
    if packs is not None and not (readable(refitted) and refitted.all()):
        size = min(max(_MODEL_ENTRIES // (packs.rows.shape[1] * problem.p), 1), len(packs.rows))
        chunks = chunked(packs, size)
        steps = functools.partial(left_out_coefficients, problem, lam, point, method=job.plan.single)
        indices = range(len(chunks.rows))
        found = [unchunked(each(steps, chunks), None)] if tracing() else (steps(take(chunks, i)) for i in indices)
        for folds, coef, intercept in found:
            real = (folds >= 0) & (folds < count)  # Not an empty place, nor a row of padding
            yield Models(namespace(folds).where(real, folds, count), coef, intercept, real)
    if not tracing():
        yield from (refitted_model(job, fit, fold) for fold in np.flatnonzero(refitted))
        return
    queue = jnp.where(refitted, jnp.arange(count), count)
    yield unchunked(each(functools.partial(refitted_model, job, fit), queue), count)


def refitted_model(job: Job, fit: Fits, fold: Any) -> Models:
    """That of one fold. An empty place costs nothing."""
    problem, batch = prepare(job.data), namespace(fold).asarray(fold, "int32")[None]
    solution = _solutions(job, problem, take(job.lambdas, 0), _repeated(point_of(problem, *fit[:3]), 1), batch)[1]
    return Models(batch, *_lowered(problem, solution.point), solution.converged)


def _kernel(job: Job, problem: Problem, points: Point, given: Point | None) -> LeftOut:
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


@compiled
def point_of(problem: Problem, coef: Array, intercept: Array, multipliers: Array) -> Point:
    """The primal-dual pair of one fit."""
    return problem.completed(problem.joined(coef, intercept), multipliers)


@compiled
def points(problem: Problem, fits: tuple[Array, ...]) -> Point:
    return jax.lax.map(lambda fit: point_of(problem, *fit), fits)


@compiled
def _lifted(problem: Problem, coef: Array, intercept: Array) -> Point:
    return jax.lax.map(lambda fit: problem.lifted(*fit), (coef, intercept))


@compiled
def _lowered(problem: Problem, points: Point) -> tuple[Array, Array]:
    return jax.vmap(problem.lowered)(points.coef)


ROUTE = Route(lambda _: True, lambda_range, lambda job: (fits(job), jnp.array(True)), refits, models)
