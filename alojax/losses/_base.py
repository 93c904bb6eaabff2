"""The protocol of a loss."""

import enum
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax import lapack
from alojax._jax.control import Values
from alojax._jax.decompositions import eigh
from alojax._jax.pytree import pytree, static
from alojax._jax.tolerances import tolerances
from alojax._jax.traced import Spec
from alojax._operator.basis import Basis, ByRow, along
from alojax._operator.numeric_prox import derivative, polished, row_prox, smooth_image, toward_prox
from alojax._operator.protocol import Operator, snapped

Derivatives = tuple[Any, Callable[[], Any]]  # The slopes, and a function for the curvatures, which most steps spare.


class Response(enum.Enum):
    """What a loss takes as y. Two labels reach its prox as 0 and 1, and classes as their positions."""

    REAL = enum.auto()
    COUNT = enum.auto()
    LABEL = enum.auto()
    PROPORTION = enum.auto()
    ANY = enum.auto()
    POSITIVE = enum.auto()
    CLASS = enum.auto()
    SURVIVAL = enum.auto()

    @property
    def link(self) -> str | None:
        """The function that takes the mean of y to u, unless that is the identity or unknown."""
        return {Response.PROPORTION: "logit", Response.COUNT: "log", Response.POSITIVE: "log"}.get(self)


class Loss:
    """A convex function of u for each row. With K outputs it acts on each, unless it is `coupled`."""

    response: ClassVar[Response] = Response.REAL
    piecewise_quadratic: ClassVar[bool] = True
    quadratic: ClassVar[bool] = False
    coupled: ClassVar[bool] = False

    @property
    def kinked(self) -> bool:
        """Whether the slope may jump."""
        return False

    @property
    def differentiable(self) -> bool:
        """Whether JAX can take two derivatives of the value, which are those of one side at a kink."""
        return not self.kinked

    @property
    def searches(self) -> bool:
        """Whether its prox is found from its slope."""
        return type(self).prox is Loss.prox

    def __call__(self, u: Array, y: Array) -> Array:
        raise NotImplementedError

    def prox(self, z: Array, t: Array, y: Array) -> Array:
        """argmin over u of t·ℓ(u, y) + ½(u − z)², row by row."""
        return polished(lambda u: self.slope(u, y), stop_gradient(self.image(z, t, y, z)[0]), z, t)

    def image(self, z: Array, t: Array, y: Array, near: Array) -> tuple[Array, Array]:
        """As for an `Operator`. A smooth loss needs no `prox` of its own, since this finds it from the slope."""
        if type(self).prox is Loss.prox:
            return smooth_image(lambda u: self.slope(u, y), z, t, near, None)
        return jax.jvp(lambda u: self.prox(u, t, y), (z,), (jnp.ones_like(z),))

    def slope(self, u: Array, y: Array) -> Array:
        """ℓ′, in the shape of u."""
        return derivative(lambda v: self(v, y))(u)

    def slopes(self, u: Array, y: Array, weights: Array) -> Array:
        """wℓ′, in the shape of u. A dropped row gives zero even where its loss would overflow."""
        weights = along(weights, u)
        return weights * self.slope(jnp.where(weights > 0, u, 0), y)

    def curvatures(self, u: Array, y: Array, weights: Array) -> Array:
        """wℓ″, in the shape of u; if the outputs are coupled, `(n, K, K)`."""
        if not self.coupled:
            return jax.jvp(lambda v: self.slopes(v, y, weights), (u,), (jnp.ones_like(u),))[1]
        return jax.jacfwd(lambda shift: self.slopes(u + shift, y, weights))(jnp.zeros_like(u[0]))

    def closed_form(self, u: Any, y: Any) -> Derivatives:
        """ℓ′ and ℓ″ in NumPy, which is quicker on a CPU. It is optional, and no subclass inherits it.

        u has shape `(n, K, folds)`, and y `(n, K or 1, 1)`. The results are new arrays, which the caller writes to.
        """
        raise NotImplementedError

    def ignores_level(self, u: Array, y: Array) -> Array | bool:
        """Whether adding one number to all of a row's outputs changes nothing, as judged near `u`."""
        if not self.coupled:
            return False
        slopes = self.slopes(u + jnp.cos(jnp.arange(u.size, dtype=u.dtype)).reshape(u.shape), y, jnp.ones_like(u[:, 0]))
        return jnp.abs(slopes.sum(1)).sum() < tolerances(u.dtype).snap * jnp.abs(slopes).sum()

    def metric(self, u: Array, y: Array) -> Array:
        """The default measure of a prediction's error."""
        return self(u, y)

    def least(self, y: Values, weights: Values) -> Values | None:
        """The infimum over u of each of the loss's values; `None` for zero."""
        del y, weights
        return None

    def valid(self) -> Array | bool:
        """Whether the parameters are in range."""
        return True

    def convex(self, y: Array) -> Array | bool:
        """Whether it passes the checks of `bind`, which cannot raise under a trace."""
        del y
        return True

    def bind(self, u: Spec, y: Any) -> "Loss":
        """The loss for these rows: a user's function is traced and checked here."""
        del u, y
        return self


class Expansion(Protocol):
    """A pytree that holds a `JointLoss` to second order at some u. Its Hessian is diag(curvatures) − coupling."""

    @property
    def slopes(self) -> Values: ...

    @property
    def curvatures(self) -> Values: ...


