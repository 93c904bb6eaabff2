"""Which λ are in doubt, from the leverages alone."""

import jax.numpy as jnp
from jax import Array

from alojax._leave_out.approximate import LeftOut


def in_doubt(left_out: LeftOut, weights: Array, kinked_loss: bool, kinked_penalty: bool) -> Array:
    freedom = left_out.leverage.sum(-1)
    spare = jnp.sum(weights > 0) - freedom
    return ~left_out.exact.all(-1) & (jnp.sqrt(freedom) > 0.05 * spare) & (kinked_loss or kinked_penalty)
