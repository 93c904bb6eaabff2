"""Columns that are constant within strata, and so cancel from a joint loss.

Centring would leave their rounding, which takes a direction of the face like any column unless a penalty holds it. So
they are solved for as zeros. Their coefficient is then zero too, unless the penalty ties it to others.
"""

import dataclasses

import jax

from alojax._input.centres import constant_within
from alojax._input.data import Data
from alojax._input.moments import fixed
from alojax._input.sparse import Sparse
from alojax._jax.control import Values, namespace, readable
from alojax._jax.running import sum_by
from alojax._jax.sharding import committed_device, on_host


def without_cancelled(data: Data) -> Data:
    """The same fits. It is `data` itself if no column is known to cancel."""
    if (centres := data.centres) is None or not centres.stratified:
        return data
    xp, count = namespace(data.X, data.weights, data.y, centres), len(centres.deviations)
    X, weights, events, strata = jax.tree.map(fixed, (data.X, data.weights, data.y, centres.strata))
    weights, events, strata = map(xp.asarray, (weights, events, strata))
    telling = sum_by(strata, weights * events, count) > 0  # A stratum without events is no part of the loss.
    kept = ~constant_within(X, weights * telling[strata], strata, count)
    if readable(kept) and kept.all():
        return data
    if isinstance(X := data.X, Sparse):
        X = dataclasses.replace(X, values=X.values * kept[X.columns])
    else:
        X = jax.device_put(xp.asarray(X) * kept, committed_device(X)) if on_host(X, kept) else X * kept
    centres = dataclasses.replace(centres, overall=centres.overall * kept, deviations=centres.deviations * kept)
    return dataclasses.replace(data, X=X, centres=centres)


def scores(data: Data, coef: Values) -> Values:
    """⟨x − x̄, β⟩ for flat coefficients at each λ."""
    assert data.centres is not None
    xp = namespace(data.X, coef)
    X = data.X.to_scipy() if isinstance(data.X, Sparse) and readable(data.X, coef) else data.X
    X = xp.asarray(X) if isinstance(X, jax.Array) else X
    return (X @ coef.T - data.centres.overall @ coef.T).T
