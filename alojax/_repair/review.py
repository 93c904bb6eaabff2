"""The verdict on a path's left-out predictions: what is in doubt, which λ could still win, and what to refit next.

On the host this runs in NumPy, since its many small steps would take longer to compile than the lasso's whole path.
"""

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from alojax._jax.control import Values, namespace, readable
from alojax._repair import constants
from alojax._repair.blocks import by_lambda
from alojax._repair.doubt import Doubt, Estimate, counted, estimate, rough_risk
from alojax._repair.score import Score
from alojax.core._risk import Scoring
from alojax.core._status import Status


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
    rough: Array  # The λ whose single rows may be well off, and that the allowance could make exact
    unsolvable: Values = None  # At each λ a fold that has no solution, or −1. Only the refits know.


class _Standing(NamedTuple):
    """How each λ stands to the chosen one."""

    chosen: Array
    known: Array  # Whether ALO says anything there
    exact: Array
    refitted: Array  # Exact by refits of all rows
    noisy: Array
    cheap: Array  # Whether a search by whole refits may begin with it
    beaten: Array  # Whether it lies beyond a wall, which is taken not to come down again
    rivals: Array
    promising: Array  # Whether it is chosen, or expected to win once its outliers are refitted


@np.errstate(all="ignore")
def review(score: Score, lambdas: Array, scoring: Scoring, doubt: Doubt, policy: Policy) -> Review:
    """`lambdas` fall."""
    given, xp = score, namespace(score, lambdas, scoring, policy)
    fixed: Values = np.asarray if readable(score, lambdas, scoring, policy) else jax.lax.stop_gradient
    score, lambdas, scoring = jax.tree.map(fixed, (score, lambdas, scoring))
    # A wide problem has many like rows, so it is better off with whole λ, if those are within the budget.
    wide = (policy.coefficients >= (scoring.weights > 0).sum()) & (policy.work <= constants.BUDGET)
    found = estimate(score, lambdas, scoring, doubt, policy.smoothed, doubt.kinked_loss | wide)
    now, failed = _standing(found, score, scoring, policy), score.status == Status.NOT_CONVERGED
    unsure = now.noisy | found.blind | found.outliers.any(1) | (policy.smoothed & ~now.exact)

    open_ = found.open if xp is np and not failed.any() else found.open & ~failed[:, None]
    wanted = xp.zeros_like(open_)
    if policy.repair or policy.refine:
        repaired, due = _repairs(found, now, _steep(scoring, policy), doubt, policy.repair & ~failed)
        whole = _whole(found, now, score, scoring, policy) & ~(repaired | due).any()
        wanted = by_lambda(_marked, (found.undefined, found.outliers, open_), (repaired, due, whole))
    rough = (unsure | (found.margin > constants.SETTLED * scoring.scale(found.risk))) & policy.repair
    rough &= policy.work <= constants.ALLOWANCE
    return Review(given, unsure | ~xp.isfinite(score.risk), now.rivals & ~now.chosen, open_, wanted, rough)


def _steep(scoring: Scoring, policy: Policy) -> bool:
    """Under a joint loss one wild score spoils many rows' values. Beyond the least risk the curve is then steep, the
    floors say nothing, and refits are at their dearest, so the default call takes the estimate's word there.
    """
    return scoring.joint and not policy.refine


def _standing(found: Estimate, score: Score, scoring: Scoring, policy: Policy) -> _Standing:
    xp, risk, steep = namespace(found, score), score.risk, _steep(scoring, policy)
    index, best, exact = xp.arange(risk.size), xp.argmin(risk), ~found.open.any(1)
    least, known, scale = risk[best], xp.isfinite(risk[best]) & ~found.blind[best], scoring.scale(risk[best])
    chosen, refitted = index == best, exact & ~policy.unrefitted
    noisy = constants.MARGINS * found.margin > constants.DOUBT * scoring.scale(found.risk)
    cheap = policy.refine | (policy.repair & ((policy.work <= constants.BUDGET) | policy.smoothed))

    surely = found.risk if steep else found.floor - constants.MARGINS * found.margin
    beaten = known & (xp.cumsum((index > best) & (surely > least + constants.WALL * scale)) > 0)
    gain = xp.where(policy.refine | refitted.any(), constants.SETTLED, constants.DOUBT) * scale
    lower = (found.floor < least + found.margin[best] / 2 - gain) & ~chosen
    rivals = ((cheap & (not steep)) | ~beaten) & (~known | lower)
    promising = ~beaten & (~known | chosen | (found.risk < least - constants.SETTLED * scale))
    return _Standing(chosen, known, exact, refitted, noisy, cheap, beaten, rivals, promising)


