"""Regularizers R(β).

Each factory returns an immutable pytree that can be called as `regularizer(beta)`. Regularizers add, and scale by a
nonnegative number. Any smooth convex function of β written with `jax.numpy` serves as one too.

>>> import jax.numpy as jnp
>>> sparse_group = 0.5 * l1() + 0.5 * group_lasso(["a", "a"], weights=[1.0])
>>> float(sparse_group(jnp.array([3.0, 4.0])))
6.0
"""

from alojax.regularizers._base import precompose
from alojax.regularizers._custom import from_prox, separable
from alojax.regularizers._elastic_net import elastic_net, l1, ridge
from alojax.regularizers._generalized import fused_lasso, generalized_lasso, trend_filter
from alojax.regularizers._group import group_lasso
from alojax.regularizers._sorted import linf, slope
from alojax.regularizers._spectral import nuclear, spectral

__all__ = [
    "elastic_net",
    "from_prox",
    "fused_lasso",
    "generalized_lasso",
    "group_lasso",
    "l1",
    "linf",
    "nuclear",
    "precompose",
    "ridge",
    "separable",
    "slope",
    "spectral",
    "trend_filter",
]
