"""Which λ to refit whole next, so that the least risk is exact and no other λ could beat it.

A λ could unless one of three floors under its exact risk is above the least: its training risk; its ALO risk with
modest outliers, less a multiple of the margin of doubt; or, between two exact λ, the risk of their interpolated
predictions, less a margin that grows with how much those differ. The last is what spares most refits where ALO says
nothing, since exact predictions are continuous in λ. The last two are estimates.
"""

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.backend import compiled
from alojax._operator.basis import along
from alojax._review.review import Review
from alojax._review.risk import Scoring

_WANDER = 0.7  # How far the risk may dip between two exact λ, in standard errors of their difference.
_NEGLIGIBLE = 0.005, 0.05  # A gain is not worth a refit below this share of the risk, and of its standard error.
_MARGINS = 4.0  # A refit is cheaper than a wrong choice, so a floor lies this many margins below the risk.


@compiled
def next_lambda(verdict: Review, lambdas: Array, scoring: Scoring) -> Array:
    """The index of the λ to refit next, or −1 if none could win."""
    count, index, open_ = lambdas.size, jnp.arange(lambdas.size), verdict.open.any(1)
    risk, predictions, values = verdict.score.risk, verdict.score.predictions, verdict.score.values
    exact = ~open_ & jnp.isfinite(risk)

    floor = jnp.where(jnp.isfinite(verdict.estimate), verdict.estimate - _MARGINS * verdict.margin, -jnp.inf)
    floor = jnp.maximum(floor, jnp.minimum(scoring.mean(verdict.score.training), verdict.estimate))
    above = jax.lax.cummax(jnp.where(exact, index, -1))
    below = jax.lax.cummin(jnp.where(exact, index, count), reverse=True)
    between = (above >= 0) & (below < count)
    position = jnp.log(jnp.maximum(lambdas, jnp.finfo(lambdas.dtype).tiny))
    share = jnp.nan_to_num((position - position[above]) / (position[below] - position[above]))
    line = predictions[above] + along(share, predictions) * (predictions[below] - predictions[above])
    wander = 2 * _WANDER * jnp.sqrt(share * (1 - share)) * scoring.standard_error(values[above] - values[below])
    floor = jnp.where(between, jnp.maximum(floor, scoring.mean(scoring.values(line)) - wander), floor)

    best = jnp.argmin(risk)
    gain = jnp.minimum(_NEGLIGIBLE[0] * jnp.abs(risk[best]), _NEGLIGIBLE[1] * scoring.standard_error(values[best]))
    could_win = open_ & ((floor < risk[best] - gain) | ~exact.any())
    inner, tail = could_win & between, could_win & (below == count)
    # Where ALO says nothing the rough estimate gives a start. An open end is closed at its far side, which brackets
    # all the rest.
    guess = jnp.argmin(verdict.outliers.rough)
    blind = open_[guess] & jnp.isfinite(verdict.outliers.rough[guess]) & ~jnp.isfinite(verdict.estimate[guess])
    return jnp.select(
        [blind, open_[best] & jnp.isfinite(risk[best]), inner.any(), tail.any(), could_win.any()],
        [
            guess,
            best,
            jnp.argmin(jnp.where(inner, floor, jnp.inf)),
            jnp.max(jnp.where(tail, index, 0)),
            jnp.argmax(could_win),
        ],
        -1,
    )
