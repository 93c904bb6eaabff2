"""The default grid of λ: the route's range, lengthened where the least risk lies below it.

Every path function must arrive at the same grid, so it is judged by a pilot that ignores their further keywords: plain
ALO of single rows under the loss's own metric, with outlying rows capped instead of refitted.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from alojax._call.pipeline import fitted
from alojax._call.plan import FACTORED_LIMIT
from alojax._job import Fits, Job
from alojax._leave_out.approximate import Request
from alojax._leave_out.packs import packs_for
from alojax._problem.problem import Data
from alojax._problem.sharding import on_host
from alojax._problem.sparse import Sparse
from alojax._report import LEVEL, SEPARATED
from alojax._review.outliers import outliers
from alojax._review.risk import Scoring
from alojax._review.score import score
from alojax._routes import route_for
from alojax._status import Status
from alojax._tolerances import tolerances
from alojax.losses._base import Response

_STRETCH = 1e-2  # Each further pilot covers this range.
_STRETCH_LAMBDAS = 9  # They only place the end of the grid, for which a quarter of a decade is near enough.
_MOST_STRETCHES = 7
_ROUGH = tolerances(np.float64).accuracy
_GAIN = 0.005  # The share of the risk that a longer grid must gain.
_RISEN = 0.03
_BEYOND = 0.15  # A lengthened grid ends at this multiple of the best λ.
_SMALL_UNITS = 10.0
_IN_USE = 0.6  # Of all directions. A column for every level of a category leaves some that are never used.


class _Pilot(NamedTuple):
    lambdas: Any
    fits: Fits
    risk: np.ndarray
    freedom: np.ndarray
    error: np.ndarray  # The likely size of ALO's error, as a share of the risk


def with_default_grid(job: Job, count: int, min_ratio: float | None) -> Job:
    """The job with its λ, and with their fits if the pilot has already found them."""
    top, bottom = route_for(job).lambda_range(job)
    dtype = job.data.weights.dtype

    def grid(high: float, low: float, count: int = count) -> Any:
        return np.geomspace(high, low, count).astype(dtype)

    # A loss that is known only by its prox has no risk of its own to go by.
    if min_ratio is not None or count < 3 or getattr(job.data.loss, "value", True) is None:
        return dataclasses.replace(job, lambdas=grid(top, bottom if min_ratio is None else top * min_ratio))
    pilots = [_pilot(job, grid(top, bottom))]
    # The fits of further pilots are not kept.
    rough = dataclasses.replace(job, budget=dataclasses.replace(job.budget, tol=np.maximum(job.budget.tol, _ROUGH)))
    while len(pilots) <= _MOST_STRETCHES and _could_fall(job.data, pilots):
        end = pilots[-1].lambdas[-1]
        pilots.append(_pilot(rough, grid(end, end * _STRETCH, min(count, _STRETCH_LAMBDAS))))

    first, risk = pilots[0], np.concatenate([pilot.risk + pilot.error * np.abs(pilot.risk) for pilot in pilots])
    if len(pilots) > 1 and risk[count:].min() < first.risk.min() - _GAIN * abs(first.risk.min()):
        lambdas = np.concatenate([pilot.lambdas for pilot in pilots])
        best = lambdas[np.argmax(risk <= risk.min() + LEVEL * abs(risk.min()))]
        low = max(min(best * _BEYOND, bottom), lambdas[np.isfinite(risk)].min())
        return dataclasses.replace(job, lambdas=grid(top, low))
    fits = first.fits if job.plain_alo and job.data.constraint is None else first.fits._replace(left_out=None)
    return dataclasses.replace(job, lambdas=first.lambdas, fits=fits)


def _pilot(job: Job, lambdas: Any) -> _Pilot:
    data, kernel = job.data, job.plan.kernel
    if job.request.probes is not None:
        kernel = dataclasses.replace(kernel, limit=FACTORED_LIMIT)
    plan, scoring = (
        dataclasses.replace(job.plan, goal="alo", kernel=kernel),
        Scoring(data.loss, None, data.y, data.weights, outputs=data.outputs),
    )
    # One output needs no whole steps, if the projection on a constraint is ignored.
    request = Request(packs_for(data, None)) if data.outputs else Request(refitted=data.constraint is not None)
    fits = fitted(dataclasses.replace(job, lambdas=lambdas, request=request, scoring=scoring, plan=plan))
    assert fits.left_out is not None
    plain = jax.tree.map(np.asarray, score(fits.left_out, fits.converged, scoring))
    with np.errstate(all="ignore"):
        found = outliers(plain, jax.tree.map(np.asarray, scoring), job.doubt)
    usable = np.isin(plain.status, [Status.OK, Status.SATURATED])
    spare = np.maximum(np.count_nonzero(data.weights) - found.freedom, 1)
    error = np.where(found.exact, tolerances(spare.dtype).accuracy, np.sqrt(found.freedom + 1) / spare)
    return _Pilot(lambdas, fits, np.where(usable, found.rough, np.inf), np.asarray(found.freedom), error)


def _could_fall(data: Data, pilots: list[_Pilot]) -> bool:
    """Whether a smaller λ than those tried could have a lower risk."""
    risk, last = np.concatenate([pilot.risk for pilot in pilots]), pilots[-1]
    least, rows = risk.min(), int(np.count_nonzero(data.weights))
    labelled = data.loss.response in (Response.LABEL, Response.PROPORTION, Response.CLASS)
    negligible = SEPARATED if labelled else tolerances(risk.dtype).root
    if not np.isfinite(risk[-1]) or abs(least) <= negligible * abs(risk[0]):
        return False
    # If the columns are not standardized, one in small units enters the model only at a λ many decades lower.
    slopes = np.asarray(last.fits.multipliers)[-1, : data.offset.size].reshape(data.weights.size, -1)
    waiting = _waiting_units(data, slopes[:, np.argmax(np.abs(slopes).sum(0))])
    if waiting > _SMALL_UNITS and _STRETCH ** (len(pilots) - 1) * waiting**2 > 1:
        return True
    if risk[-1] > least + _RISEN * abs(least):
        return False
    falling = risk[-max(len(last.risk) // 8, 1) - 1] - risk[-1] > LEVEL * abs(least)
    # A level curve may fall again while many directions are unused, unless the last pilot has brought none into use.
    unused = last.freedom[-1] < _IN_USE * min(data.X.shape[1] + data.intercept, rows)
    return bool(falling or (unused and (len(pilots) == 1 or np.ptp(last.freedom) > 0.5)))


def _waiting_units(data: Data, slopes: np.ndarray) -> float:
    """Among columns that clearly explain the residuals, how many times smaller than the largest column one is."""
    X, weights = jax.tree.map(np.asarray, data.X) if on_host(data.X) else data.X, np.asarray(data.weights)

    def sums(by_row: np.ndarray, power: int) -> np.ndarray:
        if isinstance(X, Sparse):
            return np.bincount(X.columns, by_row[X.rows] * X.values**power, X.shape[1])
        return np.asarray((np if on_host(X) else jnp).einsum("i" + ",ij" * power + "->j", by_row, *[X] * power))

    share = weights / weights.sum()
    variances = sums(share, 2) - data.intercept * sums(share, 1) ** 2
    noise = variances * np.sum(slopes**2 / np.where(weights > 0, weights, 1))
    explains = (variances > 0) & (sums(slopes, 1) ** 2 > (2 * np.log(X.shape[1]) + 6) * noise)
    return np.sqrt(max(float(variances.max()), 0) / variances[explains].min(initial=np.inf))
