"""The route of a smooth loss with any penalty and constraint that share one prox, on a CPU and outside a trace."""

import copy
import functools
from collections.abc import Iterator

import jax
import numpy as np

from alojax._fast import log
from alojax._fast.job import Fits, Job, Models
from alojax._fast.routes import general
from alojax._fast.routes.protocol import GaveUpError, Route
from alojax._fast.working_set import path, steps
from alojax._fast.working_set.job import applies, model_of, optimum_at
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum, factored
from alojax._input.sparse import Sparse
from alojax._jax.backend import cores, quiet_blas
from alojax._jax.control import alongside, counted
from alojax._jax.memory import shareable
from alojax.core._leave_out.approximate import LeftOut, newton_is_exact
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.lambda_range import null_range
from alojax.core._solve.points import point_of
from alojax.core._status import Status

_THREADED_WORK, _QUEUED_SIDE = 3e7, 2048
_ROW_WORK = 16  # A narrow face takes as long as if it had so many more columns at BLAS's full speed.


def _lambda_range(job: Job) -> tuple[float, float]:
    model = model_of(job)

    def quick_fit(problem: Prepared, lam: float) -> Point | None:
        if model is None or (found := path.reach(model, lam, path.null(model), job.budget)) is None:
            return None
        coef, intercept = model.lowered(found.point.coef[None])
        return point_of(problem, coef[0], intercept[0], found.point.slopes.ravel())

    with quiet_blas(min(job.data.X.shape)):
        if model is None or (top := path.null_lambda(model, job.budget)) is None:
            return general.lambda_range(job, quick_fit)
    return null_range(top, int(np.count_nonzero(job.data.weights)), job.data.X.shape[1], np.dtype(float))


def _fits(job: Job) -> Fits:
    if (model := model_of(job)) is None:
        raise GaveUpError("the loss has no curvature at the null model")
    count, shape = len(job.lambdas), job.data.offset.shape
    futures, coef = [], np.zeros((count, model.null.size))
    left_out = _empty(count, shape) if job.plain_alo else None
    with quiet_blas(min(job.data.X.shape)), alongside() as start:
        last = (job.start and optimum_at(job, float(job.lambdas[0]), job.start)) or path.null(model)
        for index, lam in enumerate(counted(np.asarray(job.lambdas).tolist(), job.plan.label("path"))):
            if (solution := path.reach(model, lam, last, job.budget)) is None:
                raise GaveUpError(f"its Newton steps do not converge at λ = {lam:.4g}, or the face is too large")
            # The leverages need the solution's own system. The next λ needs only one that is not too old.
            last = solution if solution.fresh else factored(model, solution)
            coef[index] = last.point.coef
            if left_out is not None:
                own = last._replace(hessian=copy.copy(last.hessian))
                task = functools.partial(_record, left_out, index, job, model, own)
                futures.append(start(task, _worth_a_thread(last)))
        for future in futures:
            future.result()
    # The general kernel can factor an ill-conditioned face by QR, if it may write X out.
    if left_out is not None and not isinstance(job.data.X, Sparse) and np.any(left_out.status != Status.OK):
        log.fallback(ROUTE.name, "a face is too ill-conditioned for its leverages")
        left_out = None
    return Fits(*model.lowered(coef), None, np.ones(count, bool), left_out)


def _empty(count: int, shape: tuple[int, ...]) -> LeftOut:
    """For so many λ, and predictions of this shape. With many rows these arrays are most of a call's memory."""
    rows = count, shape[0]
    return LeftOut(
        fitted=shareable((count, *shape), float),
        predictions=shareable((count, *shape), float),
        leverage=shareable(rows, float),
        status=np.empty(count, np.int32),
        exact=shareable(rows, bool),
    )


def _record(whole: LeftOut, index: int, job: Job, model: Model, solution: Optimum) -> None:
    for array, part in zip(jax.tree.leaves(whole), jax.tree.leaves(_left_out(job, model, solution)), strict=True):
        array[index] = part[0]


def _worth_a_thread(solution: Optimum) -> bool:
    """Whether its leverages take long enough, and its system is small enough to wait in a queue."""
    assert solution.directions is not None
    (n, outputs), size = solution.point.fitted.shape, solution.directions.free.size
    return cores() > 1 and n * (size + _ROW_WORK) ** 2 > _THREADED_WORK and min(n * outputs, size) <= _QUEUED_SIDE


def _left_out(job: Job, model: Model, solution: Optimum) -> LeftOut:
    """At one λ, with a leading axis."""
    solution = factored(model, solution)
    fitted, found = model.predictions(*solution.point[:2])[None], steps.steps(model, solution)
    if found is None:
        rows, status = np.zeros(fitted.shape[:2]), Status.ILL_CONDITIONED if solution.system else Status.TOO_LARGE
        return LeftOut(fitted, fitted, rows, np.array([status], np.int32), rows > 0)
    if job.data.constraint is not None and not job.request.refitted:
        found = steps.with_projection(model, solution, found)
    exact = newton_is_exact(job.data.loss, [model.operator])
    return LeftOut.of_steps(
        fitted, found.moves.reshape(fitted.shape), found.leverage[None], found.saturated[None], exact
    )


def stepped_models(job: Job, fit: Fits) -> Iterator[Models]:
    """Each fold's ALO step at the job's one λ. What the working set cannot do is left to the general route."""
    assert job.folds is not None
    model = model_of(job) if applies(job) and not job.request.grouped else None
    full = None if model is None else optimum_at(job, float(np.asarray(job.lambdas)[0]), fit)
    if model is None or full is None or (found := steps.steps(model, factored(model, full))) is None:
        yield from general.stepped_models(job, fit)
        return
    for block in steps.blocks(model, job.folds.count):
        coef = steps.projected(model, steps.coefficients(full, found, block))
        yield Models(block, *model.lowered(coef), np.ones(block.size, bool))


ROUTE = Route("working set", applies, _lambda_range, _fits)
