"""Convex sets for the coefficients, for `constraint=`. The intercept is never constrained.

Each factory returns an immutable pytree. A constraint combines with any loss and regularizer.
"""

from alojax.constraints._custom import from_projection
from alojax.constraints._polyhedral import box, nonnegative, polyhedron, simplex
from alojax.constraints._round import ball, psd

__all__ = ["ball", "box", "from_projection", "nonnegative", "polyhedron", "psd", "simplex"]
