"""The verdict on a path's left-out predictions: risks and statuses, what to refit next, and which λ could still win.

A λ could win unless a floor under its exact risk is above the least risk so far. The floor is the risk with every
outlier not yet refitted cut down to a modest size, less a multiple of the margin of doubt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax.backend import compiled
from alojax._leave_out.approximate import LeftOut
from alojax._leave_out.doubt import TOLERATED, Doubt
from alojax._leave_out.outliers import Outliers, outliers
from alojax._leave_out.risk import Scoring
from alojax._status import Status
from alojax._tolerances import tolerances

REGRET = 0.02  # A rival matters if it could be better by this share of the risk.

_MARGINS = 1.5  # Between a risk and its floor
_WALL = 0.05  # A floor this far above the least risk shows that the curve has turned for good.
_ROUND = 4  # λ in one round of repairs, so that the wall is found before much beyond it is refitted.
_FEW = 1 / 64  # Outliers in this share of the rows are refitted at every λ.
_MANY = 1 / 8  # To refit the worst rows alone, when they are more than this share, would bias the risk.
_SPARSE_FIT = 1 / 4  # Of the rows, as degrees of freedom. Beyond it refits are dear, and such a λ seldom wins.


class Review(NamedTuple):
    """The fields of a `Path`, and what the further stages go by."""

    status: Array
    predictions: Array
    leverage: Array
    risk: Array
    risk_se: Array
    exact: Array
    in_doubt: Array
    open: Array  # `(L, n)`, the rows that a refit would tell more about
    repairs: Array  # `(L, n)`, those to refit next
    unanswered: Array  # Whether ALO is undefined where the least risk may be, so that only refining gives an answer.
    estimate: Array  # The risk with modest outliers
    margin: Array
    rivals: Array  # The λ that are unknown or in doubt, and could beat the least risk.
    rough: Array  # An estimate of the risk that needs no refit, even where ALO is undefined under a loss with kinks
    freedom: Array


@compiled
def review(
    first: LeftOut, left_out: LeftOut, converged: Array, lambdas: Array, scoring: Scoring, doubt: Doubt
) -> Review:
    """`first` is the kernel's result, and `left_out` the same with the refits so far."""
    failed = ~converged | (left_out.status == Status.NOT_CONVERGED)
    saturated = jnp.isinf(left_out.predictions).any(1) & (left_out.status != Status.TOO_LARGE)
    status = jnp.select([failed, saturated], [Status.NOT_CONVERGED, Status.SATURATED], left_out.status)
    risk, values = scoring.risk(left_out), scoring.values(left_out.predictions)
    usable = (status == Status.OK) | (status == Status.NOT_OPTIMAL)
    scored = usable & jnp.isfinite(risk)
    shown = (usable | (status == Status.SATURATED))[:, None] & ~jnp.isnan(left_out.predictions)
    risk = jnp.where(scored, risk, jnp.inf)
    return Review(
        jnp.where(usable & ~scored, Status.METRIC_NOT_FINITE, status).astype(jnp.int32),
        jnp.where(shown, left_out.predictions, jnp.inf),
        jnp.nan_to_num(left_out.leverage, nan=1.0),
        risk,
        jnp.where(scored, scoring.standard_error(values), jnp.inf),
        left_out.known & converged[:, None],
        *_judged(*stop_gradient((first, left_out, values, risk, failed, lambdas, scoring)), doubt),
    )


