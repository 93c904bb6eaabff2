"""The risk of each output by itself, from which each can take a λ of its own."""

import jax
import jax.numpy as jnp
from jax import Array

from alojax._input.data import Data
from alojax._jax.backend import compiled
from alojax.core._risk import Scoring


def separates(data: Data) -> bool:
    """Whether there are several outputs, and the fit of each is the same without the others."""
    apart = all(term.matrix is None and term.operator.separable for term in data.all_terms)
    return bool(data.outputs) and apart and not data.loss.coupled


@compiled
def output_risks(predictions: Array, risk: Array, scoring: Scoring) -> Array | None:
    """`(L, 2, K)`: the risks and their standard errors; or `None` if the metric has no value for each output."""
    metric = scoring.loss.metric if scoring.metric is None else scoring.metric
    if jax.eval_shape(lambda u: metric(u, scoring.y), predictions[0]).ndim == 1:
        return None

    def at_lambda(u: Array) -> Array:
        values = jnp.where(scoring.weights[:, None] > 0, metric(u, scoring.y), 0).T
        beyond = values if scoring.least is None else values - scoring.least.T
        return jnp.stack([scoring.mean(values), scoring.standard_error(beyond)])

    predictions, scoring = jax.lax.stop_gradient((predictions, scoring))
    return jnp.where(jnp.isfinite(risk)[:, None, None], jax.lax.map(at_lambda, predictions), jnp.inf)
