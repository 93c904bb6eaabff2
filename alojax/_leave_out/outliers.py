"""The rows whose ALO step is undefined or far off.

On real tables ALO's error sits in a few rows: a level that one or two rows have, or an outlier in X. Such a row's step
runs through a change of face at which the exact path stops, so its optimism (the metric at its ALO prediction, less
that at the fit) is far too large. Outliers are measured against the typical optimism, not counted off from the top:
where the error is spread over all rows, refitting only the worst would bias the risk downward.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._leave_out.risk import Scoring

_CLIP, _CLIPPINGS = 4, 12  # The typical size withstands outliers in up to a quarter of the rows.
_FAR, _FAR_WITH_LEVERAGE, _NOTABLE = 30, 6, 2  # Multiples of the typical optimism
_HIGH_LEVERAGE = 4  # Multiple of the typical h/(1 − h)
_MATTERS = 0.003, 3  # A far row moves the risk by this share, and by as much as this many average rows make up.
_NOTABLE_SHARE = 0.01
_CROWDED = 0.6  # Of the rows, as degrees of freedom
_ROUGH_CAP = 10


class Outliers(NamedTuple):
    """At each λ, from the plain ALO predictions. Arrays of rows have shape `(L, n)`."""

    training: Array  # The metric at the fit, by row
    optimism: Array  # By row; infinite where the step is
    far: Array  # Rows that are undefined or surely far off
    notable: Array  # Rows that may be, once a table has shown that it has such rows
    modest: Array  # An optimism that an outlier's true one is likely to reach
    rough: Array  # The risk with the outliers capped


def outliers(fitted: Array, predictions: Array, leverage: Array, scoring: Scoring, kinked_loss: bool) -> Outliers:
    """Find them among the plain ALO `predictions`."""
    share, training = scoring.weights / scoring.weights.sum(), scoring.values(fitted)
    rows = jnp.sum(share > 0, dtype=share.dtype)
    optimism = scoring.values(predictions) - training
    undefined = ~jnp.isfinite(predictions) | ~jnp.isfinite(optimism)
    optimism = jnp.where(share > 0, jnp.where(undefined, jnp.inf, optimism), 0)
    size, odds = jnp.abs(optimism), leverage / jnp.maximum(1 - leverage, jnp.finfo(share.dtype).eps)
    typical, typical_odds = _typical(jnp.stack([size, odds]), share)

    # Once two classes nearly separate, all the risk is in a few misjudged rows, and no optimism is typical.
    y = scoring.y.reshape(len(share), -1)
    classes = jnp.all((y == y.min()) | (y == y.max()))
    guess = jnp.where(classes, jnp.abs(scoring.mean(training)).max(), 0)
    cap = _FAR_WITH_LEVERAGE * typical
    scale = jnp.abs(scoring.mean(training + jnp.minimum(optimism, cap)))[:, None]

    # Under a loss with kinks the leverage only tells whether a row lies on one.
    high = (odds > _HIGH_LEVERAGE * typical_odds) & (not kinked_loss)
    far = size > jnp.where(high, _FAR_WITH_LEVERAGE, _FAR) * typical
    # Near saturation the leverages of like rows scatter widely by chance.
    far &= (leverage.sum(1, keepdims=True) < _CROWDED * rows) | (odds > _HIGH_LEVERAGE**3 * typical_odds)
    far &= share * size > jnp.maximum(_MATTERS[0], _MATTERS[1] / rows) * scale
    notable = (size > _NOTABLE * typical) & (share * size > _NOTABLE_SHARE * scale)
    # A metric that counts errors cannot be inflated.
    bounded = jnp.all(undefined | (size == 0) | (size == jnp.max(jnp.where(undefined, 0, size))))
    far = (far & ~bounded) | jnp.isinf(optimism)
    rough = scoring.mean(training + jnp.minimum(optimism, jnp.maximum(cap, _ROUGH_CAP * guess)))
    return Outliers(training, optimism, far, far | notable, jnp.maximum(_NOTABLE * typical, guess), rough)


def _typical(sizes: Array, share: Array) -> Array:
    """The m that is the mean of the sizes clipped at a multiple of m. A median would need a sort, which is slow."""

    def clipped(_: int, typical: Array) -> Array:
        return (jnp.minimum(sizes, _CLIP * typical) @ share)[..., None]

    return jax.lax.fori_loop(0, _CLIPPINGS, clipped, (jnp.where(jnp.isfinite(sizes), sizes, 0) @ share)[..., None])
