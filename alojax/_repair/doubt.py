"""What the predictions so far say about the exact risk: an estimate, its margin of error, and a floor.

ALO errs in two ways. A row with a rare level, or far out in X, has a step that runs through a change of face at which
the exact path stops. Its *optimism*, the metric at its prediction less that at the fit, is then far too large. And
leaving any row out changes the face a little, which adds noise in all rows.

These are estimates and not bounds. The survey in `benchmarks/` measures how well they serve.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from alojax._input.data import Data
from alojax._jax.control import Values, namespace
from alojax._jax.pytree import pytree, static
from alojax._jax.tolerances import tolerances
from alojax._repair import constants
from alojax._repair.blocks import by_lambda
from alojax._repair.score import Score
from alojax.core._risk import Scoring


@pytree
class Doubt:
    """What about a model decides how far ALO can be trusted."""

    kinked_loss: bool = static()
    kinked_penalty: bool = static()

    @staticmethod
    def of(data: Data) -> "Doubt":
        return Doubt(data.loss.kinked, any(term.operator.kinked for term in data.all_terms))


class Estimate(NamedTuple):
    """At each λ. The first three have shape `(L, n)`."""

    open: Array  # The rows that have weight, and are not exact
    undefined: Array  # Those whose step or metric is infinite
    outliers: Array  # Those, and the ones whose step may be far off
    blind: Array  # Whether ALO says nothing, since it is undefined in most rows or the fit is a vertex
    vertex: Array
    risk: Array  # With each outlier at the value that is expected of it
    margin: Array
    floor: Array


def estimate(score: Score, lambdas: Array, scoring: Scoring, doubt: Doubt, smoothed: Array, choosy: Array) -> Estimate:
    """`lambdas` fall. At some the steps are `smoothed`. Where it is `choosy`, an outlier exceeds the whole noise."""
    xp, present = namespace(score, scoring.weights), scoring.weights > 0
    rows, training, open_ = present.sum(dtype=lambdas.dtype), score.training, present & ~score.exact
    shares = scoring.weights / scoring.weights.sum()
    undefined = by_lambda(undefined_rows, score.predictions, score.optimism, open_)
    vertex = at_vertex(score, undefined, scoring, doubt) & open_.any(1) & ~smoothed
    blind = vertex | (2 * counted(undefined) > rows)
    counts = scoring.metric is not None and _counts_errors(score.optimism)  # Such a metric cannot be inflated.

    # To refit only the worst of many like rows would bias the risk downward, so an outlier must stand out of the noise.
    freedom = xp.minimum(score.leverage.sum(1) + 1, rows - 0.5)
    noise = xp.sqrt(freedom * rows / score.units) / (rows - freedom)
    level = xp.maximum(training, xp.where(xp.isfinite(score.risk).any(), score.risk.min(), training.max()))
    standout = xp.where(choosy, 1, constants.STANDOUT)
    bar = xp.where(counts, xp.inf, xp.maximum(standout * noise, constants.SETTLED) * scoring.scale(level))

    def split(optimism: Array, undefined: Array, open_: Array, bar: Array) -> tuple[Array, ...]:
        sizes = abs(optimism) * shares
        large = undefined | (sizes > bar[:, None])
        sizes, outliers = xp.where(large, 0, sizes), large & open_
        return outliers, scoring.mean(xp.where(outliers, 0, optimism)), sizes.sum(1), sizes.sum(1, where=open_)

    outliers, kept, usual, inexact = by_lambda(split, score.optimism, undefined, open_, bar)
    risk = xp.where(blind, xp.inf, training + kept + (_expected(score, outliers) * shares[score.refitted]).sum(1))

    # With the squared loss the noise is a share of the risk. Put as a share of the optimism, it suits any metric.
    theory = noise / (1 - (1 - freedom / rows) ** 2) * usual
    measured = _departures(xp.where(blind, xp.nan, usual), lambdas)
    stand_in = constants.UNMEASURED * (doubt.kinked_loss or doubt.kinked_penalty) * theory
    measured = xp.where(xp.isfinite(measured), measured, stand_in) + constants.UNSEEN * theory
    margin = xp.sqrt(theory * measured) * inexact / xp.where(usual > 0, usual, 1)
    # The exact risk at a vertex hangs on the few rows that pin it. A smoothed curve does not show that noise.
    margin = xp.where(smoothed, xp.maximum(margin, constants.JAGGED * inexact), margin)

    exact = ~open_.any(1)
    floor = xp.where(blind, training, xp.maximum(risk - constants.MARGINS * margin, xp.minimum(training, risk)))
    floor = xp.minimum(floor, _beside_least(score, exact, freedom / (rows - freedom)))
    bridged = _between(score, exact & xp.isfinite(score.risk), training, lambdas, scoring)
    floor = xp.where(smoothed, floor, xp.maximum(floor, bridged))  # From one vertex to the next all rows jump together.
    return Estimate(open_, undefined, outliers, blind, vertex, risk, margin, xp.where(exact, score.risk, floor))


def rough_risk(score: Score, scoring: Scoring) -> Array:
    """From the training risk and the degrees of freedom alone, as in generalized cross-validation."""
    xp, training = namespace(score, scoring.weights), score.training
    rows = (scoring.weights > 0).sum(dtype=training.dtype)
    return training + scoring.scale(training) * ((rows / xp.maximum(rows - score.leverage.sum(1), 1)) ** 2 - 1)


def undefined_rows(predictions: Array, optimism: Array, among: Array) -> Array:
    """Those whose prediction or metric is infinite."""
    xp = namespace(predictions, optimism)
    return (xp.isinf(predictions.reshape(*optimism.shape, -1)[..., 0]) | ~xp.isfinite(optimism)) & among


def counted(marks: Values) -> Values:
    """At each λ. NumPy counts a whole array many times faster than along an axis."""
    return np.array([np.count_nonzero(row) for row in marks]) if namespace(marks) is np else marks.sum(1)


def _counts_errors(optimism: Array) -> Array:
    """Whether every optimism is zero or of one size."""
    largest = namespace(optimism).maximum(optimism.max(), -optimism.min())
    return by_lambda(lambda block: ((block == 0) | (abs(block) == largest)).all(1), optimism).all()


def at_vertex(score: Score, undefined: Array, scoring: Scoring, doubt: Doubt) -> Array:
    """Whether rows on a kink pin every direction. Their steps are infinite unless they tie, and no other row moves."""
    xp, small = namespace(score, scoring.weights), tolerances(score.risk.dtype).stiff
    if not doubt.kinked_loss:
        return xp.zeros(len(undefined), bool)
    # Among many rows every leverage of a smooth fit is small too, but those add up to whole directions.
    loose = xp.where(score.leverage > 1 - small, 0, score.leverage)
    pinned = (loose.max(1) < small) & (loose.sum(1) < 0.5) & (score.leverage.sum(1) > 0.5)
    tied = doubt.kinked_penalty & (scoring.mean(abs(score.optimism)) <= small * abs(score.training))
    return pinned & (undefined.any(1) | tied)


def _expected(score: Score, outliers: Array) -> Array:
    """The optimism of the outliers among `score.refitted`, if they keep the value of their last refit at a larger λ.

    Any other outlier is expected to have none.
    """
    xp, rows, training = namespace(score, outliers), score.refitted, score.refitted_training
    values, last = score.optimism[:, rows] + training, _last(score.exact[:, rows])
    return xp.where(outliers[:, rows] & (last >= 0), xp.take_along_axis(values, last, axis=0) - training, 0)


def _departures(optimism: Array, lambdas: Array) -> Array:
    """By how much the optimism typically departs from what its neighbours' imply; NaN if there are none.

    A step along λ moves the fit to other faces, as leaving a row out does, and the exact risk is continuous in λ. So
    ALO's error shows on the path itself. The optimism is interpolated as a power of λ.
    """
    xp, position = namespace(optimism, lambdas), namespace(lambdas).log(lambdas)
    weight = (position[1:-1] - position[2:]) / (position[:-2] - position[2:])
    departures = optimism[1:-1] - optimism[:-2] ** weight * optimism[2:] ** (1 - weight)
    index = xp.arange(lambdas.size)
    pooled = (abs(index[:, None] - index[1:-1]) <= constants.POOLED) & xp.isfinite(departures)
    return xp.sqrt(xp.where(pooled, departures**2, 0).sum(1) / pooled.sum(1, dtype=lambdas.dtype))


def _beside_least(score: Score, exact: Array, odds: Array) -> Array:
    """Next to an exact least risk, what its optimism implies if that follows these `odds` of df; elsewhere +∞.

    An error of ALO that changes slowly with λ leaves no jumps, and would make the one exact λ a false minimum.
    """
    xp, best = namespace(score, exact), namespace(score).argmin(score.risk)
    implied = score.training + (score.risk - score.training)[best] * odds / odds[best]
    return xp.where(exact[best] & (abs(xp.arange(exact.size) - best) == 1) & xp.isfinite(implied), implied, xp.inf)


def _between(score: Score, exact: Array, training: Array, lambdas: Array, scoring: Scoring) -> Array:
    """A floor between two exact λ, and −∞ elsewhere. The optimism wanders like a Brownian bridge between its ends."""
    xp, count = namespace(score, lambdas), lambdas.size
    above, below = _last(exact), count - 1 - _last(exact[::-1])[::-1]
    inside = (above >= 0) & (below < count) & ~exact
    if xp is np and not inside.any():
        return xp.full_like(training, -xp.inf)
    below, position = xp.minimum(below, count - 1), xp.log(xp.maximum(lambdas, xp.finfo(lambdas.dtype).tiny))
    share = xp.nan_to_num((position - position[above]) / (position[below] - position[above]))
    first, change = score.optimism[above], score.optimism[below] - score.optimism[above]
    error = xp.sqrt(scoring.mean((change - scoring.mean(change)[:, None]) ** 2) / score.units)
    floor = training + scoring.mean(first + share[:, None] * change) - 2 * xp.sqrt(share * (1 - share)) * error
    return xp.where(inside, floor, -xp.inf)


def _last(marked: Values) -> Values:
    """Along λ, the index of the last marked entry so far, or −1."""
    xp = namespace(marked)
    index = xp.where(marked.T, xp.arange(len(marked)), -1).T
    return np.maximum.accumulate(index) if xp is np else jax.lax.cummax(index)
