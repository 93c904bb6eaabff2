"""What the routes of one built-in penalty ask of a problem."""

from typing import Any

import numpy as np
from jax import Array

from alojax._fast.plan import Plan
from alojax._input.data import Data
from alojax._input.sparse import Sparse
from alojax.regularizers._elastic_net import L1, Ridge
from alojax.regularizers._fusion import factor, unscaled

TABLEAU_SIZE = 2500  # A tableau is square. Beyond this size, unless X is larger still, the general route is better.


def only(data: Data, *kinds: type) -> Any:
    """The penalty, if it is one term of such a kind, with one dense X on one device and no constraint; else `None`."""
    dense = not (data.sharded or isinstance(data.X, Sparse))
    if not dense or data.constraint is not None or len(data.terms) != 1 or data.terms[0].matrix is not None:
        return None
    penalty = unscaled(data.terms[0].operator)
    return penalty if type(penalty) in kinds else None


def plain_ridge(data: Data) -> bool:
    """Whether that is a ridge without weights."""
    return (ridge := only(data, Ridge)) is not None and ridge.weights is None


def pivots(data: Data, plan: Plan) -> bool:
    """Whether the call suits a homotopy, which takes many small steps in sequence and accumulates their rounding."""
    return plan.in_turn and data.X.dtype == np.float64 and not data.outputs


def lasso(data: Data, plan: Plan) -> bool:
    """Whether it is a lasso whose tableau is worth holding."""
    n, p = data.X.shape
    return data.loss.quadratic and only(data, L1) is not None and pivots(data, plan) and p <= max(n, TABLEAU_SIZE)


def scaled(data: Data, lambdas: Array) -> Array:
    """λ times the factor of the only term."""
    return factor(data.terms[0].operator) * lambdas