def _whole(found: Estimate, now: _Standing, score: Score, scoring: Scoring, policy: Policy) -> Array:
    """The λ at which to refit all rows: one for the sake of the choice, or else some for the sake of the curve."""
    xp, work, smoothed = namespace(found, now), policy.work, policy.smoothed
    spent, pending = xp.sum(work * now.refitted), ~now.exact & (score.status != Status.NOT_CONVERGED)
    allowed = (now.cheap | now.refitted.any()) & (spent + work <= constants.ALLOWANCE)
    allowed = policy.refine | (policy.repair & (allowed | ~now.known | found.vertex))  # Else ALO has no answer.

    needed = now.rivals & ((score.status == Status.OK) | (score.status == Status.SATURATED))
    # Steps at and near a vertex make false dips, and where rows tie on a kink no margin shows that.
    needed |= now.chosen & pending & smoothed.any() & (now.noisy | (work <= constants.BUDGET))
    candidates = (now.rivals | now.chosen) & pending & allowed & (policy.refine | (needed & allowed).any())
    errors, rough = found.margin / scoring.scale(score.risk), smoothed & pending & now.noisy
    following = xp.arange(work.size) == _next(found, now, candidates, smoothed, score, scoring)
    return xp.where(candidates.any(), following, _roughest(errors, rough, work, spent))


def _roughest(errors: Array, rough: Array, work: Array, spent: Array) -> Array:
    """The `rough` λ with the largest errors, as far as the budget goes. No step follows the risk of a small table."""
    xp = namespace(errors, rough, work)
    order = xp.argsort(xp.where(rough, -errors, 1))
    return rough & (spent + xp.cumsum(work[order]) <= constants.BUDGET)[xp.argsort(order)]


def _marked(rows: tuple[Array, ...], lambdas: tuple[Array, ...]) -> Array:
    """The rows of each kind, at the λ that are marked for that kind."""
    return functools.reduce(operator.or_, (kind & marked[:, None] for kind, marked in zip(rows, lambdas, strict=True)))


def _repairs(found: Estimate, now: _Standing, steep: bool, doubt: Doubt, allowed: Array) -> tuple[Array, Array]:
    """The λ at which to refit undefined rows, which is all; and outliers: the first few that promise to win, and those
    with few, unless it is dear to smooth the curve.
    """
    xp, undefined, allowed = namespace(found), counted(found.undefined), allowed & ~found.blind
    shown = ~now.beaten & (~now.noisy | (xp.cumsum(now.chosen) == 0))
    dear = steep | (doubt.kinked_loss & ~now.cheap)
    counts = xp.where(found.blind, 0, counted(found.outliers) - undefined)
    few = shown & ~dear & (counts <= constants.FEW)
    promising = now.promising & (counts > 0) & ~few
    due = few | (promising & (xp.cumsum(promising) <= constants.ROUND))
    return allowed & (undefined > 0), allowed & due & (counts > 0)


def _next(found: Estimate, now: _Standing, candidates: Array, smoothed: Array, score: Score, scoring: Scoring) -> Array:
    """The index of the candidate to refit whole.

    First comes the chosen one; then the lowest floor among those that are smoothed or between exact ones; then the far
    ends, which bracket all the rest.
    """
    xp, index = namespace(found), namespace(found).arange(candidates.size)
    above, below = xp.cumsum(now.exact) > 0, xp.cumsum(now.exact[::-1])[::-1] > 0
    inner, tail = candidates & ((above & below) | smoothed), candidates & above & ~below
    rough = xp.nan_to_num(rough_risk(score, scoring), nan=xp.finfo(score.risk.dtype).max)
    rules = [
        (~now.known & ~now.exact.any(), xp.argmin(xp.where(candidates, rough, xp.inf))),
        ((candidates & now.chosen & xp.isfinite(score.risk)).any(), xp.argmax(now.chosen)),
        (inner.any(), xp.argmin(xp.where(inner, found.floor, xp.inf))),
        (tail.any(), xp.max(xp.where(tail, index, 0))),
    ]
    return xp.select(*map(list, zip(*rules, strict=True)), xp.argmax(candidates))
