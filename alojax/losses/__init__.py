"""Losses ℓ(u, y) of a prediction u on the link scale.

Each factory returns an immutable pytree that can be called as `loss(u, y)`, and gives one value for each row. Any
convex function `(u, y)` written with `jax.numpy` serves as a loss too, with or without kinks.

With y of shape `(n, K)`, a smooth built-in loss is summed over K outputs.

Classification losses take any two labels in the path functions, where the one that sorts last is positive. Called
directly, they take positive `y` as the positive class.
"""

from alojax.losses._cox import cox
from alojax.losses._custom import from_prox
from alojax.losses._kinked import absolute, epsilon_insensitive, hinge, quantile
from alojax.losses._log_link import gamma, negative_binomial, tweedie
from alojax.losses._smooth import huber, logistic, poisson, squared, squared_hinge
from alojax.losses._vector import multinomial, vector

__all__ = [
    "absolute",
    "cox",
    "epsilon_insensitive",
    "from_prox",
    "gamma",
    "hinge",
    "huber",
    "logistic",
    "multinomial",
    "negative_binomial",
    "poisson",
    "quantile",
    "squared",
    "squared_hinge",
    "tweedie",
    "vector",
]
