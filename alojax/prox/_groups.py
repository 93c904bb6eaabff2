"""Maps that scale blocks of coordinates by their Euclidean norm."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax._operator.basis import block_sums, library
from alojax.prox._separable import floats


def group_norms(z: Array, labels: Array, count: int) -> Array:
    """The norm of each group, with derivative zero at zero."""
    xp, squares = library(z, labels), block_sums(z.ravel(), z.ravel(), labels, count)
    return xp.where(squares > 0, xp.sqrt(xp.where(squares > 0, squares, 1)), 0)


def kept_shares(z: Array, thresholds: Array, labels: Array) -> Array:
    """What is left of each entry when group g is shortened by `thresholds[g]`, to no less than zero."""
    xp, norms = library(z, thresholds, labels), group_norms(z, labels, thresholds.size)
    alive = (norms > thresholds) | (thresholds == 0)
    return xp.where(alive, 1 - thresholds / xp.where(norms > 0, norms, 1), 0)[labels].reshape(z.shape)


def group_lasso(z: ArrayLike, t: ArrayLike, groups: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The prox of Σ_g w_g ‖x_g‖₂.

    `groups` holds a label for each entry and cannot be traced. `weights` follows the sorted labels; the default is the
    square root of each group's size.

    Examples:
        >>> group_lasso([3.0, -4.0], 2.5, [0, 0], [1.0]).tolist()
        [1.5, -2.0]
    """
    z, labels = floats(z), checks.labels("groups", groups)[1]
    weights = np.sqrt(np.bincount(labels)) if weights is None else weights
    return z * kept_shares(z, jnp.asarray(weights, z.dtype) * t, jnp.asarray(labels))


def ball(z: ArrayLike, radius: ArrayLike = 1.0) -> Array:
    """The projection on ‖x‖₂ ≤ radius.

    Examples:
        >>> ball([3.0, -4.0], 2.5).tolist()
        [1.5, -2.0]
    """
    z = floats(z)
    squares = jnp.sum(z * z)
    outside = squares > radius**2
    return z * jnp.where(outside, radius / jnp.sqrt(jnp.where(outside, squares, 1)), 1)
