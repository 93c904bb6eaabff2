"""Large arrays are taken in blocks, which must change no result."""

import jax
import numpy as np
import pytest
from samples import close

import alojax
from alojax import losses, metrics, regularizers
from alojax._fast.working_set import design
from alojax._input import moments
from alojax._repair import blocks


@pytest.mark.parametrize("metric", [None, metrics.zero_one])
def test_blocks_change_no_result(monkeypatch, metric):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 5)) + 10 * np.eye(1, 5)
    y = X[:, 1] + rng.logistic(size=300) > 0
    X[0, 1], y[0] = 40, False  # A far row, so that the review refits.

    def path():
        model = losses.logistic(), regularizers.elastic_net(0.5)
        return alojax.alo_path(X, y, *model, n_lambdas=11, standardize=True, metric=metric)

    whole = path()
    assert metric is not None or 0 < np.count_nonzero(whole.exact) < whole.exact.size
    monkeypatch.setattr(blocks, "_ENTRIES", 1000)
    monkeypatch.setattr(design, "_CACHED_ENTRIES", 200)
    monkeypatch.setattr(moments, "_CACHED_ENTRIES", 200)
    for got, want in zip(jax.tree.leaves(path()), jax.tree.leaves(whole), strict=True):
        close(1.0 * np.asarray(got), 1.0 * np.asarray(want), 1e-7)
