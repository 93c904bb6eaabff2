"""Norms of the sorted magnitudes. Their prox ties coefficients into clusters, each of which moves as one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax import prox
from alojax._jax.control import readable
from alojax._jax.pytree import pytree
from alojax._operator.basis import Basis, aligned, leaders
from alojax.prox._sorted import signs, slope_clusters, water_level
from alojax.regularizers._base import Penalty, Regularizer, require_length


@pytree
class Slope(Penalty):
    weights: Array

    piecewise_quadratic = True
    clustered = True

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(self.weights * jnp.sort(jnp.abs(beta).ravel(), descending=True))

    def prox(self, z: Array, t: Array) -> Array:
        return prox.slope(z, t, self.weights)

    def basis(self, z: Array, t: Array) -> Basis:
        return aligned(signs(z).ravel(), slope_clusters(z.ravel(), t * self.weights)[0], z.size)

    def closed_prox(self, z: Any, t: Any) -> Any:
        """The prox alone, in NumPy."""
        order, _, levels = self._pooled(z, t)
        image = np.empty(z.size)
        image[order] = np.maximum(levels, 0)
        return np.copysign(image, z) + 0.0

    def closed_form(self, z: Any, t: Any) -> tuple[Any, Basis, Any]:
        order, excess, levels = self._pooled(z := z.ravel(), t)
        # Equal coefficients that meet equal weights are free to part, so only those that were pooled form a cluster.
        starts = np.append(True, (levels[1:] != levels[:-1]) | ((excess[1:] == excess[:-1]) & (excess == levels)[1:]))
        alive, rank = (levels > 0) | ((levels == 0) & (t * self.weights == 0)), np.argsort(order)
        labels, directions = np.cumsum(starts)[rank] - 1, np.where(z < 0, -1.0, 1.0) * alive[rank]
        image = directions * levels[rank] + 0.0
        return image, aligned(directions, labels, z.size), 1.0 * leaders(directions, labels, z.size)

    def _pooled(self, z: np.ndarray, t: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The order of the magnitudes, their excess over the thresholds, and the nearest falling sequence to that."""
        from scipy.optimize import isotonic_regression  # Here, because most calls never need it.

        order = np.argsort(-np.abs(z))
        excess = np.abs(z[order]) - t * np.asarray(self.weights)
        return order, excess, isotonic_regression(excess, increasing=False).x

    def check(self, shape: tuple[int, ...]) -> None:
        require_length("The regularizer's weights", self.weights.size, shape)

    def valid(self) -> Array:
        return jnp.all(jnp.diff(self.weights, append=0) <= 0)


@pytree
class Linf(Penalty):
    piecewise_quadratic = True

    def __call__(self, beta: Array) -> Array:
        return jnp.max(jnp.abs(beta))

    def prox(self, z: Array, t: Array) -> Array:
        return prox.linf(z, t)

    def basis(self, z: Array, t: Array) -> Basis:
        return aligned(jnp.where(water_level(jnp.abs(z), t)[1], signs(z), 0).ravel())


def slope(weights: ArrayLike) -> Regularizer:
    """Σⱼ wⱼ |β|₍ⱼ₎, where the largest weight meets the largest coefficient. `weights` must not increase.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(slope([2.0, 1.0])(jnp.array([3.0, -4.0])))
        11.0
    """
    checked = checks.parameter("weights", weights, 1, low=0)
    if readable(checked):
        rises = np.diff(checked, prepend=np.inf) > 0
        checks.reject(
            "weights", checked, rises, "must be nonincreasing (sorted from the largest), or SLOPE is not convex"
        )
    return Slope(checked)


def linf() -> Regularizer:
    """maxⱼ |βⱼ|.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(linf()(jnp.array([3.0, -4.0])))
        4.0
    """
    return Linf()
