"""The checked input, as one pytree."""

import math
from typing import Any

from jax import Array
from jax.lax import stop_gradient

from alojax._input.centres import Centres
from alojax._input.sparse import Sparse
from alojax._jax.backend import compiled
from alojax._jax.pytree import pytree, static
from alojax._operator.protocol import Term
from alojax.constraints._base import Constraint
from alojax.losses._base import Loss
from alojax.regularizers._fusion import fuse


@pytree
class Data:
    """The user's problem, in one dtype, with X flattened to `(n, p)`. `offset` has the shape of u."""

    X: Array | Sparse
    y: Array
    weights: Array
    offset: Array
    loss: Loss
    terms: tuple[Term, ...]
    constraint: Constraint | None
    shape: tuple[int, ...] = static()
    intercept: bool = static()
    sharded: bool = static()
    centres: Centres | None = None  # Under a `JointLoss`, in place of an intercept

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one row's prediction: `()` or `(K,)`."""
        return self.offset.shape[1:]

    @property
    def lazy(self) -> bool:
        """Whether X may be touched only through products."""
        return self.sharded or isinstance(self.X, Sparse) or bool(self.outputs)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return self.terms if self.constraint is None else (*self.terms, self.constraint.term())

    def ignores_level(self) -> Any:
        """Whether the loss sees only the differences between a row's outputs."""
        return self.loss.coupled and _ignores_level(self.loss, self.offset, self.y)

    @property
    def further_rows(self) -> int:
        """How many rows the terms without a common prox add below X."""
        return sum(
            math.prod(self.shape) if term.matrix is None else len(term.matrix) for term in fuse(self.all_terms)[1]
        )


@compiled
def _ignores_level(loss: Loss, u: Array, y: Array) -> Array | bool:
    return loss.ignores_level(*stop_gradient((u, y)))
