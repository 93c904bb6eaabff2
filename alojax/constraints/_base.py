"""The protocol of a constraint."""

from jax import Array

from alojax._jax.traced import Spec
from alojax._operator.protocol import Operator, Term


class Constraint(Operator):
    """The indicator of a closed convex set, whose prox is the projection whatever the step."""

    def project(self, z: Array) -> Array:
        """The nearest point of the set."""
        raise NotImplementedError

    def prox(self, z: Array, t: Array) -> Array:
        del t
        return self.project(z)

    def bind(self, beta: Spec) -> "Constraint":
        """The constraint for coefficients of this shape and dtype. Raises if it does not suit them."""
        del beta
        return self

    def term(self) -> Term:
        """The set as the solver takes it."""
        return Term(self)
