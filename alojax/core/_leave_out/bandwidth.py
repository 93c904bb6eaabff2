"""The bandwidth of `smoothing="auto"`: how far leaving a row out typically moves each argument of a prox.

Exact leave-one-out meets the Jacobian anywhere within that distance, where plain ALO reads it at one point.
"""

import jax.numpy as jnp
from jax import Array

from alojax._jax.tolerances import tolerances
from alojax.core._prepared import Prepared


def typical_moves(problem: Prepared, moves: Array) -> tuple[Array, Array]:
    """Bandwidths for the columns and for the rows, from the change of each row's own prediction.

    That change comes from p coefficients, and is about √n times that of another row's prediction.
    """
    n, p, present = problem.n, problem.p, jnp.sum(problem.loss.weights > 0, dtype=moves.dtype)
    variance = jnp.sum(moves**2) / present + tolerances(moves.dtype).eps ** 2
    unit = variance / (p * problem.row_step[0])
    rows = jnp.where(jnp.arange(problem.row_step.size) < n, variance / present, unit * problem.row_step)
    return jnp.sqrt(unit * problem.column_step), jnp.sqrt(rows)
