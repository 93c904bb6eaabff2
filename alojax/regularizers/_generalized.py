"""‖Dβ‖₁."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax import prox
from alojax._jax.memory import require_matrix
from alojax._jax.pytree import pytree, static
from alojax._jax.traced import Spec
from alojax._operator.protocol import Term
from alojax.prox._polyhedral import differences
from alojax.regularizers._base import Precomposed, Regularizer
from alojax.regularizers._elastic_net import L1, l1


@pytree
class TrendFilter(Regularizer):
    order: int = static()

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(jnp.abs(jnp.diff(beta, self.order + 1)))

    def prox(self, z: Array, t: Array) -> Array:
        return prox.trend_filter(z, t, self.order)

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        if beta.ndim != 1:
            raise ValueError(
                f"regularizer takes differences along a vector, but β has shape {beta.shape}; "
                "use generalized_lasso with the differences that you want."
            )
        if beta.size <= self.order + 1:
            raise ValueError(f"regularizer of order {self.order} needs more than {self.order + 1} columns in X.")
        require_matrix(beta.size, beta.size, "The matrix of differences", "Use fewer columns, by binning them.")
        # The condition number of higher differences grows with a high power of p.
        return (Term(L1(None), differences(beta.size, self.order + 1), independent=self.order > 0),)  # type: ignore[arg-type]


def generalized_lasso(D: ArrayLike) -> Regularizer:
    """‖Dβ‖₁, for any matrix D with a column for each coefficient. Its rows may be many, or dependent.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(generalized_lasso([[1.0, 1.0]])(jnp.array([3.0, -4.0])))
        1.0
    """
    return Precomposed(l1(), checks.parameter("D", D, 2), "D")


def fused_lasso() -> Regularizer:
    """Σⱼ |βⱼ₊₁ − βⱼ|, for piecewise constant coefficients. Add `l1()` to make them sparse too.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(fused_lasso()(jnp.array([3.0, -4.0])))
        7.0
    """
    return TrendFilter(0)


def trend_filter(order: int = 1) -> Regularizer:
    """The ℓ1 norm of the differences of order `order + 1`: 0 is piecewise constant, 1 piecewise linear.

    Examples:
        >>> import jax.numpy as jnp
        >>> float(trend_filter(1)(jnp.array([1.0, 2.0, 3.0, 6.0])))
        2.0
    """
    return TrendFilter(checks.whole("order", order, least=0))
