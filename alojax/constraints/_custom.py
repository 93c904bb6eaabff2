"""The user's own set, given by its projection."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.control import unless_traced
from alojax._jax.pytree import pytree, static
from alojax._jax.tolerances import tolerances
from alojax._jax.traced import Spec, Traced
from alojax._operator import convexity
from alojax.constraints._base import Constraint
from alojax.regularizers._custom import traced_prox

_FORM = "a function of z that returns the nearest point of a convex set, in the shape of z"


@pytree
class FromProjection(Constraint):
    function: Callable[[Array], Array] = static()

    def project(self, z: Array) -> Array:
        return self.function(z)

    def bind(self, beta: Spec) -> Constraint:
        traced = traced_prox("constraint's projection", lambda z, _: self.function(z), beta, _FORM).function
        _require_idempotent(traced, beta)
        return TracedProjection(traced)


@unless_traced
def _require_idempotent(projection: Traced, beta: Spec) -> None:
    step = np.ones((), beta.dtype)
    once = np.asarray(convexity.evaluate(projection, convexity.sample_points(beta), step))
    twice = np.asarray(convexity.evaluate(projection, once, step))
    if np.abs(twice - once).max() > tolerances(beta.dtype).stiff * (1 + np.abs(once).max()):
        raise ValueError(f"constraint's projection moves points that it has projected. It must be {_FORM}.")


@pytree
class TracedProjection(Constraint):
    function: Traced

    def project(self, z: Array) -> Array:
        return self.function(z, jnp.ones((), z.dtype))

    def valid(self) -> Array:
        return convexity.passes(convexity.of_prox(self.function))


def from_projection(project: Callable[[Array], Array]) -> Constraint:
    """The closed convex set on which `project(z)` projects. Its Jacobian is taken densely, by `jax.jacfwd`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from_projection(lambda z: z - z.mean()).project(jnp.array([3.0, -4.0])).tolist()
        [3.5, -3.5]
    """
    if not callable(project):
        raise TypeError(f"project must be {_FORM}.")
    return FromProjection(project)
