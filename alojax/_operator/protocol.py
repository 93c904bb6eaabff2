"""The one protocol behind losses, penalties and constraints: a convex function known by its prox."""

import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.control import largest_of_a_batch
from alojax._jax.decompositions import eigh
from alojax._jax.pytree import pytree, static
from alojax._jax.running import sum_by
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import Basis, Explicit, Identity, library

_KERNEL_NODES = 32


class Operator:
    """A convex function g. A subclass gives `prox`, and may state structure that spares the dense Jacobian."""

    @property
    def separable(self) -> bool:
        """Whether g is a sum over coordinates. Then `t` may hold a step for each."""
        return False

    @property
    def kinked(self) -> bool:
        """Whether g may have kinks, where the prox pins a direction."""
        return True

    @property
    def piecewise_quadratic(self) -> bool:
        """Whether the prox is known to be piecewise linear."""
        return False

    @property
    def clips(self) -> bool:
        """Whether the prox holds each coordinate between two bounds, which can follow any separable prox."""
        return False

    @property
    def clustered(self) -> bool:
        """Whether its face changes in dozens of directions at each step of a solver. It then has a `closed_prox`."""
        return False

    @property
    def structured(self) -> bool:
        """Whether the Jacobian is available without a dense matrix."""
        return self.separable or type(self).basis is not Operator.basis

    def groups(self, size: int) -> Any:
        """A label for each of so many coordinates, if g is a sum over groups of them. Each group has its own step."""
        del size

    def prox(self, z: Array, t: Array) -> Array:
        """argmin over x of t·g(x) + ½‖x − z‖²."""
        raise NotImplementedError

    def image(self, z: Array, t: Array, near: Array) -> tuple[Array, Array | None]:
        """`prox`, and the diagonal of its Jacobian if it is separable, for a solver that needs no other derivative.

        A prox that is found by a search may begin `near` its result.
        """
        del near
        if not self.separable:
            return self.prox(z, t), None
        return jax.jvp(lambda x: self.prox(x, t), (z,), (jnp.ones_like(z),))

    def guess(self, z: Array, t: Array, near: Array) -> Array:
        """`prox`; or where that takes a search, one step of it from `near`, for an iteration that only finds starts."""
        del near
        return self.prox(z, t)

    def basis(self, z: Array, t: Array) -> Basis:
        """The eigenvectors of the Jacobian of `prox` at `z`."""
        return Identity() if self.separable else self._dense_spectrum(z, t)[0]

    def closed_form(self, z: Any, t: Any) -> tuple[Any, Basis, Any]:
        """`prox` and `spectrum` in NumPy, which is quicker on a CPU. It is optional, and no subclass inherits it."""
        raise NotImplementedError

    def valid(self) -> Array | bool:
        """Whether the parameters are in range: the check for values that were traced when they were given."""
        return True

    def spectrum(self, z: Array, t: Array) -> tuple[Basis, Array]:
        """The Jacobian of `prox` at `z`, as Q and the eigenvalues d in [0, 1] of Q diag(d) Qᵀ."""
        if not self.structured:
            return self._dense_spectrum(z, t)
        basis = self.basis(z, t)
        # J is diagonal in the basis, so one product with the sum of its vectors gives all eigenvalues.
        tangent = basis.out(jnp.ones(z.size, z.dtype)).reshape(z.shape)
        values = basis.into(jax.jvp(lambda x: self.prox(x, t), (z,), (tangent,))[1].ravel())
        return basis, snapped(values, 0.0 if self.separable else tolerances(z.dtype).snap)

    def smoothed_spectrum(self, z: Array, t: Array, bandwidth: Array) -> tuple[Basis, Array]:
        """`spectrum`, with the eigenvalues averaged over a Gaussian kernel around `z`.

        By Stein's identity E[J(z + hs)] = E[prox(z + hs) sᵀ]/h, so differences of the prox suffice, and a kink needs
        no derivative. The nodes are fixed.
        """
        basis = self.spectrum(z, t)[0]
        nodes = gaussian_nodes(1 if self.separable else z.size)

        def secant(node: Array) -> Array:
            shift = bandwidth * basis.out(jnp.broadcast_to(node, z.size)).reshape(z.shape)
            change = (self.prox(z + shift, t) - self.prox(z - shift, t)) / (2 * bandwidth)
            return node * basis.into(change.ravel())

        values = jax.lax.map(secant, jnp.asarray(nodes, z.dtype)).mean(0)
        noise = tolerances(z.dtype).eps * (16 + jnp.max(jnp.abs(z) / bandwidth))
        return basis, snapped(values, jnp.minimum(noise, 0.25))

    def _dense_spectrum(self, z: Array, t: Array) -> tuple[Basis, Array]:
        tolerance = tolerances(z.dtype)

        def flat_prox(x: Array) -> Array:
            return self.prox(x.reshape(z.shape), t).ravel()

        def derivative() -> tuple[Array, Array]:
            return jax.jacfwd(flat_prox)(z.ravel()), jnp.asarray(tolerance.snap, z.dtype)

        def differences() -> tuple[Array, Array]:
            size = jnp.max(jnp.abs(z))
            width = jax.lax.stop_gradient(tolerance.stiff * jnp.where(size > 0, size, 1))
            shifts = width * jnp.eye(z.size, dtype=z.dtype)
            change = jax.lax.map(lambda shift: flat_prox(z.ravel() + shift) - flat_prox(z.ravel() - shift), shifts)
            return change / (2 * width), jnp.asarray(tolerance.root, z.dtype)

        # A prox that calls `svd` or `norm` has a NaN derivative at repeated values or zero, yet is smooth there. One
        # with a loop may have no derivative that JAX can take.
        try:
            probe = jax.jvp(flat_prox, (z.ravel(),), (jnp.cos(jnp.arange(z.size, dtype=z.dtype)),))[1]
            failed = ~(jnp.abs(jax.lax.stop_gradient(probe)).max() < 2 * z.size**0.5)
            jacobian, noise = jax.lax.cond(
                largest_of_a_batch(failed), lambda: jax.lax.cond(failed, differences, derivative), derivative
            )
        except (NotImplementedError, TypeError, ValueError):
            jacobian, noise = differences()
        values, vectors = eigh(jacobian)
        return Explicit(vectors), snapped(values, noise)


