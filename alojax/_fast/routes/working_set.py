"""The route of a smooth loss with any penalty and constraint that share one prox, on a CPU and outside a trace."""

import copy
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from alojax._fast.plan import Plan
from alojax._fast.results import Fits, Models
from alojax._fast.routes import general
from alojax._fast.routes.protocol import Route
from alojax._fast.working_set import path, steps
from alojax._fast.working_set.entry import applies, model_of, optimum_at
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum, factored
from alojax._input.folds import Folds
from alojax._jax.backend import cores, quiet_blas
from alojax._jax.loops import alongside, counted
from alojax._jax.memory import shareable
from alojax.core._leave_out.approximate import LeftOut, Request, newton_is_exact
from alojax.core._prepared import Point, Prepared
from alojax.core._problem import Problem
from alojax.core._solve.lambda_range import null_range
from alojax.core._solve.points import point_of
from alojax.core._status import Status

_THREADED_WORK, _QUEUED_SIDE = 3e7, 2048
_ROW_WORK = 16  # A narrow face takes as long as if it had so many more columns at BLAS's full speed.
_FAILURES = 2  # After so many λ in a row, the face is too large or rows lie on kinks, as they will at the rest.


def _lambda_range(problem: Problem, plan: Plan) -> tuple[float, float]:
    if not applies(problem, plan):
        return general.lambda_range(problem, plan)
    data, model = problem._data, model_of(problem, plan)

    def quick_fit(inner: Prepared, lam: float) -> Point | None:
        if (found := path.reach(model, lam, path.null(model), plan.budget)) is None:
            return None
        coef, intercept = model.lowered(found.point.coef[None])
        return point_of(inner, coef[0], intercept[0], found.point.slopes.ravel())

    with quiet_blas(min(data.X.shape)):
        if (top := path.null_lambda(model, plan.budget)) is None:
            return general.lambda_range(problem, plan, quick_fit)
    return null_range(top, int(np.count_nonzero(data.weights)), data.X.shape[1], np.dtype(float))


def _fits(problem: Problem, lambdas: Array, plan: Plan, request: Request | None) -> Fits:
    model, count, shape = model_of(problem, plan), len(lambdas), problem._data.offset.shape
    futures, coef, reached = [], np.zeros((count, model.null.size)), np.zeros(count, bool)
    left_out = None if request is None else _empty(count, shape)
    with quiet_blas(min(problem._data.X.shape)), alongside() as start:
        last, failures = path.null(model), 0
        for index, lam in enumerate(counted(np.asarray(lambdas).tolist(), plan.label("path"))):
            if failures == _FAILURES or (solution := path.reach(model, lam, last, plan.budget)) is None:
                failures = min(failures + 1, _FAILURES)
                continue
            # The leverages need the solution's own system. The next λ needs only one that is not too old.
            last, failures = solution if solution.fresh else factored(model, solution), 0
            coef[index], reached[index] = last.point.coef, True
            if left_out is not None and request is not None:
                own = last._replace(hessian=copy.copy(last.hessian))
                task = functools.partial(_record, left_out, index, request, model, own)
                futures.append(start(task, _worth_a_thread(last)))
        for future in futures:
            future.result()
    for array in jax.tree.leaves(left_out):
        array[~reached] = np.nan if array.dtype == float else 0
    return Fits(*model.lowered(coef), None, reached, left_out)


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


def _record(whole: LeftOut, index: int, request: Request, model: Model, solution: Optimum) -> None:
    for array, part in zip(jax.tree.leaves(whole), jax.tree.leaves(_left_out(request, model, solution)), strict=True):
        array[index] = part[0]


def _worth_a_thread(solution: Optimum) -> bool:
    """Whether its leverages take long enough, and its system is small enough to wait in a queue."""
    assert solution.directions is not None
    (n, outputs), size = solution.point.fitted.shape, solution.directions.free.size
    return cores() > 1 and n * (size + _ROW_WORK) ** 2 > _THREADED_WORK and min(n * outputs, size) <= _QUEUED_SIDE


def _left_out(request: Request, model: Model, solution: Optimum) -> LeftOut:
    """At one λ, with a leading axis."""
    solution = factored(model, solution)
    fitted, found = model.predictions(*solution.point[:2])[None], steps.steps(model, solution)
    if found is None:
        rows, status = np.zeros(fitted.shape[:2]), Status.ILL_CONDITIONED if solution.system else Status.TOO_LARGE
        return LeftOut(fitted, fitted, rows, np.array([status], np.int32), rows > 0)
    if model.data.constraint is not None and not request.refitted:
        found = steps.with_projection(model, solution, found)
    exact = newton_is_exact(model.data.loss, [model.operator])
    return LeftOut.of_steps(
        fitted, found.moves.reshape(fitted.shape), found.leverage[None], found.saturated[None], exact
    )


def stepped_models(problem: Problem, lam: Array, plan: Plan, fit: Fits, folds: Folds) -> Iterator[Models] | None:
    """Each single row's ALO step at one λ, if the working set can find them."""
    if not (folds.of_one_row and plan.choice.allows(ROUTE.name) and applies(problem, plan)):
        return None
    full = optimum_at(model := model_of(problem, plan), plan, float(lam), fit)
    if full is None or (found := steps.steps(model, factored(model, full))) is None:
        return None

    def models(block: np.ndarray) -> Models:
        coef = steps.projected(model, steps.coefficients(full, found, block))
        return Models(block, *model.lowered(coef), np.ones(block.size, bool))

    return map(models, steps.blocks(model, folds.count))


ROUTE = Route("working set", applies, _lambda_range, _fits)
