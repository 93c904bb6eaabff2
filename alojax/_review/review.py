"""The verdict on a path's left-out predictions: what is in doubt, which λ could still win, and what to refit next.

On the host this runs in NumPy, since its many small steps would take longer to compile than the lasso's whole path.
"""

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from alojax._jax.control import namespace, readable
from alojax._review import constants
from alojax._review.blocks import by_lambda
from alojax._review.doubt import Doubt, Estimate, counted, estimate, rough_risk
from alojax._review.risk import Scoring
from alojax._review.score import Score
from alojax._status import Status


class Policy(NamedTuple):
    """What a call may refit."""

    repair: bool
    refine: bool  # Whether the chosen λ must be exact, at any cost.
    coefficients: int
    tied: bool  # Whether a kinked penalty ties coefficients together, so that a refit factors each face anew
    unrefitted: Array  # The λ at which ALO itself is exact
    smoothed: Array  # Those at which a smoothed step stands in for the plain one
    work: Array | None  # That of refitting each λ whole, if the model has refits that are cheap enough to count on


class Review(NamedTuple):
    score: Score
    in_doubt: Array
    rivals: Array  # The λ that could beat the least risk
    open: Array  # `(L, n)`, the rows that a refit would tell more about
    wanted: Array  # `(L, n)`, those to refit next


@np.errstate(all="ignore")
def review(score: Score, lambdas: Array, scoring: Scoring, doubt: Doubt, policy: Policy) -> Review:
    """`lambdas` fall."""
    given, xp = score, namespace(score, lambdas, scoring, policy)
    fixed = np.asarray if readable(score, lambdas, scoring, policy) else jax.lax.stop_gradient
    score, lambdas, scoring = jax.tree.map(fixed, (score, lambdas, scoring))
    risk, index = score.risk, xp.arange(lambdas.size)
    found = estimate(score, lambdas, scoring, doubt, policy.smoothed, policy.coefficients + 1)
    exact, failed = ~found.open.any(1), score.status == Status.NOT_CONVERGED
    noisy = constants.MARGINS * found.margin > constants.DOUBT * scoring.scale(found.risk)
    in_doubt = noisy | found.blind | found.outliers.any(1) | ~xp.isfinite(risk) | (policy.smoothed & ~exact)

    best = xp.argmin(risk)
    least, known = risk[best], xp.isfinite(risk[best]) & ~found.blind[best]
    scale, refined = scoring.scale(least), policy.refine | (exact & ~xp.asarray(policy.unrefitted)).any()
    rows = (scoring.weights > 0).sum(dtype=risk.dtype)
    effort = 1 + policy.tied * xp.minimum(rows, policy.coefficients) / constants.FACTORING
    work = score.units * rows * (effort * policy.coefficients + constants.ROW_WORK)
    affordable = policy.refine | (policy.repair & ((work <= constants.BUDGET) | (policy.work is not None)))
    risen = found.floor - constants.MARGINS * found.margin > least + constants.WALL * scale
    # Under a joint loss one wild score spoils many rows' values. Beyond the least risk the curve is then steep, the
    # floors say nothing, and refits are at their dearest, so the default call takes the estimate's word there.
    steep = xp.asarray(scoring.joint) & ~xp.asarray(policy.refine)
    risen |= steep & (found.risk > least + constants.WALL * scale)
    beaten = known & (xp.cumsum((index > best) & risen) > 0)
    ceiling = least + found.margin[best] / 2 - xp.where(refined, constants.SETTLED, constants.DOUBT) * scale
    rivals = ((affordable & ~steep) | ~beaten) & (~known | ((found.floor < ceiling) & (index != best)))

    promising = ~beaten & (~known | (index == best) | (found.risk < least - constants.SETTLED * scale))
    # Beyond its budget the default call refits whole λ only if ALO cannot answer at all.
    needed = rivals & ((score.status == Status.OK) | (score.status == Status.SATURATED))
    refines = policy.refine | (policy.repair & (needed & (affordable | found.vertex | ~known | refined)).any())
    following = _next(found, (rivals | (index == best)) & ~exact & ~failed, best, known, exact, score, scoring)
    whole = refines & (index == following)
    if policy.work is not None:
        whole = _rationed(whole, ~exact & ~failed, risk, known, found, scoring, policy)
    open_ = found.open if xp is np and not failed.any() else found.open & ~failed[:, None]
    dear = steep | (doubt.kinked_loss & ~affordable)  # Then no row is refitted just to smooth the curve.
    repaired, due = _repairs(found, promising, ~(beaten | dear) & (~noisy | (index < best)), policy.repair & ~failed)
    whole &= ~(repaired | due).any()
    wanted = by_lambda(_chosen, (found.undefined, found.outliers, open_), (repaired, due, whole))
    return Review(given, in_doubt, rivals & (index != best), open_, wanted)


