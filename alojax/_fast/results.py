"""What routes and refits return."""

from typing import NamedTuple

from alojax._jax.control import Values, choose
from alojax.core._leave_out.approximate import LeftOut


class Fits(NamedTuple):
    """At each λ. The multipliers are the loss's weighted slopes, and then those of the further rows.

    A route on the host leaves them out if they follow from the coefficients, since they are as large as the result.
    """

    coef: Values
    intercept: Values
    multipliers: Values | None
    converged: Values
    left_out: LeftOut | None

    @property
    def bare(self) -> "Fits":
        return self._replace(left_out=None)


class Models(NamedTuple):
    """The flat coefficients and the intercept without each of some folds. A fold past the last is an empty place."""

    folds: Values
    coef: Values
    intercept: Values
    converged: Values
    unsolvable: Values | None = None  # Whether the method has found that there is no solution
    multipliers: Values | None = None  # For the test of a proposal: a kinked loss's slopes, or the further rows'

    def without_solution(self, count: int) -> Values:
        """Along the last axis, one of the `count` folds that is `unsolvable`, or −1."""
        known = self.unsolvable is not None and self.unsolvable
        return choose(known & (self.folds < count), self.folds, -1).max(-1).astype("int32")
