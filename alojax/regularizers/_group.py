"""Σ_g w_g ‖β_g‖₂. The prox scales each group, so its Jacobian has one direction along the group and the rest across."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax._jax.pytree import pytree
from alojax._jax.running import sum_by
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import Basis, aligned, leaders
from alojax._operator.protocol import snapped
from alojax.prox._groups import group_norms, kept_shares
from alojax.regularizers._base import Penalty, Regularizer, for_each, require_entries


@pytree
class GroupLasso(Penalty):
    labels: Array
    weights: Array

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(self.weights * group_norms(jnp.asarray(beta), for_each(self.labels, beta), self.weights.size))

    def groups(self, size: int) -> Any:
        return self.labels if self.labels.size == size else self.labels.repeat(size // self.labels.size)

    def prox(self, z: Array, t: Array) -> Array:
        return z * kept_shares(z, self._thresholds(t), for_each(self.labels, z))

    def _thresholds(self, t: Any) -> Any:
        if np.ndim(t) == 0:
            return t * self.weights
        labels, count = self.groups(t.size), self.weights.size
        return self.weights * sum_by(labels, t.ravel(), count) / sum_by(labels, 0 * t.ravel() + 1, count)

    def basis(self, z: Array, t: Array) -> Basis:
        return aligned(self.prox(z, t).ravel(), for_each(self.labels, z), self.weights.size)

    def closed_form(self, z: Any, t: Any) -> tuple[Any, Basis, Any]:
        labels, count = self.groups(z.size), self.weights.size
        shares = kept_shares(z, self._thresholds(t), labels).ravel()  # type: ignore[arg-type]
        image = shares * z.ravel() + 0.0
        eigenvalues = np.where(leaders(image, labels, count), 1, snapped(shares, tolerances(float).snap))
        return image, aligned(image, labels, count), eigenvalues

    def check(self, shape: tuple[int, ...]) -> None:
        require_entries("The regularizer's groups", self.labels.size, shape)

    def valid(self) -> Array:
        return jnp.all(self.weights >= 0)


def group_lasso(groups: ArrayLike, weights: ArrayLike | None = None) -> Regularizer:
    """Σ_g w_g ‖β_g‖₂.

    Args:
        groups: A label for each column, of any type and in any order. With K outputs a column's K coefficients
            share its label, so `np.arange(p)` keeps or drops each column for all outputs.
        weights: One for each group, in the order of the sorted labels. The default is the square root of its size.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(group_lasso(["a", "a"], [1.0])(jnp.array([3.0, -4.0])))
        5.0
    """
    names, labels = checks.labels("groups", groups)
    checked = checks.parameter("weights", np.sqrt(np.bincount(labels)) if weights is None else weights, 1, low=0)
    if checked.size != names.size:
        raise ValueError(f"weights has {checked.size} entries, but there are {names.size} groups; give one for each.")
    return GroupLasso(labels.astype(np.int32), checked)  # type: ignore[arg-type]
