"""The rows whose ALO step is undefined or far off.

On real tables ALO's error sits in a few rows: a level that one or two rows have, or an outlier in X. Such a row's step
runs through a change of face at which the exact path stops, so its optimism (the metric at its ALO prediction, less
that at the fit) is far too large. Outliers are measured against the typical optimism, not counted off from the top:
where the error is spread over all rows, refitting only the worst would bias the risk downward.
"""

from typing import NamedTuple

from jax import Array

from alojax._jax.control import namespace
from alojax._review.doubt import Doubt
from alojax._review.risk import Scoring
from alojax._review.score import Score
from alojax._tolerances import tolerances
from alojax.losses._base import Response

_CLIP, _CLIPPINGS = 4, 10  # The typical size withstands outliers in up to a quarter of the rows.
_FAR, _FAR_WITH_LEVERAGE, _NOTABLE = 30, 6, 2  # Multiples of the typical optimism
_HIGH_LEVERAGE = 4  # Multiple of the typical h/(1 − h)
_MATTERS = 0.003, 3  # A far row moves the risk by this share, and by as much as this many average rows make up.
_NOTABLE_SHARE = 0.01
_DOMINANT = 0.08  # With several outputs, rows are far only where one holds this share of the risk.
_SURE = 0.25
_CROWDED = 0.6, 0.95  # Of the rows, as degrees of freedom
_ROUGH_CAP = 10


class Outliers(NamedTuple):
    """What the plain ALO predictions show, at each λ. The first three have shape `(L, n)`."""

    optimism: Array  # Infinite where the step is
    far: Array  # Rows that are undefined or surely far off
    notable: Array  # Rows that may be, once a table has shown that it has such rows
    modest: Array  # An optimism that an outlier's true one is likely to reach
    freedom: Array  # The sum of the leverages
    vertex: Array  # Whether the fit is the vertex of a linear program
    undefined: Array  # Whether ALO is undefined for most rows, as it is at a vertex
    exact: Array  # Whether ALO is exact in every row
    rough: Array  # An estimate of the risk that needs no refit


def outliers(plain: Score, scoring: Scoring, doubt: Doubt) -> Outliers:
    """From the score of the plain ALO predictions."""
    xp, tolerance = namespace(plain, scoring.weights, scoring.y), tolerances(plain.risk.dtype)
    present, leverage = scoring.weights > 0, plain.leverage
    infinite = xp.isinf(plain.predictions[..., 0] if scoring.outputs else plain.predictions)
    rows, freedom, training = present.sum(dtype=leverage.dtype), leverage.sum(1), scoring.mean(plain.training)
    optimism = plain.values - plain.training
    undefined = present & (infinite | ~xp.isfinite(optimism))
    optimism = xp.where(undefined, xp.inf, optimism)
    size, odds = xp.abs(optimism), leverage / xp.maximum(1 - leverage, tolerance.saturation)
    # Under the hinge most rows may have no slope and no step, and the typical size is that among the others.
    moving = scoring.mean(xp.sign(size))[:, None] if doubt.kinked_loss else 1
    typical, typical_odds = _typical(size, scoring, xp.maximum(moving, tolerance.eps)), _typical(odds, scoring, 1)
    cap = _FAR_WITH_LEVERAGE * typical
    # A far row is held against the risk. That of the Poisson loss can pass through zero, where all rows would be
    # notable, so those are held against the size of its values.
    capped = plain.training + xp.minimum(optimism, cap)
    scale, spread = xp.abs(scoring.mean(capped))[:, None], scoring.mean(xp.abs(capped))[:, None]
    share = size * (scoring.weights / scoring.weights.sum())

    # Under a loss with kinks the leverage only tells whether a row lies on one.
    high = (odds > _HIGH_LEVERAGE * typical_odds) & (not doubt.kinked_loss)
    far = (size > _FAR * typical) | (high & (size > cap))
    # A row of low leverage owes its optimism to y, and its step is mostly right.
    unsure = 1 if doubt.kinked_loss else xp.clip(leverage / _SURE, _SURE, 1)
    far &= share * unsure > xp.maximum(_MATTERS[0], _MATTERS[1] / rows) * scale
    # Near saturation the leverages of like rows scatter widely by chance.
    crowded, full = (freedom > level * rows for level in _CROWDED)
    far &= ~full[:, None] & (~crowded[:, None] | (odds > _HIGH_LEVERAGE**3 * typical_odds))
    if scoring.outputs:  # Their refits are dearer.
        far &= xp.any(share > _DOMINANT * scoring.mean(xp.abs(plain.values))[:, None], axis=1, keepdims=True)
    # A metric that counts errors cannot be inflated.
    counts = xp.all(undefined | (size == 0) | (size == xp.max(xp.where(undefined, 0, size))))
    far = (far & ~counts) | undefined
    notable = far | ((size > _NOTABLE * typical) & (share > _NOTABLE_SHARE * spread))

    # Once the classes nearly separate, all the risk is in a few misjudged rows, and no optimism is typical.
    classes = xp.all((scoring.y == scoring.y.min()) | (scoring.y == scoring.y.max()))
    classes |= scoring.loss.response is Response.CLASS
    guess = classes * xp.max(xp.where(xp.isfinite(training), xp.abs(training), 0))
    rough = training + scoring.mean(xp.minimum(optimism, xp.maximum(cap, _ROUGH_CAP * guess)))

    # At a vertex the rows on a kink pin every direction. Their steps are infinite unless they tie; no other row moves.
    small = tolerance.stiff
    # Among many rows every leverage of a smooth fit is small too, but those add up to whole directions.
    loose = xp.where(leverage > 1 - small, 0, leverage)
    pinned = (loose.max(1) < small) & (loose.sum(1) < 0.5) & (freedom > 0.5) & doubt.kinked_loss
    tied = doubt.kinked_penalty & (scoring.mean(size) <= small * xp.abs(training))
    vertex = pinned & (infinite.any(1) | tied)
    most = (2 * xp.sum(infinite & present, axis=1) > rows) | (full & infinite.any(1))
    rough = xp.where(vertex, training * (rows + freedom) / xp.maximum(rows - freedom, 1), rough)
    rough = xp.where(most | ~xp.isfinite(rough), xp.inf, rough)
    modest = xp.maximum(_NOTABLE * typical, guess)
    return Outliers(optimism, far, notable, modest, freedom, vertex, vertex | most, plain.exact.all(1), rough)


def _typical(sizes: Array, scoring: Scoring, share: Array | int) -> Array:
    """The m that is the mean, over a `share` of the rows, of the sizes clipped at a multiple of m. Sorting is slow."""
    xp = namespace(sizes, scoring.weights)
    typical = scoring.mean(xp.where(xp.isfinite(sizes), sizes, 0))[:, None] / share
    for _ in range(_CLIPPINGS):
        typical = scoring.mean(xp.minimum(sizes, _CLIP * typical))[:, None] / share
    return typical
