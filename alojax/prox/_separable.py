"""Maps that act entry by entry. `t` and the bounds broadcast against `z`."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def floats(z: ArrayLike) -> Array:
    """`z` as an array of floats."""
    z = jnp.asarray(z)
    return z if jnp.issubdtype(z.dtype, jnp.floating) else z.astype(float)


def l1(z: ArrayLike, t: ArrayLike) -> Array:
    """Soft thresholding, the prox of ‖x‖₁.

    Examples:
        >>> l1([3.0, -4.0], 1.0).tolist()
        [2.0, -3.0]
    """
    z = floats(z)
    return jnp.where((jnp.abs(z) <= t) & (jnp.asarray(t) > 0), 0, z - jnp.sign(z) * t)


def ridge(z: ArrayLike, t: ArrayLike) -> Array:
    """The prox of ½‖x‖².

    Examples:
        >>> ridge([3.0, -4.0], 1.0).tolist()
        [1.5, -2.0]
    """
    return floats(z) / (1 + t)


def elastic_net(z: ArrayLike, t: ArrayLike, l1_ratio: ArrayLike) -> Array:
    """The prox of a‖x‖₁ + (1 − a)/2 ‖x‖², with a = `l1_ratio`.

    Examples:
        >>> elastic_net([3.0, -4.0], 2.0, 0.5).tolist()
        [1.0, -1.5]
    """
    return ridge(l1(z, t * l1_ratio), t * (1 - l1_ratio))


def box(z: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The projection on lower ≤ x ≤ upper.

    Examples:
        >>> box([3.0, -4.0], -1.0, 2.0).tolist()
        [2.0, -1.0]
    """
    z = floats(z)
    return jnp.where(z <= lower, lower, jnp.where(z >= upper, upper, z))


def nonnegative(z: ArrayLike) -> Array:
    """The projection on x ≥ 0.

    Examples:
        >>> nonnegative([3.0, -4.0]).tolist()
        [3.0, 0.0]
    """
    return box(z, 0, jnp.inf)
