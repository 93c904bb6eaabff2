"""The default grid of λ: the route's range, lengthened where the least risk lies beyond it.

Every path function must arrive at the same grid, so it is judged by a pilot that ignores their further keywords: plain
ALO of single rows under the loss's own metric, with outlying rows capped instead of refitted.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from alojax import _checks as checks
from alojax._call.grid import Grid
from alojax._call.options import Options
from alojax._call.pipeline import fitted
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.routes import lambda_range
from alojax._fast.working_set.functions import derivatives
from alojax._input.data import Data
from alojax._input.sparse import Sparse
from alojax._jax.control import Values
from alojax._jax.sharding import on_host
from alojax._jax.tolerances import tolerances
from alojax._repair.blocks import by_lambda
from alojax._repair.doubt import Doubt, at_vertex, counted, rough_risk, undefined_rows
from alojax._repair.score import score
from alojax._results.report import LEVEL, SEPARATED
from alojax.core._leave_out.approximate import Request
from alojax.core._leave_out.packs import packs_for
from alojax.core._problem import Problem
from alojax.core._risk import Scoring
from alojax.core._solve.schedule import FACTORED_LIMIT
from alojax.core._status import Status
from alojax.losses._base import Response

_STRETCH = 1e-2  # Each further pilot covers this range.
_STRETCH_LAMBDAS = 9  # They only place the end of the grid, for which a quarter of a decade is near enough.
_MOST_STRETCHES = 7
_ROUGH = tolerances(np.float64).accuracy
_GAIN = 0.005  # The share of the risk that a longer grid must gain.
_RISEN = 0.03
_CAP = 10  # With less, the cap cuts into ordinary rows, and the curve seems to fall on.
_BEYOND = 0.15  # A lengthened grid ends at this multiple of the best λ.
_SMALL_UNITS = 10.0
_LABELLED = Response.LABEL, Response.PROPORTION, Response.CLASS
_IN_USE = 0.6  # Of all directions. A column for every level of a category leaves some that are never used.


class _Pilot(NamedTuple):
    lambdas: Any
    fits: Fits
    risk: np.ndarray
    freedom: np.ndarray
    error: np.ndarray  # The likely size of ALO's error, as a share of the risk


def default_grid(problem: Problem, plan: Plan, request: Request | None, options: Options) -> Grid:
    """With the pilot's fits if it keeps the first range, and with their ALO too if that is what is requested."""
    data, count, ratio = problem._data, int(options.n_lambdas), options.min_ratio
    ratio = None if ratio is None else float(checks.parameter("min_ratio", ratio, 0, 0, 1, True))
    top, bottom = lambda_range(problem, plan)

    def grid(high: float, low: float, count: int = count) -> Any:
        return np.geomspace(high, low, count).astype(data.weights.dtype)

    # A loss that is known only by its prox has no risk of its own to go by.
    if ratio is not None or count < 3 or getattr(data.loss, "value", True) is None:
        return Grid(grid(top, bottom if ratio is None else top * ratio))
    if options.probes is not None:
        plan = dataclasses.replace(plan, kernel=dataclasses.replace(plan.kernel, limit=FACTORED_LIMIT))
    pilot = functools.partial(_pilot, problem, Scoring.of_loss(data))
    pilots = [pilot(plan, grid(top, bottom))]
    # The fits of further pilots are not kept.
    rough = dataclasses.replace(plan, budget=dataclasses.replace(plan.budget, tol=np.maximum(plan.budget.tol, _ROUGH)))
    highest, start = pilots[0], top
    for _ in range(_MOST_STRETCHES):  # Upward, which only a penalty that is never null can need.
        if np.argmin(highest.risk) > 0 or not (_falls(highest.risk[::-1]) and np.any(highest.fits.coef[0])):
            break
        higher = pilot(rough, grid(top / _STRETCH, top, min(count, _STRETCH_LAMBDAS)))
        if not higher.risk.min() < highest.risk[0] - LEVEL * abs(highest.risk[0]):
            break
        highest, top = higher, top / _STRETCH
    if top > start:
        return Grid(grid(top, start * _STRETCH))
    while len(pilots) <= _MOST_STRETCHES and _could_fall(data, pilots):
        # Where classes are so nearly separate that a faster route gives out, the solver is slow and seldom does better,
        # so the grid ends there. If the cause may be the units of the columns, the solver does better.
        scouting = data.loss.response in _LABELLED and _waiting_units(data, pilots[-1].fits) <= _SMALL_UNITS
        lower = grid(pilots[-1].lambdas[-1], pilots[-1].lambdas[-1] * _STRETCH, min(count, _STRETCH_LAMBDAS))
        pilots.append(pilot(dataclasses.replace(rough, scouting=scouting), lower))

    first, risk = pilots[0], np.concatenate([each.risk + each.error * np.abs(each.risk) for each in pilots])
    if len(pilots) > 1 and risk[count:].min() < first.risk.min() - _GAIN * abs(first.risk.min()):
        lambdas = np.concatenate([each.lambdas for each in pilots])
        best = lambdas[np.argmax(risk <= risk.min() + LEVEL * abs(risk.min()))]
        low = max(min(best * _BEYOND, bottom), lambdas[np.isfinite(risk)].min())
        return Grid(grid(top, low))
    serves = request is not None and request.plain and not _unprojected(data)
    return Grid(first.lambdas, fits=first.fits if serves else first.fits.bare)


def _unprojected(data: Data) -> bool:
    """Whether the pilot spares the projection of each row's step on the constraint. That on bounds costs little."""
    return data.constraint is not None and not data.constraint.clips


