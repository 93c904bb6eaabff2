"""Measures of a prediction's error, for `metric=`.

Each but `discordance` is a function `(u, y)` of predictions on the link scale, with one value for each row; any such
function serves.

Under a built-in classification loss a metric gets y as 0 and 1, or as −1 and 1 if those are the labels.
Under the multinomial loss it gets each class's position, as an integer. Values for each of K outputs are summed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax import losses
from alojax._jax.control import readable
from alojax.losses._concordance import concordance
from alojax.losses._survival import as_survival, holds_survival, survival

__all__ = [
    "absolute_error",
    "binomial_deviance",
    "discordance",
    "gamma_deviance",
    "multinomial_deviance",
    "negative_binomial_deviance",
    "poisson_deviance",
    "squared_error",
    "tweedie_deviance",
    "zero_one",
]


def squared_error(u: Array, y: Array) -> Array:
    """(y − u)².

    Examples:
        >>> float(squared_error(1.0, 3.0))
        4.0
    """
    return jnp.square(y - u)


def absolute_error(u: Array, y: Array) -> Array:
    """|y − u|.

    Examples:
        >>> float(absolute_error(1.0, 3.0))
        2.0
    """
    return jnp.abs(y - u)


def zero_one(u: Array, y: Array) -> Array:
    """1 where the sign of u misses the class, which is positive where y > ½. For K scores, where the highest does.

    With as many scores as rows, a square u could also be a path's two-class predictions. It is read as that only if y
    holds no positions of classes: if it is boolean, −1 and 1, or floats up to 1.

    Examples:
        >>> import jax.numpy as jnp
        >>> zero_one(jnp.array([[0.0, 2.0, 1.0]] * 2), jnp.array([1, 2])).tolist()
        [0.0, 1.0]
    """
    if jnp.ndim(u) > jnp.ndim(y) == 1 and u.shape[-2] == len(y) and (u.shape[-1] != len(y) or _positions(y)):
        highest = jnp.argmax(jnp.asarray(u), axis=-1)
        return (highest != jnp.broadcast_to(jnp.asarray(y, highest.dtype), highest.shape)).astype(jnp.result_type(u))
    return jnp.where((u > 0) != (y > 0.5), jnp.ones_like(u), jnp.zeros_like(u))


def _positions(y: Array) -> bool:
    """Whether y can be told to hold the positions of classes."""
    whole = jnp.issubdtype(jnp.result_type(y), jnp.integer)
    return bool(np.min(y) >= 0 and (whole or np.max(y) > 1)) if readable(y) else bool(whole)


def discordance(u: Array, y: Any) -> float:
    """The share of comparable pairs that u ranks wrongly, a tie counting half: 1 − AUC, or for survival 1 − C.

    It alone has no value for each row. As the `metric` of a path function, both rows of a pair leave together; with
    `groups` or `folds`, pairs are compared within each fold. Beyond 100,000 pairs a balanced sample stands for them.

    Called directly it scores all pairs, on the host. That is for new rows: left-out predictions come from different
    models, so ranking them together is biased.

    Examples:
        >>> discordance([0.1, 0.4, 0.35, 0.8], [0, 0, 1, 1])
        0.25
    """
    if not readable(u, y):
        raise ValueError("discordance ranks its rows on the host, so u and y cannot be traced; pass it as metric=.")
    if holds_survival(y):
        y = as_survival(y)
    else:
        names, positive = checks.labels("y", y)
        if names.size != 2:
            raise ValueError(f"y has {names.size} classes, but discordance needs two, or survival times.")
        y = survival(np.ones(positive.size), positive == 1)
    if len(scores := np.asarray(checks.finite("u", u, 1))) != len(y):
        raise ValueError(f"u has {len(scores)} entries, but y has {len(y)}; their lengths must match.")
    return 1 - concordance(scores, y, np.ones(len(y)))


def binomial_deviance(u: Array, y: Array) -> Array:
    """Twice the logistic loss, less that of a perfect prediction, for y in [0, 1].

    Examples:
        >>> round(float(binomial_deviance(0.0, 1.0)), 4)  # 2 log 2
        1.3863
    """
    y = jnp.maximum(y, jnp.zeros_like(u))
    return 2 * (y * jax.nn.softplus(-u) + (1 - y) * jax.nn.softplus(u) + xlogy(y, y) + xlogy(1 - y, 1 - y))


def poisson_deviance(u: Array, y: Array) -> Array:
    """2(y log(y/μ) − y + μ), with μ = exp(u).

    Examples:
        >>> float(poisson_deviance(0.0, 0.0))
        2.0
    """
    y = y * jnp.ones_like(u)
    return 2 * (xlogy(y, y) - y * u - y + jnp.exp(u))


def multinomial_deviance(u: Array, y: Array) -> Array:
    """−2 log of the probability of class y, for K scores in each row.

    Examples:
        >>> import jax.numpy as jnp
        >>> round(float(multinomial_deviance(jnp.zeros(2), 1)), 4)  # 2 log 2
        1.3863
    """
    return 2 * losses.multinomial()(u, y)


def gamma_deviance(u: Array, y: Array) -> Array:
    """2(y/μ − log(y/μ) − 1), with μ = exp(u).

    Examples:
        >>> float(gamma_deviance(0.0, 1.0))
        0.0
    """
    return 2 * losses.gamma()(u, y)


def tweedie_deviance(power: ArrayLike = 1.5) -> Callable[[Array, Array], Array]:
    """The metric that is twice `losses.tweedie(power)`.

    Examples:
        >>> float(tweedie_deviance(1.5)(0.0, 0.0))
        4.0
    """
    loss = losses.tweedie(power)
    return lambda u, y: 2 * loss(u, y)


def negative_binomial_deviance(theta: ArrayLike = 1.0) -> Callable[[Array, Array], Array]:
    """The metric that is twice `losses.negative_binomial(theta)`.

    Examples:
        >>> round(float(negative_binomial_deviance(1.0)(0.0, 0.0)), 4)  # 2 log 2
        1.3863
    """
    loss = losses.negative_binomial(theta)
    return lambda u, y: 2 * loss(u, y)
