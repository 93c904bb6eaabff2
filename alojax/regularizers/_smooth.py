"""A plain function of β, whose prox comes from Newton's method."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.control import unless_traced
from alojax._jax.memory import require_matrix
from alojax._jax.pytree import pytree
from alojax._jax.traced import Spec, Traced
from alojax._operator import convexity
from alojax._operator.numeric_prox import smooth_prox
from alojax._operator.protocol import Operator

KINK_ADVICE = (
    "A plain function must be smooth. Give one with kinks by its prox, with regularizers.from_prox, or build it from "
    "regularizers.separable, precompose and sums."
)


@pytree
class SmoothFunction(Operator):
    function: Traced

    kinked = False

    def prox(self, z: Array, t: Array) -> Array:
        return _prox(self.function, z, t)

    def valid(self) -> Array:
        return convexity.passes(convexity.of_function(self.function))


@compiled
def _prox(function: Traced, z: Array, t: Array) -> Array:
    return smooth_prox(function, z, t)


@unless_traced
def check_smooth(operator: SmoothFunction, beta: Spec) -> None:
    """Raise if the function has a kink that attracts its prox, as the kinks of penalties are meant to."""
    require_matrix(
        beta.size, beta.size, "The Hessian of a plain regularizer", "Use regularizers.separable or a built-in."
    )
    if operator.function.smooth:
        return
    points = convexity.sample_points(beta)[3:5]
    if not np.isfinite(np.asarray(_images(operator, points, np.array([0.3, 100.0], beta.dtype)))).all():
        raise ValueError(f"regularizer has a kink, or no finite second derivative. {KINK_ADVICE}")


@compiled
def _images(operator: SmoothFunction, points: Array, steps: Array) -> Array:
    def image(item: tuple[Array, Array]) -> Array:
        z, step = item
        pull = jnp.linalg.norm(jax.grad(operator.function)(z))
        return operator.prox(z, step * jnp.linalg.norm(z) / jnp.where(pull > 0, pull, 1))

    return jax.lax.map(image, (points, steps))
