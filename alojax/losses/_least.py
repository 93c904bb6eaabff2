"""The least value of a user's loss in each row: its term in y alone, which says nothing about a fit.

It need not be attained, as for a count of zero. If the loss falls for ever in some row, all rows get zero.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax.backend import compiled
from alojax._jax.tolerances import tolerances
from alojax._jax.traced import Traced
from alojax._operator.numeric_prox import derivative, far_minimizer

_GROWTH, _ROUNDS = 100.0, 16  # Of the steps of the proximal point method, which so reach any units


@compiled
def least_values(value: Traced, y: Array, weights: Array) -> Array:
    """For a loss of one output."""
    fixed, rows = stop_gradient((value, y))

    def function(u: Array) -> Array:
        return fixed(u, rows)

    u, falling = far_minimizer(function, derivative(function), jnp.zeros_like(stop_gradient(weights)))
    lowest, start = function(u), function(0 * u)
    fallen = jnp.where(jnp.isfinite(start), start - lowest, abs(lowest))
    tolerance = tolerances(u.dtype)
    return _if_all(value(u, y), falling <= tolerance.stiff * fallen + tolerance.eps * abs(lowest), weights)


@compiled
def least_of_outputs(loss: Any, y: Array, weights: Array) -> Array:
    """For a loss that couples its outputs, by ever longer steps of its prox."""
    fixed, rows = stop_gradient((loss, y))
    tolerance, start = tolerances(weights.dtype), jnp.zeros(loss.value.arguments[0].shape, weights.dtype)
    highest = fixed(start, rows)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u, settled, count = state
        moved = fixed.prox(u, jnp.where(settled, 0, _GROWTH**count).astype(u.dtype)[:, None], rows)
        before, after = fixed(u, rows), fixed(moved, rows)
        still = abs(moved - u).max(1) <= tolerance.root * abs(u).max(1)
        return moved, still | (before - after < tolerance.stiff * (highest - after)), count + 1

    state = start, stop_gradient(weights) == 0, jnp.array(0)
    u, settled, _ = jax.lax.while_loop(lambda state: ~state[1].all() & (state[2] < _ROUNDS), step, state)
    return _if_all(loss(u, y), settled, weights)


def _if_all(values: Array, found: Array, weights: Array) -> Array:
    return jnp.where((weights > 0) & jnp.all((found & jnp.isfinite(values)) | (weights == 0)), values, 0)