class JointLoss(Loss):
    """A smooth loss that is no sum over rows, and that ignores the level of u within each stratum.

    At any u a separable *surrogate* touches it from above. Solvers need that and the *coupling*, by which the
    surrogate's Hessian exceeds its own. Rows are on the last axis of all arrays, which may be NumPy's or JAX's.
    """

    piecewise_quadratic = False

    @property
    def strata(self) -> tuple[Values, int]:
        """Each row's, and how many there are."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """How many numbers it takes to evaluate one u."""
        raise NotImplementedError

    def weighted(self, weights: Values) -> "JointLoss":
        """The loss with other weights, which may have leading axes."""
        raise NotImplementedError

    def expansion(self, u: Values) -> Expansion:
        raise NotImplementedError

    def coupling(self, at: Any, v: Values) -> Values:
        """Its product with v, at an expansion."""
        raise NotImplementedError

    def surrogate(self, u: Array) -> Loss:
        """With the same weights it has the slopes and the curvatures of the expansion at u."""
        raise NotImplementedError


@pytree
class WeightedLoss(Operator):
    """Σᵢ wᵢ ℓ(uᵢ, yᵢ), as an operator on u. With a `centre`, its prox is that of the parabola that touches it there."""

    loss: Loss
    y: Array
    weights: Array
    centre: Array | None = None

    separable = True

    @property
    def kinked(self) -> bool:
        return self.loss.kinked

    @property
    def piecewise_quadratic(self) -> bool:
        return self.loss.piecewise_quadratic

    def slopes(self, u: Array) -> Array:
        return self.loss.slopes(u, self.y, self.weights)

    def prox(self, z: Array, t: Array) -> Array:
        if (centre := self.centre) is not None:
            slopes, curvatures = jax.jvp(self.slopes, (centre,), (jnp.ones_like(centre),))
            return jnp.where(self.weights > 0, centre + (z - centre - t * slopes) / (1 + t * curvatures), z)
        present = self.weights > 0
        return jnp.where(present, self.loss.prox(z, t * jnp.where(present, self.weights, 1), self.y), z)

    def image(self, z: Array, t: Array, near: Array) -> tuple[Array, Array | None]:
        present = self.weights > 0
        moved, diagonal = self.loss.image(z, t * jnp.where(present, self.weights, 1), self.y, near)
        return jnp.where(present, moved, z), jnp.where(present, diagonal, 1)

    def guess(self, z: Array, t: Array, near: Array) -> Array:
        if not self.loss.searches:
            return self.prox(z, t)
        functions = (lambda u: self.loss(u, self.y)), (lambda u: self.loss.slope(u, self.y))
        return jnp.where(self.weights > 0, toward_prox(*functions, z, t * self.weights, near, self.kinked), z)


@pytree
class CoupledLoss(WeightedLoss):
    """The same for a loss that couples the outputs. u is flat, and a row's weight is repeated for each output."""

    outputs: int = static(kw_only=True)

    separable = False

    def prox(self, z: Array, t: Array) -> Array:
        if (centre := self.centre) is not None:
            return self.guess(z, t, centre)
        return self._searched(z, t, None)

    def image(self, z: Array, t: Array, near: Array) -> tuple[Array, Array | None]:
        return self._searched(z, t, near.reshape(-1, self.outputs)), None

    def guess(self, z: Array, t: Array, near: Array) -> Array:
        u, weights = near.reshape(-1, self.outputs), self.weights[:: self.outputs]
        system = jnp.eye(self.outputs, dtype=z.dtype) + t * self.loss.curvatures(u, self.y, weights)
        moves = jax.vmap(lapack.solve)(system, (z - near - t * self.slopes(near)).reshape(u.shape))
        return jnp.where(self.weights > 0, near + moves.ravel(), z)

    def _searched(self, z: Array, t: Array, near: Array | None) -> Array:
        weights, rows = self.weights[:: self.outputs, None], z.reshape(-1, self.outputs)
        ones, steps = jnp.ones_like(rows[:, 0]), t * jnp.where(weights > 0, weights, 1)
        slopes, curvatures = (
            functools.partial(part, y=self.y, weights=ones) for part in (self.loss.slopes, self.loss.curvatures)
        )
        return jnp.where(weights > 0, row_prox(slopes, curvatures, rows, steps, near), rows).ravel()

    def slopes(self, u: Array) -> Array:
        return self.loss.slopes(u.reshape(-1, self.outputs), self.y, self.weights[:: self.outputs]).ravel()

    def basis(self, z: Array, t: Array) -> Basis:
        return self.spectrum(z, t)[0]

    def spectrum(self, z: Array, t: Array) -> tuple[Basis, Array]:
        u = (self.prox(z, t) if self.centre is None else self.centre).reshape(-1, self.outputs)
        curvatures, vectors = jax.vmap(eigh)(self.loss.curvatures(u, self.y, jnp.ones_like(u[:, 0])))
        return ByRow(vectors), snapped(1 / (1 + t * self.weights * curvatures.ravel()), tolerances(z.dtype).snap)


def sign(y: Array) -> Array:
    """Labels as ±1."""
    return jnp.where(jnp.asarray(y) > 0, 1.0, -1.0)