def _rationed(
    asked: Array, pending: Array, risk: Array, known: Array, found: Estimate, scoring: Scoring, policy: Policy
) -> Array:
    """The λ to refit whole, where refits are cheap and steps are rough, so that it pays to count the work.

    The allowance goes first to the λ `asked` for, and then to those with the widest margins. A smoothed least risk
    and an unknown one may overdraw it.
    """
    assert policy.work is not None
    xp, work, scales = namespace(found, policy), policy.work, scoring.scale(risk)
    left, chosen = constants.ALLOWANCE - xp.sum(work * ~pending), xp.arange(risk.size) == xp.argmin(risk)
    gains = risk + constants.SETTLED * scales < xp.where(pending, xp.inf, risk).min()
    within, on_credit = work <= left, work <= left + constants.OVERDRAFT
    first = chosen & pending & (policy.smoothed | asked) & (within | (on_credit & gains))
    first = xp.where(first.any(), first, asked & (policy.refine | ~known | within))

    errors = xp.where(found.blind, xp.inf, xp.nan_to_num(found.margin / scales, nan=xp.inf))
    small = work.sum() <= constants.ALLOWANCE  # Then the order is of no account, and threads can share the λ.
    rough = pending & ((errors > constants.CURVE) | (small & policy.smoothed))
    order = xp.argsort(xp.where(rough, -errors, 1))
    further = (xp.cumsum(work[order]) <= left + found.blind[order] * constants.OVERDRAFT)[xp.argsort(order)]
    return first | (rough & further & (small | ~first.any()))


def _chosen(rows: tuple[Array, ...], lambdas: tuple[Array, ...]) -> Array:
    """The rows of each kind, at the λ that are marked for that kind."""
    return functools.reduce(operator.or_, (kind & marked[:, None] for kind, marked in zip(rows, lambdas, strict=True)))


def _repairs(found: Estimate, promising: Array, shown: Array, allowed: Array) -> tuple[Array, Array]:
    """The λ at which to refit undefined rows, which is all; and outliers: the first few that promise to win, and those
    with few.
    """
    xp, undefined, allowed = namespace(found), counted(found.undefined), allowed & ~found.blind
    counts = xp.where(found.blind, 0, counted(found.outliers) - undefined)
    few = shown & (counts <= constants.FEW)
    promising &= (counts > 0) & ~few
    due = few | (promising & (xp.cumsum(promising) <= constants.ROUND))
    return allowed & (undefined > 0), allowed & due & (counts > 0)


def _next(
    found: Estimate, candidates: Array, best: Array, known: Array, exact: Array, score: Score, scoring: Scoring
) -> Array:
    """The index of the λ to refit whole, or −1.

    First comes the chosen one; then the lowest floor among those between exact ones; then the far ends, which bracket
    all the rest.
    """
    xp, index = namespace(found), namespace(found).arange(candidates.size)
    above, below = xp.cumsum(exact) > 0, xp.cumsum(exact[::-1])[::-1] > 0
    inner, tail = candidates & above & below, candidates & above & ~below
    rough = xp.nan_to_num(rough_risk(score, scoring), nan=xp.finfo(score.risk.dtype).max)
    return xp.select(
        [
            ~candidates.any(),
            ~known & ~exact.any(),
            candidates[best] & xp.isfinite(score.risk[best]),
            inner.any(),
            tail.any(),
        ],
        [
            -1,
            xp.argmin(xp.where(candidates, rough, xp.inf)),
            best,
            xp.argmin(xp.where(inner, found.floor, xp.inf)),
            xp.max(xp.where(tail, index, 0)),
        ],
        xp.argmax(candidates),
    )
