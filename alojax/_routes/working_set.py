"""The route of a smooth loss with any penalty and constraint that share one prox, on a CPU and outside a trace."""

import functools
import threading
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from alojax._jax.backend import platform, quiet_blas
from alojax._jax.control import Values, counted, tracing
from alojax._leave_out.approximate import LeftOut, newton_is_exact
from alojax._leave_out.refits import Refit, Refitted
from alojax._problem.fusion import unscaled
from alojax._problem.problem import Point, Problem
from alojax._routes import general
from alojax._routes.job import Fits, Job
from alojax._routes.protocol import Models, Refits, Route
from alojax._solve.lambda_range import null_range
from alojax._status import Status
from alojax._working_set import path, steps
from alojax._working_set.model import Model
from alojax._working_set.newton import Solution, factored
from alojax.regularizers._sorted import Slope

_LARGEST = 8192  # The side of a system, which then takes 0.5 GB.
_FEW = 7  # So few folds do not repay compiling the method that refits many side by side.
_SEVERAL = 64
_REMEMBERED_ENTRIES = 2**21


def applies(job: Job) -> bool:
    """A user's loss that may have kinks is tried too. If a row lies on one, the steps fail."""
    data = job.data
    on_host = not tracing() and platform() == "cpu" and not data.sharded and data.X.dtype == np.float64
    # SLOPE's clusters change by the dozen, and its many dear prox maps are quicker inside one program.
    sorting = any(isinstance(unscaled(term.operator), Slope) for term in data.terms)
    return on_host and job.usual and data.loss.differentiable and not (data.further_rows or sorting)


def _model(job: Job) -> Model | None:
    """Without curvature at the null model, Newton's method has nowhere to begin."""
    model = Model.of(job.data, min(job.plan.kernel.limit, _LARGEST))
    return model if np.isfinite(model.steps).all() and (model.steps > 0).all() else None


def _lambda_range(job: Job) -> tuple[float, float]:
    model = _model(job)

    def quick_fit(problem: Problem, lam: float) -> Point | None:
        if model is None or (found := path.reach(model, lam, path.null(model), job.budget)) is None:
            return None
        coef, intercept = model.lowered(found.point.coef[None])
        return general.point_of(problem, coef[0], intercept[0], found.point.slopes.ravel())

    with quiet_blas(min(job.data.X.shape)):
        if model is None or (top := path.null_lambda(model, job.budget)) is None:
            return general.lambda_range(job, quick_fit)
    return null_range(top, int(np.count_nonzero(job.data.weights)), job.data.X.shape[1], np.dtype(float))


def _fits(job: Job) -> tuple[Fits | None, bool]:
    if (model := _model(job)) is None:
        return None, False
    leaving, last, points, found = job.plain_alo, path.null(model), [], []
    with quiet_blas(min(job.data.X.shape)):
        for lam in counted(np.asarray(job.lambdas).tolist(), job.plan.label("path")):
            if (solution := path.reach(model, lam, last, job.budget)) is None:
                return None, False
            last = factored(model, solution)
            points.append(last.point)
            if leaving:
                found.append(_left_out(job, model, last))
                # The general kernel can factor an ill-conditioned face by QR, if it may write X out.
                leaving = found[-1].status == Status.OK or job.data.lazy
    coef, _, slopes, _ = map(np.stack, zip(*points, strict=True))
    left_out = jax.tree.map(lambda *parts: np.concatenate(parts), *found) if leaving else None
    return Fits(*model.lowered(coef), slopes.reshape(len(coef), -1), np.ones(len(coef), bool), left_out), True


def _left_out(job: Job, model: Model, solution: Solution) -> LeftOut:
    """At one λ, with a leading axis."""
    fitted, found = model.predictions(solution.point)[None], steps.steps(model, solution)
    if found is None:
        rows, status = np.zeros(fitted.shape[:2]), Status.ILL_CONDITIONED if solution.system else Status.TOO_LARGE
        return LeftOut(fitted, fitted, rows, np.array([status], np.int32), rows > 0)
    if job.data.constraint is not None and not job.request.refitted:
        found = steps.with_projection(model, solution, found)
    exact = newton_is_exact(job.data.loss, [model.operator])
    return LeftOut.of_steps(
        fitted, found.moves.reshape(fitted.shape), found.leverage[None], found.saturated[None], exact
    )


def _at_fit(job: Job, model: Model | None, lam: Values, fit: Fits) -> Solution | None:
    return None if model is None else path.at_fit(model, float(lam), model.joined(fit.coef, fit.intercept), job.budget)


def refits(job: Job) -> Refits:
    """A fold's refit starts on the full fit's factorization, and compiles nothing."""
    if not applies(job):
        return general.refits(job)
    assert job.folds is not None
    labels, prepared = np.asarray(job.folds.labels), functools.cache(lambda: _model(job))
    local = threading.local()  # Each thread starts from its own refits, so that results do not depend on timing.

    def run(model: Model | None, full: Solution | None, batch: Values) -> Refitted:
        dropped, earlier = labels == batch[0], vars(local).pop(key := str(batch[0]), None)
        if model and full and (found := path.refit(model, full, np.flatnonzero(dropped), earlier, job.budget)):
            room = len(vars(local)) * (found.point.coef.size + found.point.fitted.size) < _REMEMBERED_ENTRIES
            if job.plan.goal == "alo" and room:  # Repairs meet the same rows at each λ.
                setattr(local, key, found[:3])
            return Refitted(model.predictions(found.point), dropped)
        return Refitted(job.data.offset, np.zeros_like(dropped))

    def methods(lam: Values, fit: Fits) -> Iterable[Refit]:
        return [Refit(lambda: functools.partial(run, prepared(), _at_fit(job, prepared(), lam, fit)), 1)]

    # The far rows of a loss that is not quadratic take many steps on a shared inverse.
    shared = job.data.loss.quadratic or job.plan.goal != "alo"
    return general.refits(job, methods, _FEW if shared else _SEVERAL)._replace(threaded=shared)


def models(job: Job, fit: Fits, refitted: Values) -> Iterator[Models]:
    """For single rows, or if all folds are refitted. What fails here is left to the general route."""
    assert job.folds is not None
    everything = not tracing() and bool(np.all(refitted))
    model = _model(job) if applies(job) and (everything or not job.request.grouped) else None
    full = _at_fit(job, model, np.asarray(job.lambdas)[0], fit) if model else None
    found = steps.steps(model, full) if model and full and not everything else None
    if model is None or full is None or (found is None and not everything):
        yield from general.models(job, fit, refitted)
        return
    for block in steps.blocks(model, job.folds.count):
        coef, failed = np.tile(full.point.coef, (block.size, 1)), []
        if found is not None:
            coef = steps.projected(model, steps.coefficients(full, found, block))
        for place in np.flatnonzero(np.asarray(refitted)[block]):
            if solution := path.refit(model, full, np.flatnonzero(job.folds.labels == block[place]), None, job.budget):
                coef[place] = solution.point.coef
            else:
                failed.append(block[place])
        yield Models(block, *model.lowered(coef), np.ones(block.size, bool))
        yield from (general.refitted_model(job, fit, fold) for fold in failed)


ROUTE = Route(applies, _lambda_range, _fits, refits, models)
