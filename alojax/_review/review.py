"""The verdict on a path's left-out predictions: what is in doubt, what to refit next, and which λ could still win.

A λ could win unless a floor under its exact risk is above the least risk so far. The floor is the risk with every
outlier not yet refitted cut down to a modest size, less a multiple of the margin of doubt.

On the host this runs in NumPy, since its many small steps would take longer to compile than the lasso's whole path.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from alojax._jax.control import namespace, readable
from alojax._review.doubt import TOLERATED, Doubt
from alojax._review.outliers import Outliers, outliers
from alojax._review.risk import Scoring
from alojax._review.score import Score
from alojax._status import Status

_REGRET = 0.02  # A rival matters if it could be better by this share of the risk.
_MARGINS = 1.5  # Between a risk and its floor
_WALL = 0.04  # A floor this far above the least risk shows that the curve has turned for good.
_ROUND = 2  # λ in one round of repairs, so that the wall is found before much beyond it is refitted.
_FEW, _MOST = 1 / 64, 48  # Outliers in this share of the rows, up to this many, are refitted at every λ.
_MANY = 1 / 8  # To refit the worst rows alone, when they are more than this share, would bias the risk.
_SPARSE_FIT = 1 / 4  # Of the rows, as degrees of freedom. Beyond it refits are dear, and such a λ seldom wins.


class Review(NamedTuple):
    score: Score
    outliers: Outliers
    in_doubt: Array
    open: Array  # `(L, n)`, the rows that a refit would tell more about
    repairs: Array  # `(L, n)`, those to refit next
    unanswered: Array  # Whether too many rows are undefined or far off for repairs, so that only refining helps.
    estimate: Array  # The risk with modest outliers
    margin: Array
    rivals: Array  # The λ that are unknown or in doubt, and could beat the least risk.


@np.errstate(all="ignore")
def review(score: Score, found: Outliers | None, lambdas: Array, scoring: Scoring, doubt: Doubt) -> Review:
    """`found` is from the first review, which is of the plain ALO predictions. `lambdas` fall."""
    given, xp = score, namespace(score, lambdas, scoring.weights, scoring.y)
    fixed = np.asarray if readable(score, lambdas, scoring.weights, scoring.y) else jax.lax.stop_gradient
    score, lambdas, scoring = jax.tree.map(fixed, (score, lambdas, scoring))
    found = outliers(score, scoring, doubt) if found is None else found
    risk, training, rows = score.risk, scoring.mean(score.training), (scoring.weights > 0).sum(dtype=lambdas.dtype)
    inexact, failed = ~score.exact & (scoring.weights > 0), score.status == Status.NOT_CONVERGED
    broken = failed | (score.status == Status.TOO_LARGE) | (score.status == Status.ILL_CONDITIONED)
    stuck = found.undefined & inexact.any(1) & ~broken
    unknown, far = broken | stuck, found.far.sum(1)

    # Where a λ has far rows, the notable ones count as outliers too.
    suspect = found.notable & (far > 0)[:, None] & inexact
    modest = score.training + xp.minimum(found.optimism, found.modest)
    # Exact values are continuous in λ, so a row's refit at the λ just before says more.
    for back in range(min(_ROUND, risk.size - 1), 0, -1):
        known, before = (xp.concatenate([x[:back], x[:-back]]) for x in (score.exact, score.values))
        modest = xp.where(known, before, modest)
    estimate = scoring.mean(xp.where(suspect, modest, score.values))
    estimate = xp.where(unknown | ~xp.isfinite(estimate), xp.inf, estimate)
    able = inexact & ~unknown[:, None]
    margin = doubt.margin(found.optimism, able & ~found.far, found.freedom, score.units, lambdas, scoring)
    in_doubt = unknown | ~xp.isfinite(risk) | (found.far & inexact).any(1) | (margin > TOLERATED * xp.abs(risk))
    floor = xp.where(unknown, training, xp.maximum(estimate - _MARGINS * margin, xp.minimum(training, estimate)))

    best, index = xp.argmin(risk), xp.arange(risk.size)
    least, size = risk[best], xp.abs(risk[best])
    # Once the risk has clearly risen, a smaller λ overfits more. It could win only if a few rows inflate its risk.
    hidden = (far <= xp.maximum(_FEW * rows, 4)) & (estimate + _MARGINS * margin < least)
    # Refitting the worst rows leaves a risk that errs low, and is a floor itself.
    repaired = (far > 0) & ~unknown & ~suspect.any(1)
    beaten = (xp.cumsum((index > best) & (xp.where(repaired, estimate, floor) > least + _WALL * size)) > 0) & ~hidden
    ceiling = xp.where(xp.isfinite(least), least + margin[best] * in_doubt[best] / 2 - _REGRET * size, xp.inf)
    rivals = (in_doubt | in_doubt[best]) & (index != best) & ~beaten & (floor < ceiling)
    contends = ~unknown & ~beaten & ~(estimate - margin / 2 > least + _REGRET * size)

    # Undefined rows are refitted at every λ, and so are far ones while they are few. At a λ that could win all far rows
    # are; and the notable ones too, if it would still be in doubt and far rows occur where it matters.
    few = (far <= xp.clip(_FEW * rows, 2, _MOST)) & (found.freedom < _SPARSE_FIT * rows)
    undefined = xp.isinf(found.optimism)
    always = able & (undefined | (found.far & few[:, None]))
    thorough = ((far > 0) & contends).any() & contends & (margin > TOLERATED * xp.abs(estimate))
    many = thorough & (xp.sum(found.notable & ~undefined, axis=1) > _MANY * rows)
    further = able & ~always & contends[:, None] & (found.far | (found.notable & (thorough & ~many)[:, None]))
    repairs = always | (further & (xp.cumsum(further.any(1)) <= _ROUND)[:, None])

    # Once refining has begun it goes on, even if the λ that called for it can no longer win.
    begun = (score.exact.all(1) & ~found.exact).any()
    unanswered = many.any() | begun | (stuck & found.vertex).any() | (stuck.any() & (found.undefined | broken).all())
    return Review(given, found, in_doubt, inexact & ~failed[:, None], repairs, unanswered, estimate, margin, rivals)
