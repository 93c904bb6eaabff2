"""The default grid of λ: the route's range, lengthened where the least risk lies below it.

Every path function must arrive at the same grid, so it is judged by a pilot that ignores their further keywords: plain
ALO of single rows under the loss's own metric, with outlying rows capped instead of refitted.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._call.pipeline import fitted
from alojax._call.plan import FACTORED_LIMIT
from alojax._jax.backend import compiled
from alojax._leave_out.approximate import Request
from alojax._leave_out.review import review
from alojax._leave_out.risk import Scoring
from alojax._problem.design import column_statistics
from alojax._problem.problem import Data
from alojax._routes import route_for
from alojax._routes.job import Fits, Job
from alojax._tolerances import tolerances
from alojax.losses._base import Response

_STRETCH = 1e-2  # Each further pilot covers this range.
_MOST_STRETCHES = 7
_GAIN = 0.005  # The share of the risk that a longer grid must gain.
_RISEN, _LEVEL = 0.03, 0.002
_BEYOND = 0.15  # A lengthened grid ends at this multiple of the best λ.
_SEPARATED = 0.01  # Classes whose risk has fallen to this share can be told apart, and it will fall for ever.
_SMALL_UNITS = 10.0


class _Pilot(NamedTuple):
    lambdas: Any
    fits: Fits
    risk: np.ndarray
    freedom: np.ndarray


def with_default_grid(job: Job, count: int, min_ratio: float | None) -> Job:
    """The job with its λ, and with their fits if the pilot has already found them."""
    top, bottom = route_for(job).lambda_range(job)
    dtype = job.data.weights.dtype

    def grid(high: float, low: float) -> Any:
        return np.geomspace(high, low, count).astype(dtype)

    # A loss that is known only by its prox has no risk of its own to go by.
    if min_ratio is not None or count < 3 or getattr(job.data.loss, "value", True) is None:
        return dataclasses.replace(job, lambdas=grid(top, bottom if min_ratio is None else top * min_ratio))
    pilots = [_pilot(job, grid(top, bottom))]
    while len(pilots) <= _MOST_STRETCHES and _could_fall(job.data, pilots):
        end = pilots[-1].lambdas[-1]
        pilots.append(_pilot(job, grid(end, end * _STRETCH)))

    first, risk = pilots[0], np.concatenate([pilot.risk for pilot in pilots])
    if risk.min() < first.risk.min() - _GAIN * abs(risk.min()):
        lambdas = np.concatenate([pilot.lambdas for pilot in pilots])
        best = lambdas[np.argmax(risk <= risk.min() + _LEVEL * abs(risk.min()))]
        return dataclasses.replace(job, lambdas=grid(top, max(best * _BEYOND, lambdas[np.isfinite(risk)].min())))
    fits = first.fits if job.plain_alo and job.data.constraint is None else first.fits._replace(left_out=None)
    return dataclasses.replace(job, lambdas=first.lambdas, fits=fits)


def _pilot(job: Job, lambdas: Any) -> _Pilot:
    data, kernel = job.data, job.plan.kernel
    if job.request.probes is not None:
        kernel = dataclasses.replace(kernel, limit=FACTORED_LIMIT)
    plan, scoring = (
        dataclasses.replace(job.plan, goal="alo", kernel=kernel),
        Scoring(data.loss, None, data.y, data.weights),
    )
    request = Request(refitted=data.constraint is not None)  # Spares the whole steps that a projection would need.
    fits = fitted(dataclasses.replace(job, lambdas=lambdas, request=request, scoring=scoring, plan=plan))
    verdict = review(fits.left_out, fits.left_out, fits.converged, lambdas, scoring, job.doubt)
    return _Pilot(lambdas, fits, np.asarray(verdict.rough), np.asarray(verdict.freedom))


def _could_fall(data: Data, pilots: list[_Pilot]) -> bool:
    """Whether a smaller λ than those tried could have a lower risk."""
    risk, last = np.concatenate([pilot.risk for pilot in pilots]), pilots[-1]
    least, rows = risk.min(), int(np.count_nonzero(data.weights))
    labelled = data.loss.response in (Response.LABEL, Response.PROPORTION)
    negligible = _SEPARATED if labelled else tolerances(risk.dtype).root
    if not np.isfinite(risk[-1]) or abs(least) < negligible * abs(risk[0]):
        return False
    # Under a penalty that treats all columns alike, one in small units waits many decades for its turn.
    waiting = float(_waiting_units(data, last.fits.multipliers[-1][: data.weights.size]))
    if waiting > _SMALL_UNITS and _STRETCH ** (len(pilots) - 1) * waiting**2 > 1:
        return True
    lately = risk[-max(len(last.risk) // 8, 1) - 1 :]
    # With every direction in use, or as many as there are rows, a level curve has nothing more to come.
    full = last.freedom[-1] >= 0.98 * min(data.X.shape[1] + data.intercept, rows)
    level = np.ptp(lately) <= _LEVEL * abs(least)
    idle = len(pilots) > 1 and np.ptp(last.risk) <= _LEVEL * abs(least) and np.ptp(last.freedom) < 0.5
    return not (risk[-1] > least + _RISEN * abs(least) or (full and level) or idle)


@compiled
def _waiting_units(data: Data, slopes: Array) -> Array:
    """Among columns that clearly explain the residuals, how many times smaller than the largest column one is."""
    means, squares = column_statistics(data.X, data.weights, data.intercept)
    noise = squares * jnp.sum(slopes**2 / jnp.where(data.weights > 0, data.weights, 1)) / data.weights.sum()
    explains = (data.X.T @ slopes - means * slopes.sum()) ** 2 > (2 * np.log(squares.size) + 6) * noise
    return jnp.sqrt(squares.max() / jnp.min(jnp.where(explains & (squares > 0), squares, jnp.inf)))
