"""The route of a smooth loss with any penalty and constraint that share one prox, on a CPU and outside a trace."""

import copy
import functools
import weakref
from collections.abc import Callable, Iterator

import jax
import numpy as np

from alojax._jax.backend import cores, platform, quiet_blas
from alojax._jax.control import Values, alongside, counted, tracing
from alojax._job import Fits, Job
from alojax._leave_out.approximate import LeftOut, newton_is_exact
from alojax._problem.fusion import fuse, unscaled
from alojax._problem.problem import Data, Point, Problem
from alojax._refit.method import MEMBERS, Refit, Refitted
from alojax._routes import general
from alojax._routes.protocol import Models, Refits, Route
from alojax._solve.lambda_range import null_range
from alojax._status import Status
from alojax._working_set import lockstep, path, steps
from alojax._working_set.model import Model
from alojax._working_set.newton import Optimum, factored
from alojax._working_set.preconditioner import has_preconditioner, preconditioner

Solver = Callable[[np.ndarray], path.Refits]  # From the rows of each fold, `(n, folds)`

_LARGEST = 8192  # The side of a system, which then takes 0.5 GB.
# So many folds do not repay compiling `downdate`: where it suits the job, and where it does not.
_FEW, _SEVERAL = 7, 64
_FILLED = 0.1  # A batch with a smaller share of its places filled is slower than one fold after another.
_THREADS = 2  # More threads would mostly wait for the interpreter's lock.
_THREADED_WORK, _QUEUED_SIDE = 3e7, 2048
_MODELS: weakref.WeakKeyDictionary[Data, Model] = weakref.WeakKeyDictionary()


def applies(job: Job) -> bool:
    """A user's loss that may have kinks is tried too. If a row lies on one, the steps fail."""
    data = job.data
    on_host = not tracing() and platform() == "cpu" and not data.sharded and data.X.dtype == np.float64
    # A clustered face takes many steps, each with a costly prox, and those are quicker inside one program.
    clustered = any(unscaled(term.operator).clustered for term in data.terms)
    return on_host and job.usual and data.loss.differentiable and not (data.further_rows or clustered)


def _model(job: Job) -> Model | None:
    """Without curvature at the null model, Newton's method has nowhere to begin."""
    limit, model = min(job.plan.kernel.limit, _LARGEST), _MODELS.get(job.data)
    if model is None or model.limit != limit:  # The stages of a call share one copy of X, which ends with the call.
        model = _MODELS[job.data] = Model.of(job.data, limit)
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
    last, points, futures = path.null(model), [], []
    with quiet_blas(min(job.data.X.shape)), alongside() as start:
        for lam in counted(np.asarray(job.lambdas).tolist(), job.plan.label("path")):
            if (solution := path.reach(model, lam, last, job.budget)) is None:
                return None, False
            # The leverages need the solution's own system. The next λ needs only one that is not too old.
            last = solution if solution.fresh else factored(model, solution)
            points.append(last.point)
            if job.plain_alo:
                task = functools.partial(_left_out, job, model, last._replace(hessian=copy.copy(last.hessian)))
                futures.append(start(task, _worth_a_thread(last)))
        found = [future.result() for future in futures]
    # The general kernel can factor an ill-conditioned face by QR, if it may write X out.
    leaving = found and (job.data.lazy or all(part.status == Status.OK for part in found))
    coef, _, slopes, _ = map(np.stack, zip(*points, strict=True))
    left_out = jax.tree.map(lambda *parts: np.concatenate(parts), *found) if leaving else None
    return Fits(*model.lowered(coef), slopes.reshape(len(coef), -1), np.ones(len(coef), bool), left_out), True


def _worth_a_thread(solution: Optimum) -> bool:
    """Whether its leverages take long enough, and its system is small enough to wait in a queue."""
    assert solution.directions is not None
    (n, outputs), size = solution.point.fitted.shape, solution.directions.free.size
    return cores() > 1 and n * size**2 > _THREADED_WORK and min(n * outputs, size) <= _QUEUED_SIDE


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


