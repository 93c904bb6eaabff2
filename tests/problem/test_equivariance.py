"""On every route, new units and another storage change the result only as the mathematics says.

With X′ = sX + a and y′ = cy + b, and the model translated to match, β′ = cβ/s and u′ = cu + b.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import P, close, sample, weights_and_offset

import alojax
from alojax import losses, regularizers

LAMBDAS = np.array([6.0, 2.0, 0.5])
FULL = 2  # Only these first columns are shifted, so a sparse X keeps its pattern and its program.


class Route(NamedTuple):
    kind: str
    model: Callable  # From s and c to the loss, the regularizer and the factor on λ.
    risk_power: int = 0
    shape: tuple[int, int] = (48, P)


def net(s, _):
    return losses.logistic(), regularizers.elastic_net(1 / (1 + s)), (s + s**2) / 2


ROUTES = {
    "lasso": Route("real", lambda s, c: (losses.squared(), regularizers.l1(), s * c), 2),
    "ridge": Route("real", lambda s, c: (losses.squared(), regularizers.ridge(), s**2), 2),
    "svm": Route("label", lambda s, c: (losses.hinge(), regularizers.ridge(), 20 * s**2), shape=(40, 80)),
    "smooth": Route("label", net),
    "general": Route("real", lambda s, c: (losses.huber(2 * c), regularizers.group_lasso(np.arange(P) // 3), s * c), 2),
}
STORAGES = {"dense": np.asarray, "sparse": scipy.sparse.csr_array, "float32": np.asarray}
CASES = [
    pytest.param(route, storage, marks=[pytest.mark.slow] * (storage != "dense" and route != "lasso"))
    for route in ROUTES
    for storage in STORAGES
]
SCALES = st.floats(-3, 3).map(lambda power: 10**power)
LEVELS = st.sampled_from([0, 1, -30, 1e3, -1e5])


@pytest.mark.parametrize(("name", "storage"), CASES)
@settings(max_examples=12)
@given(seed=st.integers(0, 99), s=SCALES, c=SCALES, a=LEVELS, b=LEVELS, standardize=st.booleans())
def test_units_and_storage(name, storage, seed, s, c, a, b, standardize):
    route, dtype = ROUTES[name], np.float32 if storage == "float32" else np.float64
    (n, p), tolerance = route.shape, 1e-3 if storage == "float32" else 1e-7
    X, y = sample(route.kind, n, p, seed)
    X[:, FULL:] *= np.abs(sample(n=n, p=p)[0][:, FULL:]) > 0.5
    c, b = (c, b * c) if route.kind == "real" else (1, 0)
    # Standardized columns may each have their own unit, and the model then stays as it is.
    columns = s ** np.linspace(-1, 1, p) if standardize else np.full(p, s)
    origin = a * columns * (np.arange(p) < FULL)
    new_X, new_y = (columns * X + origin).astype(dtype), (c * y + b).astype(dtype)
    X, y = (new_X - origin) / columns, (new_y.astype(float) - b) / c  # The same numbers, after rounding.
    rows = weights_and_offset(n)

    def path(X, y, s, c):
        loss, regularizer, factor = route.model(s, c)
        options = {"weights": rows["weights"], "offset": c * rows["offset"], "standardize": standardize}
        return alojax.alo_path(X, y, loss, regularizer, factor * LAMBDAS, repair=False, **options)

    got, want = path(STORAGES[storage](new_X), new_y, 1 if standardize else s, c), path(X, y, 1, 1)
    assert got.coef.dtype == got.risk.dtype == dtype
    close(np.asarray(got.coef) * columns / c, want.coef, tolerance)
    close(got.leverage, want.leverage, tolerance)
    close(np.asarray(got.risk) / c**route.risk_power, want.risk, tolerance)
    close(np.asarray(got.risk_se) / c**route.risk_power, want.risk_se, tolerance)
    rounding = np.finfo(dtype).eps * abs(b / c)  # That of the predictions themselves.
    fitted = alojax.predict(got, STORAGES[storage](new_X)), alojax.predict(want, X)
    for new, old in (fitted, (got.predictions, want.predictions)):
        np.testing.assert_allclose((np.asarray(new, float) - b) / c, old, rtol=tolerance, atol=tolerance + rounding)
