"""From a checked job to its path: the fits with their ALO predictions, then refits where called for, then the risk.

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
from alojax._call.ranking import Ranking, unranked
from alojax._fast.job import Fits, Job
from alojax._fast.routes import general, routed
from alojax._jax.backend import loops_over_batches
from alojax._jax.control import namespace, take, tracing
from alojax._jax.scope import rescoped
from alojax._repair.outputs import output_risks, separates
from alojax._repair.review import Review
from alojax._repair.rounds import reviewed
from alojax._repair.smoothed import with_smoothed_steps
from alojax._results.path import Path
from alojax.core._status import Caution, Status


def run(job: Job) -> Path:
    """The path, in the order of `job.lambdas`, with flat coefficients: the core, with faster routes and repairs."""
    fits = fitted(job)  # `core.solve_path` and `core.alo`, unless a faster route's proposal passes the core's test
    if fits.left_out is None:
        status = namespace(fits).where(fits.converged, Status.OK, Status.NOT_CONVERGED).astype("int32")
        return Path(job.lambdas, fits.coef, fits.intercept, status)
    job, fits, places = _for_review(job, fits)
    verdict = reviewed(job, with_smoothed_steps(job, fits))  # Refits where the steps fall short, and `core.risk`
    path = _as_path(job, fits, verdict)
    return path if places is None else take(path, places)


def _for_review(job: Job, fits: Fits) -> tuple[Job, Fits, Array | None]:
    """By cases and for falling λ; and if that is a new order, the place in it of each of the job's λ."""
    assert fits.left_out is not None
    left_out = cases.of_cases(job, fits.left_out)
    if job.plan.lone_class:
        left_out = left_out._replace(status=namespace(fits).full(len(fits.coef), Status.LONE_CLASS, "int32"))
        job = dataclasses.replace(job, plan=dataclasses.replace(job.plan, goal="alo", repair=False))
    fits, xp = fits._replace(left_out=left_out), namespace(job.lambdas)
    if not job.plan.solver_chunk == len(job.lambdas) > 1:
        return job, fits, None
    order = xp.argsort(-job.lambdas, stable=True)  # A chunk that is solved side by side comes in any order.
    return dataclasses.replace(job, lambdas=take(job.lambdas, order)), take(fits, order), xp.argsort(order)


def _as_path(job: Job, fits: Fits, verdict: Review) -> Path:
    assert fits.left_out is not None and job.folds is not None and job.scoring is not None
    rest = verdict.in_doubt, fits.left_out.leaves_face, _caution(job, verdict)
    path = Path(job.lambdas, fits.coef, fits.intercept, *verdict.score[:6], *rest)
    path = dataclasses.replace(path, _unsolvable=job.folds.a_row_of(verdict.unsolvable))
    if isinstance(job.scoring.metric, Ranking):
        lost = unranked(job.scoring.metric, job.data, fits._replace(left_out=None), path.predictions)
        path = failed(path, namespace(lost).asarray(lost) & (path.status == Status.OK), Status.ILL_CONDITIONED)
    if separates(job.data):
        risks = output_risks(verdict.score.predictions, verdict.score.risk, job.scoring)
        path = dataclasses.replace(path, _outputs=risks)
    return cases.of_rows(cases.without_dropped(job, path, fits.left_out.fitted), job.folds)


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
    """The fits with their ALO predictions, in the shapes that the later stages take."""
    route = rescoped(jax.jit(lambda job: routed(job)), looped=True) if loops_over_batches() else routed
    fits = route(job) if job.fits is None else general.completed(job, job.fits)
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
