"""From a problem and its grid to the path: fits with their ALO predictions, refits where called for, and the risk.

This runs on the host, calling compiled steps, or is traced whole into one program.
"""

import dataclasses
import math
from typing import Any

import chex
import jax
import numpy as np
from jax import Array

from alojax._call import cases
from alojax._call.grid import Grid
from alojax._call.ranking import Ranking, unranked
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.routes import general, routed
from alojax._input.data import Data
from alojax._jax.backend import loops_over_batches
from alojax._jax.control import namespace, take
from alojax._jax.scope import rescoped
from alojax._repair.aim import Aim
from alojax._repair.outputs import output_risks, separates
from alojax._repair.review import Review
from alojax._repair.rounds import reviewed
from alojax._repair.smoothed import with_smoothed_steps
from alojax._results.path import Path
from alojax.core._leave_out.approximate import Request
from alojax.core._problem import Problem
from alojax.core._status import Caution, Status


def run(problem: Problem, grid: Grid, plan: Plan, aim: Aim | None) -> Path:
    """The path, in the order of the grid, with flat coefficients: the core, with faster routes and repairs."""
    # `core.solve_path` and `core.alo`, unless a faster route's proposal passes the core's test
    lambdas, fits = grid.lambdas, fitted(problem, grid, plan, None if aim is None else aim.request)
    if aim is None:
        status = namespace(fits).where(fits.converged, Status.OK, Status.NOT_CONVERGED).astype("int32")
        return Path(lambdas, fits.coef, fits.intercept, status)
    assert fits.left_out is not None
    fits, xp = fits._replace(left_out=cases.of_cases(aim, fits.left_out)), namespace(lambdas)
    if unordered := plan.solver_chunk == len(lambdas) > 1:
        lambdas, fits = take((lambdas, fits), order := xp.argsort(-lambdas, stable=True))
    stepped = with_smoothed_steps(problem, lambdas, plan, aim, fits)
    verdict = reviewed(problem, lambdas, plan, aim, stepped)  # Refits where the steps fall short, and `core.risk`
    path = _as_path(problem._data, lambdas, aim, fits, verdict)
    return take(path, xp.argsort(order)) if unordered else path


def fitted(problem: Problem, grid: Grid, plan: Plan, request: Request | None) -> Fits:
    """The fits, with their ALO predictions if there is a request, in the shapes that the later stages take."""
    stage = rescoped(jax.jit(lambda *given: _fits(*given)), looped=True) if loops_over_batches() else _fits
    fits, data, count = stage(problem, grid, plan, request), problem._data, len(grid.lambdas)
    if data.loss.quadratic and not (plan.traced or data.further_rows):
        fits = fits._replace(multipliers=None)
    chex.assert_shape(fits.coef, (count, math.prod(data.shape)))
    chex.assert_shape(fits.intercept, (count, *data.outputs))
    if fits.multipliers is not None:
        chex.assert_shape(fits.multipliers, (count, data.offset.size + data.further_rows))
    if request is not None and fits.left_out is not None:
        size = data.weights.size if request.case_rows is None else request.case_rows.size
        chex.assert_shape([fits.left_out.fitted, fits.left_out.predictions], (count, size, *data.outputs))
        chex.assert_shape([fits.left_out.leverage, fits.left_out.exact], (count, size))
    return fits


def _fits(problem: Problem, grid: Grid, plan: Plan, request: Request | None) -> Fits:
    if grid.fits is not None:
        return general.completed(problem, grid.lambdas, plan, request, grid.fits)
    if grid.given is not None and request is not None:
        return general.from_given(problem, grid.lambdas, plan, request, grid.given)
    return routed(problem, grid.lambdas, plan, request)


def _as_path(data: Data, lambdas: Array, aim: Aim, fits: Fits, verdict: Review) -> Path:
    assert fits.left_out is not None
    cautions = (Caution.RIVAL * verdict.rivals + aim.cautions).astype("int32")
    rest = verdict.in_doubt, fits.left_out.leaves_face, cautions
    path = Path(lambdas, fits.coef, fits.intercept, *verdict.score[:6], *rest)
    path = dataclasses.replace(path, _unsolvable=aim.folds.a_row_of(verdict.unsolvable))
    if isinstance(aim.scoring.metric, Ranking):
        lost = unranked(aim.scoring.metric, data, fits.bare, path.predictions)
        path = failed(path, namespace(lost).asarray(lost) & (path.status == Status.OK), Status.ILL_CONDITIONED)
    if separates(data):
        risks = output_risks(verdict.score.predictions, verdict.score.risk, aim.scoring)
        path = dataclasses.replace(path, _outputs=risks)
    return cases.of_rows(cases.without_dropped(path, aim.folds, data.weights, fits.left_out.fitted), aim.folds)


def failed(path: Path, where: Array, status: Status) -> Path:
    """The path with this status, and without a risk, at some λ."""
    marks: dict[str, Any] = {"status": np.int32(status), "risk": np.inf, "risk_se": np.inf, "in_doubt": True}
    fields = {name: value for name in marks if (value := getattr(path, name)) is not None}
    xp = namespace(where, fields)
    return dataclasses.replace(path, **{name: xp.where(where, marks[name], fields[name]) for name in fields})
