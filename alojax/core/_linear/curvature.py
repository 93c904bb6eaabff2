"""Curvatures in [0, ∞], held as ratios so that both ends are exact."""

import jax.numpy as jnp
from jax import Array

from alojax._jax.pytree import pytree
from alojax._jax.tolerances import tolerances


@pytree
class Curvature:
    """unit · top / bottom for each eigendirection, with top + bottom = 1. A direction with bottom = 0 is pinned."""

    top: Array
    bottom: Array
    unit: Array

    @staticmethod
    def of_prox(eigenvalues: Array, step: Array) -> "Curvature":
        """(1/d − 1)/τ, where d is an eigenvalue of the Jacobian of the prox with step τ."""
        return Curvature(1 - eigenvalues, eigenvalues, 1 / step)

    def in_units(self, step: Array) -> "Curvature":
        """The same values in units of 1/step, which is the moderate curvature that stands in for a pinned one."""
        top = self.top * self.unit * step
        return Curvature(top / (top + self.bottom), self.bottom / (top + self.bottom), 1 / step)

    @property
    def inverse(self) -> "Curvature":
        """The curvature of the conjugate function."""
        return Curvature(self.bottom, self.top, 1 / self.unit)

    @property
    def free(self) -> Array:
        return self.bottom > 0

    @property
    def finite(self) -> Array:
        """The values, with a large one in place of infinity."""
        return self.unit * self.top / jnp.where(self.free, self.bottom, tolerances(self.top.dtype).stiff)