def _at_fit(job: Job, model: Model | None, lam: Values, fit: Fits) -> Optimum | None:
    return None if model is None else path.at_fit(model, float(lam), model.joined(fit.coef, fit.intercept), job.budget)


def refits(job: Job) -> Refits:
    """The route's own methods compile little. The general route's first one is better for some jobs with many folds."""
    if not applies(job):
        return general.refits(job)
    assert job.folds is not None
    labels, count = np.asarray(job.folds.labels), job.folds.count

    def run(model: Model, solver: Solver, batch: Values) -> Refitted:
        found = solver(dropped := labels[:, None] == batch[batch < count])
        own = model.predictions(found.coef, found.fitted)[np.arange(labels.size), ..., dropped.argmax(1)]
        return Refitted(own, (dropped & found.done).any(1))

    def methods(lam: Values, fit: Fits) -> Iterator[Refit]:
        if (model := _model(job)) and (full := _at_fit(job, model, lam, fit)):
            for start, size in _solvers(job, model, full):
                yield Refit(lambda start=start: functools.partial(run, model, start()), size, _FILLED * size)  # type: ignore[misc]

    # `downdate` inverts all p columns, and needs many steps to repair outlying rows unless the loss is quadratic.
    suited = job.data.loss.quadratic or job.plan.goal != "alo"
    if _side_by_side(job) and not (suited and np.count_nonzero(job.data.weights) > job.data.X.shape[1]):
        return general.refits(job, methods, count)._replace(threads=min(cores(), _THREADS))
    return general.refits(job, methods, _FEW) if suited else general.refits(job, methods, _SEVERAL)._replace(threads=1)


def _side_by_side(job: Job) -> bool:
    """Whether folds can be refitted in lockstep. A large one changes the face too much."""
    assert job.folds is not None
    operator = fuse(job.data.all_terms)[0]
    return (operator is None or operator.separable) and job.folds.labels.size <= MEMBERS * job.folds.count


def _solvers(job: Job, model: Model, full: Optimum) -> Iterator[tuple[Callable[[], Solver], int]]:
    """The fastest first: the function that starts each one, and how many folds it takes at once."""
    if _side_by_side(job) and has_preconditioner(full):
        tol = float(job.budget.tol)
        yield lambda: functools.partial(lockstep.refits, model, full, preconditioner(full), tol), lockstep.width(model)
    yield lambda: functools.partial(path.refit, model, factored(model, full), job.budget), 1


def models(job: Job, fit: Fits, refitted: Values) -> Iterator[Models]:
    """For single rows, or if all folds are refitted. What fails here is left to the general route."""
    assert job.folds is not None
    everything = not tracing() and bool(np.all(refitted))
    model = _model(job) if applies(job) and (everything or not job.request.grouped) else None
    full = _at_fit(job, model, np.asarray(job.lambdas)[0], fit) if model else None
    found = steps.steps(model, factored(model, full)) if model and full and not everything else None
    if model is None or full is None or (found is None and not everything):
        yield from general.models(job, fit, refitted)
        return
    if found is not None:
        for block in steps.blocks(model, job.folds.count):
            coef = steps.projected(model, steps.coefficients(full, found, block))
            yield Models(block, *model.lowered(coef), np.ones(block.size, bool))
    left, labels = np.array(refitted), np.asarray(job.folds.labels)[:, None]
    for start, size in _solvers(job, model, full):
        if (queue := np.flatnonzero(left)).size < _FILLED * size:
            continue
        solver = start()
        for batch in np.array_split(queue, -(-queue.size // size)):
            coef, _, done = solver(labels == batch)
            left[batch] = ~done
            yield Models(batch, *model.lowered(coef.T), done)
    yield from (general.refitted_model(job, fit, fold) for fold in np.flatnonzero(left))


ROUTE = Route(applies, _lambda_range, _fits, refits, models)
