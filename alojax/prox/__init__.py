"""Proximal operators and projections, as plain functions.

The prox of g with step t is argmin over x of t·g(x) + ½‖x − z‖². Each function works under `jit`, `vmap` and
`jacfwd`. Derivatives are finite everywhere; exactly on a kink they are those of one side.
"""

from alojax.prox._groups import ball, group_lasso
from alojax.prox._polyhedral import fused_lasso, generalized_lasso, polyhedron, trend_filter
from alojax.prox._separable import box, elastic_net, l1, nonnegative, ridge
from alojax.prox._sorted import linf, simplex, slope
from alojax.prox._spectral import nuclear, psd, spectral

__all__ = [
    "ball",
    "box",
    "elastic_net",
    "fused_lasso",
    "generalized_lasso",
    "group_lasso",
    "l1",
    "linf",
    "nonnegative",
    "nuclear",
    "polyhedron",
    "psd",
    "ridge",
    "simplex",
    "slope",
    "spectral",
    "trend_filter",
]
