"""From a checked job to its path: the fits with their ALO predictions, then refits where called for, then the risk.

This runs on the host, calling compiled steps, or is traced whole into one program.
"""

import dataclasses
import math
from typing import Any

import chex
import numpy as np
from jax import Array

from alojax._call import cases
from alojax._call.exact import reviewed
from alojax._call.ranking import Ranking, unranked
from alojax._call.smoothed import with_smoothed_steps
from alojax._jax.control import namespace, take, tracing
from alojax._job import Fits, Job
from alojax._result import Path
from alojax._review.outputs import output_risks, separates
from alojax._review.review import Review
from alojax._routes import GENERAL, general, route_for
from alojax._routes.protocol import with_fallback
from alojax._status import Caution, Status


def run(job: Job) -> Path:
    """The path, in the order of `job.lambdas`, with flat coefficients."""
    fits = fitted(job)
    if fits.left_out is not None:
        fits = fits._replace(left_out=cases.of_cases(job, fits.left_out))
    if fits.left_out is not None and job.plan.lone_class:
        status = namespace(fits).full(len(fits.coef), Status.LONE_CLASS, "int32")
        fits = fits._replace(left_out=fits.left_out._replace(status=status))
        job = dataclasses.replace(job, plan=dataclasses.replace(job.plan, goal="alo", repair=False))
    if fits.left_out is None:
        status = namespace(fits).where(fits.converged, Status.OK, Status.NOT_CONVERGED).astype("int32")
        return Path(job.lambdas, fits.coef, fits.intercept, status)
    # Chunks that are solved side by side come in any order, and the review needs each λ beside its neighbours.
    xp, unsorted = namespace(job.lambdas), job.plan.solver_chunk == len(job.lambdas) > 1
    order = xp.argsort(-job.lambdas, stable=True) if unsorted else None
    if order is not None:
        job, fits = dataclasses.replace(job, lambdas=take(job.lambdas, order)), take(fits, order)
    assert fits.left_out is not None and job.folds is not None and job.scoring is not None
    verdict = reviewed(job, with_smoothed_steps(job, fits))
    rest = verdict.in_doubt, fits.left_out.leaves_face, _caution(job, verdict)
    path = Path(job.lambdas, fits.coef, fits.intercept, *verdict.score[:6], *rest)
    path = dataclasses.replace(path, _unsolvable=job.folds.a_row_of(verdict.unsolvable))
    if isinstance(job.scoring.metric, Ranking):
        lost = unranked(job.scoring.metric, job.data, fits._replace(left_out=None), path.predictions)
        path = failed(path, namespace(lost).asarray(lost) & (path.status == Status.OK), Status.ILL_CONDITIONED)
    if separates(job.data):
        risks = output_risks(verdict.score.predictions, verdict.score.risk, job.scoring)
        path = dataclasses.replace(path, _outputs=risks)
    path = cases.of_rows(cases.without_dropped(job, path, fits.left_out.fitted), job.folds)
    return path if order is None else take(path, xp.argsort(order))


def failed(path: Path, where: Array, status: Status) -> Path:
    """The path with this status, and without a risk, at some λ."""
    marks: dict[str, Any] = {"status": np.int32(status), "risk": np.inf, "risk_se": np.inf, "in_doubt": True}
    fields = {name: value for name in marks if (value := getattr(path, name)) is not None}
    xp = namespace(where, fields)
    return dataclasses.replace(path, **{name: xp.where(where, marks[name], fields[name]) for name in fields})


def _caution(job: Job, verdict: Review) -> Array:
    assert job.folds is not None and job.scoring is not None
    plan, piloted = job.plan, job.folds.single and job.scoring.metric is None
    bits = {
        Caution.OWN_GRID: plan.own_grid,
        Caution.NULL_TOP: plan.own_grid and any(term.operator.kinked for term in job.data.terms),
        Caution.OTHER_RISK: not piloted,
        Caution.UNREPAIRED: plan.repairable and not plan.repair,
        Caution.REFINED: plan.goal != "alo" or job.given is not None,
    }
    return (Caution.RIVAL * verdict.rivals + sum(bit for bit, holds in bits.items() if holds)).astype("int32")


def fitted(job: Job) -> Fits:
    """By the job's route, or by the general one if that fails its checks."""
    if job.fits is not None:
        fits = general.completed(job, job.fits)
    elif (route := route_for(job)) is GENERAL:
        fits = general.fits(job)
    else:
        fits = with_fallback(route, general.completed, general.fits, job)
    data, count = job.data, len(job.lambdas)
    if data.loss.quadratic and not (tracing() or data.further_rows):
        fits = fits._replace(multipliers=None)
    chex.assert_shape(fits.coef, (count, math.prod(data.shape)))
    chex.assert_shape(fits.intercept, (count, *data.outputs))
    if fits.multipliers is not None:
        chex.assert_shape(fits.multipliers, (count, data.offset.size + data.further_rows))
    if fits.left_out is not None:
        size = data.weights.size if job.request.case_rows is None else job.request.case_rows.size
        chex.assert_shape([fits.left_out.fitted, fits.left_out.predictions], (count, size, *data.outputs))
        chex.assert_shape([fits.left_out.leverage, fits.left_out.exact], (count, size))
    return fits
