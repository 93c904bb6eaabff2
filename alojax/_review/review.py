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
    unrefitted: Array  # The λ at which ALO itself is exact
    smoothed: Array  # Those at which a smoothed step stands in for the plain one
    work: Array  # That of refitting each λ whole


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
    risk, index, (repair, refine, coefficients, unrefitted, smoothed, work) = (
        score.risk,
        xp.arange(lambdas.size),
        policy,
    )
    small = work <= constants.BUDGET
    # A wide problem has many like rows, so there it is better to refit whole λ, if those are cheap.
    choosy = doubt.kinked_loss | (small & (coefficients >= (scoring.weights > 0).sum()))
    found = estimate(score, lambdas, scoring, doubt, smoothed, choosy)
    exact, failed = ~found.open.any(1), score.status == Status.NOT_CONVERGED
    noisy = constants.MARGINS * found.margin > constants.DOUBT * scoring.scale(found.risk)
    in_doubt = noisy | found.blind | found.outliers.any(1) | ~xp.isfinite(risk) | (smoothed & ~exact)

    best, refitted = xp.argmin(risk), exact & ~unrefitted
    least, known = risk[best], xp.isfinite(risk[best]) & ~found.blind[best]
    scale, refined = scoring.scale(least), refine | refitted.any()
    cheap = refine | (repair & (small | smoothed))  # A smoothed step is too rough to go by.
    # Under a joint loss one wild score spoils many rows' values. Beyond the least risk the curve is then steep, the
    # floors say nothing, and refits are at their dearest, so the default call takes the estimate's word there.
    steep = scoring.joint and not refine
    surely = found.risk if steep else found.floor - constants.MARGINS * found.margin
    beaten = known & (xp.cumsum((index > best) & (surely > least + constants.WALL * scale)) > 0)
    ceiling = least + found.margin[best] / 2 - xp.where(refined, constants.SETTLED, constants.DOUBT) * scale
    rivals = ((cheap & (not steep)) | ~beaten) & (~known | ((found.floor < ceiling) & (index != best)))

    # Beyond its allowance the default call refits whole λ only if ALO cannot answer at all.
    spent, pending = xp.sum(work * refitted), ~exact & ~failed
    affordable = refine | (
        repair & (~known | found.vertex | ((cheap | refined) & (spent + work <= constants.ALLOWANCE)))
    )
    needed = rivals & ((score.status == Status.OK) | (score.status == Status.SATURATED))
    # The steps of a kinked loss make false dips, and where rows tie on a kink no margin shows that.
    needed |= (index == best) & pending & ((doubt.kinked_loss & noisy) | (smoothed.any() & small))
    candidates = (rivals | (index == best)) & pending & affordable & (refine | (needed & affordable).any())
    whole = index == _next(found, candidates, best, known, exact, smoothed, score, scoring)
    whole |= ~whole.any() & _roughest(found.margin / scoring.scale(risk), smoothed & pending & noisy, work, spent)

    promising = ~beaten & (~known | (index == best) | (found.risk < least - constants.SETTLED * scale))
    shown = ~beaten & (not steep) & (cheap | (not doubt.kinked_loss)) & (~noisy | (index < best))
    repaired, due = _repairs(found, promising, shown, repair & ~failed)
    whole &= ~(repaired | due).any()
    open_ = found.open if xp is np and not failed.any() else found.open & ~failed[:, None]
    wanted = by_lambda(_chosen, (found.undefined, found.outliers, open_), (repaired, due, whole))
    return Review(given, in_doubt, rivals & (index != best), open_, wanted)


def _roughest(errors: Array, rough: Array, work: Array, spent: Array) -> Array:
    """The `rough` λ with the largest errors, as far as the budget goes. No step follows the risk of a small table."""
    xp = namespace(errors, rough, work)
    order = xp.argsort(xp.where(rough, -errors, 1))
    return rough & (spent + xp.cumsum(work[order]) <= constants.BUDGET)[xp.argsort(order)]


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
    found: Estimate,
    candidates: Array,
    best: Array,
    known: Array,
    exact: Array,
    smoothed: Array,
    score: Score,
    scoring: Scoring,
) -> Array:
    """The index of the λ to refit whole, or −1.

    First comes the chosen one; then the lowest floor among those that are smoothed or between exact ones; then the far
    ends, which bracket all the rest.
    """
    xp, index = namespace(found), namespace(found).arange(candidates.size)
    above, below = xp.cumsum(exact) > 0, xp.cumsum(exact[::-1])[::-1] > 0
    inner, tail = candidates & ((above & below) | smoothed), candidates & above & ~below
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
