"""Step sizes from random probes, after Nobel, LeJeune and Candès (arXiv:2409.09781).

The diagonal of a response matrix R is the mean of s ∘ Rs over random signs s, and each product is one linear solve.
Noise in a leverage inflates the risk, since aᵢ is convex in it. So an estimate is first kept from the pole of aᵢ, as
the mean of a truncated normal; and the risk, whose remaining bias is proportional to 1/m, is taken at subsets of the m
probes and extrapolated to m = ∞.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from alojax.core._leave_out.formula import dual_step_size, step_size
from alojax.core._leave_out.steps import respond
from alojax.core._solve.face import Face

_SUBSETS = 16
_PROBE_ENTRIES = 2**23


def probed_step_sizes(face: Face, count: int, key: Array) -> tuple[Array, Array]:
    """a from all probes, and from random halves of them: shapes `(n,)` and `(subsets, n)`."""
    problem, rows, n = face.problem, face.rows, face.problem.n
    dtype, size = rows.top.dtype, rows.top.size
    shifted = jnp.logical_and(problem.loss.kinked, rows.bottom < 0.5)[:n]
    curvature = rows.finite[:n]
    # With forces of size √h the response is the hat matrix, whose entries off the diagonal are small.
    typical = jnp.mean(jnp.where(shifted, rows.unit[:n], curvature))
    scale = jnp.sqrt(jnp.where(shifted, rows.unit[:n], jnp.maximum(curvature, typical / 10)))
    scale = jnp.where(problem.loss.weights > 0, scale, 0)[:, None]

    def sample(signs: Array) -> Array:
        coef, multiplier = respond(face, jnp.pad(scale * signs.T, ((0, size - n), (0, 0))))
        response = jnp.where(shifted[:, None], multiplier[:n], -problem.design.matrix.dot(coef)[:n])
        return (response * signs.T / jnp.where(scale > 0, scale, 1)).T

    chunks = -(-count * (size + face.columns.top.size) // _PROBE_ENTRIES)
    signs = jax.random.rademacher(key, (chunks, -(-count // chunks), n), dtype)
    samples = jax.lax.map(sample, signs).reshape(-1, n)[:count]
    deviation = jnp.std(samples, axis=0, ddof=1)

    def estimate(mean: Array, probes: int) -> Array:
        # On a kink the sample is 1/(unit · (a + 1/h)); elsewhere it is H, at most 1/h.
        compliance = (rows.bottom / jnp.where(rows.top > 0, rows.top, 1))[:n]
        # Only the pole of a matters. Keeping an estimate from the other end of its range would only bias it.
        spread = deviation / probes**0.5
        below_pole = mean - _lift(1 - curvature * mean, curvature * spread) / jnp.where(curvature > 0, curvature, 1)
        value = jnp.where(shifted, mean + _lift(mean, spread), below_pole)
        return jnp.where(shifted, dual_step_size(value, compliance) / rows.unit[:n], step_size(value, curvature))

    half = count // 2
    picks = np.random.default_rng(0).permuted(np.tile(np.arange(count) < half, (_SUBSETS // 2, 1)), axis=1)
    picks = np.concatenate([picks, ~picks & (np.cumsum(~picks, axis=1) <= half)])
    return estimate(samples.mean(0), count), estimate(picks.astype(dtype) @ samples / half, half)


def _lift(mean: Array, deviation: Array) -> Array:
    """How far the mean of a normal variable rises, given that it is positive."""
    deviation = jnp.maximum(deviation, jnp.finfo(mean.dtype).tiny ** 0.25)
    score = jnp.clip(mean / deviation, -3, 10)  # Further out the ratio is 0/0, or zero.
    lift = deviation * jnp.exp(-(score**2) / 2) / (2 * np.pi) ** 0.5 / ndtr(score)
    return lift + jnp.maximum(-3 * deviation - mean, 0)
