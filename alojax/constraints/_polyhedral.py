"""Sets bounded by planes."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax import prox
from alojax._jax.control import readable
from alojax._jax.pytree import pytree
from alojax._jax.traced import Spec
from alojax._operator.basis import Basis, aligned
from alojax._operator.protocol import Term
from alojax.constraints._base import Constraint
from alojax.prox._sorted import water_level
from alojax.regularizers._base import require_length


@pytree
class Box(Constraint):
    lower: Array
    upper: Array

    separable = True
    clips = True
    piecewise_quadratic = True

    def project(self, z: Array) -> Array:
        return prox.box(z, self.lower, self.upper)

    def bind(self, beta: Spec) -> Constraint:
        try:
            suits = np.broadcast_shapes(self.lower.shape, self.upper.shape, beta.shape) == beta.shape
        except ValueError:
            suits = False
        if not suits:
            raise ValueError(
                f"constraint has lower and upper bounds of shapes {self.lower.shape} and {self.upper.shape}, "
                f"but β has shape {beta.shape}."
            )
        return self

    def valid(self) -> Array:
        return jnp.all(self.lower <= self.upper)


@pytree
class Simplex(Constraint):
    piecewise_quadratic = True

    def project(self, z: Array) -> Array:
        return prox.simplex(z)

    def basis(self, z: Array, t: Array) -> Basis:
        del t
        return aligned(water_level(z, 1.0)[1].ravel().astype(z.dtype))


@pytree
class Polyhedron(Constraint):
    A: Array
    b: Array

    def project(self, z: Array) -> Array:
        return prox.polyhedron(z, self.A, self.b)

    def bind(self, beta: Spec) -> Constraint:
        require_length("Each row of the constraint's A", self.A.shape[1], beta.shape)
        return self

    def term(self) -> Term:
        return Term(Box(-np.inf, self.b), self.A)  # type: ignore[arg-type]


def box(lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Constraint:
    """lower ≤ β ≤ upper. A bound is a number or an array in the shape of β; `None` or infinity leaves a side open.

    Examples:
        >>> import jax.numpy as jnp
        >>> box(-1.0, 2.0).project(jnp.array([3.0, -4.0])).tolist()
        [2.0, -1.0]
    """
    low = checks.numbers("lower", -np.inf if lower is None else lower) * 1.0
    high = checks.numbers("upper", np.inf if upper is None else upper) * 1.0
    if readable(low, high):
        try:
            a, b = np.broadcast_arrays(low, high)
        except ValueError as cause:
            raise ValueError(f"lower has shape {low.shape}, but upper has shape {high.shape}.") from cause
        checks.reject("upper", b, ~(b > -np.inf), "must be a number above minus infinity")
        checks.reject("lower", a, ~(a <= b) | (a == np.inf), "must be a number, at most upper, or the box is empty")
    return Box(low, high)


def nonnegative() -> Constraint:
    """β ≥ 0.

    Examples:
        >>> import jax.numpy as jnp
        >>> nonnegative().project(jnp.array([3.0, -4.0])).tolist()
        [3.0, 0.0]
    """
    return box(lower=0.0)


def simplex() -> Constraint:
    """β ≥ 0 and Σβ = 1.

    Examples:
        >>> import jax.numpy as jnp
        >>> simplex().project(jnp.array([1.0, 0.5])).tolist()
        [0.75, 0.25]
    """
    return Simplex()


def polyhedron(A: ArrayLike, b: ArrayLike) -> Constraint:
    """Aβ ≤ b, for any matrix A with a column for each coefficient. Two opposite rows make an equality.

    Examples:
        >>> import jax.numpy as jnp
        >>> polyhedron([[1.0, 0.0]], [1.0]).project(jnp.array([3.0, -4.0])).round(4).tolist()
        [1.0, -4.0]
    """
    matrix, bound = checks.parameter("A", A, 2), checks.parameter("b", b, 1)
    if len(matrix) != len(bound):
        raise ValueError(f"b has {len(bound)} entries, but A has {len(matrix)} rows.")
    if readable(matrix, bound) and np.any(bound < 0):
        from scipy.optimize import linprog

        infeasible = 2
        if linprog(np.zeros(matrix.shape[1]), matrix, bound, bounds=(None, None)).status == infeasible:
            raise ValueError("The constraint is infeasible: no β has Aβ ≤ b, so the polyhedron is empty.")
    return Polyhedron(matrix, bound)
