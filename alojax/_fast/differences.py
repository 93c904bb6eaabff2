"""The fused lasso as a lasso: in θ = (β₀, β₁ − β₀, …), column j is the sum of X's columns from j on.

The general solver would carry each difference as a further row, and factor all p columns at every step. The routes of
the ℓ1 norm work on the few jumps that a fit has.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from alojax._input.data import Data
from alojax._jax.control import readable
from alojax._jax.sharding import on_host
from alojax._jax.tolerances import tolerances
from alojax.regularizers._base import Multiple
from alojax.regularizers._elastic_net import L1
from alojax.regularizers._generalized import TrendFilter


def is_fused_lasso(data: Data, regularizer: Any) -> bool:
    """Whether it is that alone, with X on the host. Higher differences would leave the columns too nearly alike."""
    while isinstance(regularizer, Multiple):
        regularizer = regularizer.inner
    fused = isinstance(regularizer, TrendFilter) and regularizer.order == 0 and data.constraint is None
    plain = not data.lazy and data.centres is None and data.X.dtype == np.float64
    return fused and plain and readable(data) and on_host(data.X)


def in_differences(data: Data) -> Data:
    """The same problem in θ. The cumulative sums of its coefficients are β."""
    X, present = np.asarray(data.X), np.asarray(data.weights) > 0
    sums = np.cumsum(X[:, ::-1], axis=1)[:, ::-1]
    # If all rows have the same sum, its rounding must not become an unpenalized column.
    varying = np.ptp(sums[present, 0]) if data.intercept else np.abs(sums[present, 0]).max()
    sums[:, 0] *= varying > tolerances(X.dtype).rounding * np.abs(X).sum(1).max()
    (term,), weights = data.terms, np.minimum(np.arange(X.shape[1], dtype=X.dtype), 1)
    operator = jax.tree.map(
        lambda part: L1(weights) if isinstance(part, L1) else part,  # type: ignore[arg-type]
        term.operator,
        is_leaf=lambda part: isinstance(part, L1),
    )
    terms = (dataclasses.replace(term, operator=operator, matrix=None),)
    return dataclasses.replace(data, X=jax.device_put(np.ascontiguousarray(sums)), terms=terms)