def _pilot(problem: Problem, scoring: Scoring, plan: Plan, lambdas: Any) -> _Pilot:
    data = problem._data
    whole = data.outputs or data.centres or (data.constraint is not None and not _unprojected(data))
    request = Request(packs_for(data, None)) if whole else Request(refitted=_unprojected(data))
    fits = fitted(problem, Grid(lambdas), plan, request)
    assert fits.left_out is not None
    plain, scoring = jax.tree.map(np.asarray, (score(fits.left_out, fits.converged, scoring), scoring))
    freedom, usable = plain.leverage.sum(1), np.isin(plain.status, [Status.OK, Status.SATURATED])
    spare = np.maximum(np.count_nonzero(data.weights) - freedom, 1)
    error = np.where(plain.exact.all(1), tolerances(spare.dtype).accuracy, np.sqrt(freedom + 1) / spare)
    risk = _capped_risk(plain, scoring, Doubt.of(data)) - scoring.baseline
    return _Pilot(lambdas, fits, np.where(usable & np.isfinite(risk), risk, np.inf), freedom, error)


@np.errstate(all="ignore")
def _capped_risk(plain: Values, scoring: Scoring, doubt: Doubt) -> Values:
    """The risk with no row's optimism above a multiple of the usual one."""
    training, rough = plain.training, rough_risk(plain, scoring)
    # Once the classes nearly separate, all the risk is in a few misjudged rows, and no optimism is usual.
    y = scoring.y
    classes = scoring.loss.response is Response.CLASS or np.all((y == y.min()) | (y == y.max()))
    usual = np.maximum(
        rough - training, classes * np.max(scoring.scale(training), where=np.isfinite(training), initial=0)
    )

    def capped(predictions: Values, optimism: Values, cap: Values) -> tuple[Values, Values]:
        undefined = undefined_rows(predictions, optimism, scoring.weights > 0)
        return undefined, scoring.mean(np.minimum(np.where(undefined, np.inf, optimism), cap[:, None]))

    undefined, optimism = by_lambda(capped, plain.predictions, plain.optimism, _CAP * usual)
    most = 2 * counted(undefined) > np.count_nonzero(scoring.weights)
    return np.where(most, np.inf, np.where(at_vertex(plain, undefined, scoring, doubt), rough, training + optimism))


def _falls(risk: np.ndarray) -> bool:
    """Whether a pilot's curve still falls toward its last λ."""
    return bool(risk[-max(len(risk) // 8, 1) - 1] - risk[-1] > LEVEL * abs(risk.min()))


def _could_fall(data: Data, pilots: list[_Pilot]) -> bool:
    """Whether a smaller λ than those tried could have a lower risk."""
    risk, last = np.concatenate([pilot.risk for pilot in pilots]), pilots[-1]
    least, rows = risk.min(), int(np.count_nonzero(data.weights))
    negligible = SEPARATED if data.loss.response in _LABELLED else tolerances(risk.dtype).root
    if not np.isfinite(risk[-1]) or abs(least) <= negligible * abs(risk[0]):
        return False
    # If the columns are not standardized, one in small units enters the model only at a λ many decades lower.
    waiting = _waiting_units(data, last.fits)
    if waiting > _SMALL_UNITS and _STRETCH ** (len(pilots) - 1) * waiting**2 > 1:
        return True
    if risk[-1] > least + _RISEN * abs(least):
        return False
    # A level curve may fall again while many directions are unused, unless the last pilot has brought none into use.
    unused = last.freedom[-1] < _IN_USE * min(data.X.shape[1] + data.intercept, rows)
    return bool(_falls(last.risk) or (unused and (len(pilots) == 1 or np.ptp(last.freedom) > 0.5)))


def _last_slopes(data: Data, fits: Fits) -> np.ndarray:
    """The loss's, at the least λ."""
    if fits.multipliers is not None:
        return np.asarray(fits.multipliers)[-1, : data.offset.size]
    assert fits.left_out is not None
    rows = dataclasses.replace(data, X=None)  # type: ignore[arg-type]
    rows, fitted = jax.tree.map(np.asarray, (rows, fits.left_out.fitted))
    return derivatives(rows).slopes(fitted[-1].reshape(data.weights.size, -1))


def _waiting_units(data: Data, fits: Fits) -> float:
    """Among columns that clearly explain the residuals, how many times smaller than the largest column one is."""
    slopes = _last_slopes(data, fits).reshape(data.weights.size, -1)
    slopes = slopes[:, np.argmax(np.abs(slopes).sum(0))]
    X, weights = jax.tree.map(np.asarray, data.X) if on_host(data.X) else data.X, np.asarray(data.weights)

    def sums(by_row: np.ndarray, power: int) -> np.ndarray:
        if isinstance(X, Sparse):
            return np.bincount(X.columns, by_row[X.rows] * X.values**power, X.shape[1])
        return np.asarray((np if on_host(X) else jnp).einsum("i" + ",ij" * power + "->j", by_row, *[X] * power))

    share = weights / weights.sum()
    variances = sums(share, 2) - (data.intercept or data.centres is not None) * sums(share, 1) ** 2
    noise = variances * np.sum(slopes**2 / np.where(weights > 0, weights, 1))
    explains = (variances > 0) & (sums(slopes, 1) ** 2 > (2 * np.log(X.shape[1]) + 6) * noise)
    return np.sqrt(max(float(variances.max()), 0) / variances[explains].min(initial=np.inf))