def _judged(
    first: LeftOut,
    left_out: LeftOut,
    values: Array,
    risk: Array,
    failed: Array,
    lambdas: Array,
    scoring: Scoring,
    doubt: Doubt,
) -> tuple[Array, ...]:
    """The fields of `Review` from `in_doubt` on."""
    rows, freedom = jnp.sum(scoring.weights > 0, dtype=risk.dtype), jnp.nan_to_num(first.leverage, nan=1.0).sum(1)
    found = outliers(first.fitted, first.predictions, first.leverage, scoring, doubt.kinked_loss)
    training, inexact = scoring.mean(found.training), ~left_out.known & (scoring.weights > 0)
    vertex, undefined = _undefined(first, found, scoring, doubt)
    broken = failed | (left_out.status == Status.TOO_LARGE) | (left_out.status == Status.ILL_CONDITIONED)
    unknown = broken | (undefined & inexact.any(1))

    # Once a table has shown far rows, the notable ones count as outliers too.
    suspect = jnp.where(found.far.any(1)[:, None], found.notable, found.far) & inexact
    estimate = scoring.mean(jnp.where(suspect, found.training + jnp.minimum(found.optimism, found.modest), values))
    estimate = jnp.where(unknown | ~jnp.isfinite(estimate), jnp.inf, estimate)
    counted = inexact & ~found.far & ~unknown[:, None]
    margin = doubt.margin(found.optimism, counted, freedom, lambdas, scoring)
    in_doubt = unknown | ~jnp.isfinite(risk) | (found.far & inexact).any(1) | (margin > TOLERATED * jnp.abs(risk))
    floor = jnp.where(unknown, training, jnp.maximum(estimate - _MARGINS * margin, jnp.minimum(training, estimate)))

    best, index = jnp.argmin(risk), jnp.arange(risk.size)
    least, size = risk[best], jnp.abs(risk[best])
    # Beyond a wall the fit only overfits more, so a λ there could win only if a few rows hide a low risk.
    walled = jax.lax.cummax(((index > best) & (floor > least + _WALL * size)).astype(jnp.int32)) > 0
    hidden = (found.far.sum(1) <= jnp.maximum(_FEW * rows, 4)) & (estimate + _MARGINS * margin < least)
    floor = jnp.where(walled & ~hidden, jnp.maximum(floor, least + _WALL * size), floor)
    ceiling = jnp.where(jnp.isfinite(least), least + margin[best] * in_doubt[best] / 2 - REGRET * size, jnp.inf)
    rivals = (in_doubt | in_doubt[best]) & (index != best) & (floor < ceiling)

    contends = ~unknown & ~(estimate - margin / 2 > least + REGRET * size) & ~(walled & ~hidden)
    uncertain = margin > TOLERATED * jnp.abs(estimate)
    repairs, spread = _repairs(found, inexact & ~unknown[:, None], contends, uncertain, freedom, rows)
    # Once refining has begun it goes on, though the λ that called for it may be out of the race.
    spread |= jnp.any(left_out.known.all(1) & ~first.known.all(1))
    stuck = undefined & inexact.any(1) & ~failed
    unanswered = spread | (stuck & vertex).any() | (stuck.any() & ~jnp.any(~undefined & ~broken))
    rough = jnp.where(vertex, training * (rows + freedom) / jnp.maximum(rows - freedom, 1), found.rough)
    rough = jnp.where(broken | (undefined & ~vertex) | ~jnp.isfinite(rough), jnp.inf, rough)
    return in_doubt, inexact & ~failed[:, None], repairs, unanswered, estimate, margin, rivals, rough, freedom


def _undefined(first: LeftOut, found: Outliers, scoring: Scoring, doubt: Doubt) -> tuple[Array, Array]:
    """The λ whose fit is the vertex of a linear program, and all λ at which ALO is undefined for most rows.

    At a vertex the rows on a kink have infinite steps, and pin every direction, so that no other row moves at all.
    """
    present, infinite = scoring.weights > 0, jnp.isinf(first.predictions)
    most = 2 * jnp.sum(infinite & present, axis=1) > present.sum()
    if not doubt.kinked_loss:
        return jnp.zeros_like(most), most
    small = tolerances(found.rough.dtype).stiff
    pinned = jnp.all((first.leverage < small) | (first.leverage > 1 - small), axis=1) & (first.leverage > 0.5).any(1)
    # With ties more rows lie on a kink than it takes, and then no row moves.
    tied = scoring.mean(jnp.abs(found.optimism)) <= small * jnp.abs(scoring.mean(found.training))
    vertex = pinned & (infinite.any(1) | (tied & doubt.kinked_penalty))
    return vertex, vertex | most


def _repairs(
    found: Outliers, able: Array, contends: Array, uncertain: Array, freedom: Array, rows: Array
) -> tuple[Array, Array]:
    """The rows to refit next, and whether the trouble is spread over too many rows for that.

    Undefined rows are refitted at every λ, and so are far ones while they are few. At a λ that could win all far rows
    are; and the notable ones too, if it would still be in doubt and the table has shown far rows where it matters.
    """
    few = (found.far.sum(1) <= jnp.maximum(_FEW * rows, 2)) & (freedom < _SPARSE_FIT * rows)
    always = able & (jnp.isinf(found.optimism) | (found.far & few[:, None]))
    thorough = (found.far.any(1) & contends).any() & uncertain & contends
    many = thorough & (jnp.sum(found.notable & jnp.isfinite(found.optimism), axis=1) > _MANY * rows)
    further = able & ~always & contends[:, None] & jnp.where((thorough & ~many)[:, None], found.notable, found.far)
    repairs = always | (further & (jnp.cumsum(further.any(1)) <= _ROUND)[:, None])
    return repairs, many.any()