def has_steps(operator: Operator, size: int) -> bool:
    """Whether its `t` may hold a step for each coordinate, and not just one number."""
    return operator.separable or operator.groups(size) is not None


def pooled(operator: Operator, values: Any) -> Any:
    """For each coordinate, on the last axis, the mean over those that share its step."""
    if operator.separable:
        return values
    if (labels := operator.groups(size := values.shape[-1])) is None:
        return values.mean(-1, keepdims=True) + 0 * values
    sums, counts = (sum_by(labels, x, size) for x in (values, library(values).ones(size, values.dtype)))
    return sums[..., labels] / counts[labels]


def gaussian_nodes(size: int) -> np.ndarray:
    """Rows that with their negatives stand for a standard normal vector: the same quantiles in each coordinate."""
    generator, shares = np.random.default_rng(0), 0.5 + (np.arange(_KERNEL_NODES) + 0.5) / (2 * _KERNEL_NODES)
    quantiles = np.vectorize(statistics.NormalDist().inv_cdf)(shares)
    nodes = quantiles[:, None] / np.sqrt(np.mean(quantiles**2))
    if size == 1:
        return nodes
    nodes = generator.permuted(np.tile(nodes, size), axis=0)
    return nodes * generator.choice([-1, 1], nodes.shape)


def snapped(values: Array, noise: Array | float) -> Array:
    """Eigenvalues within the noise of 0 or 1 are that. A 1 keeps its derivative, since a curvature can grow from 0."""
    xp = library(values)
    one = 1 if xp is np else 1 + (values - jax.lax.stop_gradient(values))
    return xp.where(values <= noise, 0, xp.where(values >= 1 - noise, one, values))


@pytree
class Term:
    """g(Aβ). Without a matrix g acts on β in its own shape; with one, on a vector."""

    operator: Operator
    matrix: Array | None = None
    # The rows of A are linearly independent, but so ill-conditioned that a jitter would take them for dependent.
    independent: bool = static(default=False)
