"""Maps that tie coordinates into clusters.

Each finds its clusters by sorting, outside of differentiation, and is affine once they are known.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from alojax.prox._separable import floats


def signs(z: Array) -> Array:
    """±1, never 0."""
    return jnp.where(z < 0, -1, 1).astype(z.dtype)


def water_level(values: Array, total: ArrayLike) -> tuple[Array, Array]:
    """The θ with Σ (values − θ)₊ = total, and which values are above it."""
    ordered = -jnp.sort(-stop_gradient(values).ravel())
    levels = (jnp.cumsum(ordered) - stop_gradient(total)) / jnp.arange(1, values.size + 1, dtype=values.dtype)
    above = (values > jnp.max(levels)) | (values == ordered[0])
    return (jnp.sum(jnp.where(above, values, 0)) - total) / jnp.sum(above, dtype=values.dtype), above


def simplex(z: ArrayLike) -> Array:
    """The projection on x ≥ 0, Σx = 1.

    Examples:
        >>> simplex([1.0, 0.5]).tolist()
        [0.75, 0.25]
    """
    z = floats(z)
    level, above = water_level(z, 1.0)
    return jnp.where(above, z - level, 0)


def linf(z: ArrayLike, t: ArrayLike) -> Array:
    """The prox of max |xⱼ|.

    Examples:
        >>> linf([3.0, -4.0], 2.0).tolist()
        [2.5, -2.5]
    """
    z = floats(z)
    level, above = water_level(signs(z) * z, t)
    return jnp.where(jnp.asarray(t) > 0, jnp.where(level > 0, jnp.where(above, signs(z) * level, z), 0), z)


def slope_clusters(z: Array, thresholds: Array) -> tuple[Array, Array]:
    """Each coordinate's cluster and rank under the sorted ℓ1 prox.

    This pools adjacent violators, all of them at once in each round, which takes few rounds and suits accelerators.
    """
    z, thresholds = stop_gradient((z, thresholds))
    order = jnp.argsort(-jnp.abs(z))
    excess = jnp.abs(z)[order] - thresholds

    def pool(state: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, _ = state
        means = _cluster_means(excess, jnp.cumsum(starts) - 1)
        merge = starts & jnp.concatenate([jnp.array([False]), (means[1:] > means[:-1]) & (means[1:] > 0)])
        return starts & ~merge, merge.any()

    starts = jax.lax.while_loop(lambda state: state[1], pool, (jnp.ones(z.size, bool), jnp.array(True)))[0]
    rank = jnp.zeros_like(order).at[order].set(jnp.arange(z.size, dtype=order.dtype))
    return (jnp.cumsum(starts) - 1)[rank], rank


def slope(z: ArrayLike, t: ArrayLike, weights: ArrayLike) -> Array:
    """The prox of Σⱼ wⱼ |x|₍ⱼ₎, the sorted ℓ1 norm, for nonincreasing `weights` ≥ 0.

    Examples:
        >>> slope([3.0, -4.0], 1.0, [3.0, 1.0]).tolist()
        [1.5, -1.5]
    """
    z = floats(z)
    flat, thresholds = z.ravel(), jnp.asarray(weights, z.dtype) * t
    clusters, rank = slope_clusters(flat, thresholds)
    level = _cluster_means(signs(flat) * flat - thresholds[rank], clusters)
    alive = (level > 0) | ((level == 0) & (thresholds[rank] == 0))
    return jnp.where(alive, signs(flat) * level, 0).reshape(z.shape)


def _cluster_means(values: Array, clusters: Array) -> Array:
    sums = jax.ops.segment_sum(jnp.stack([values, jnp.ones_like(values)], 1), clusters, values.size)[clusters]
    return sums[:, 0] / sums[:, 1]
