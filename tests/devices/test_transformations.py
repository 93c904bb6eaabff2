"""`jit`, `vmap` and float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import LOSSES
from samples import N, same_path, sample, weights_and_offset

import alojax
from alojax import losses, regularizers

LAMBDAS = np.array([1.3, 5.0])
slow = pytest.mark.slow


def test_float32_says_when_it_is_not_enough():
    (X, y), statuses = sample(), set()
    model = y, losses.squared(), regularizers.ridge(), [1.0, 1e-5, 1e-6, 1e-7]
    traced = jax.jit(lambda X: alojax.alo_path(X, *model, repair=False))
    for column in range(1, X.shape[1]):
        narrow = X.astype(np.float32)
        narrow[:, column] = X[:, 0] + 1e-4 * X[:, column]
        # On the host of a CPU the same numbers are computed in float64.
        path, widened = traced(narrow), alojax.alo_path(narrow, *model)
        assert widened.risk.dtype == np.float32
        same_path(widened, alojax.alo_path(narrow.astype(float), *model), 1e-6)
        assert path.status[0] == 0 and np.all(abs(path.risk / widened.risk - 1)[path.status == 0] < 2e-3)
        statuses |= set(path.status.tolist())
    # Either the leverages are lost, or the fit itself cannot pass the test of optimality.
    assert statuses == {0, alojax.Status.ILL_CONDITIONED, alojax.Status.NOT_CONVERGED}


@pytest.mark.parametrize(
    ("function", "loss", "options"),
    [
        (alojax.alo_path, "squared", {}),
        pytest.param(alojax.alo_path, "logistic", {"refine": True}, marks=slow),
        pytest.param(alojax.loo_path, "squared", {}, marks=slow),
        pytest.param(alojax.alo_path, "huber", {"diagnose": True, "groups": np.arange(N) // 2}, marks=slow),
    ],
)
def test_jit_equals_eager(function, loss, options):
    problem = *sample(LOSSES[loss].kind), LOSSES[loss].loss, regularizers.l1(), LAMBDAS
    same_path(jax.jit(lambda *problem: function(*problem, **options))(*problem), function(*problem, **options))


@pytest.mark.slow
def test_vmap_over_responses_weights_and_parameters_with_bad_values_in_status():
    X, y = sample()
    ys, weights, ratios = (
        np.stack([y, -y, y, y, y]),
        np.tile(weights_and_offset()["weights"], (5, 1)),
        np.array([0.3, 0.9, 0.5, 0.5, 1.5]),
    )
    ys[2, 0], weights[3, 0], weights[1, :5] = np.nan, -1, 0

    def run(y, weights, ratio):
        return alojax.alo_path(
            X, y, losses.squared(), regularizers.elastic_net(ratio), LAMBDAS, weights=weights, repair=False
        )

    paths = jax.vmap(run)(ys, weights, ratios)
    for k in range(2):
        single = run(ys[k], weights[k], ratios[k])
        same_path(jax.tree.map(lambda leaf, k=k: leaf[k], paths), single)
        assert alojax.select(paths)[k] == alojax.select(single)
    assert (paths.status[2:] == alojax.Status.INVALID_INPUT).all() and (paths.risk[2:] == np.inf).all()
    assert "lambdas=(5, 2)" in repr(paths)


def test_default_grid_cannot_be_traced():
    with pytest.raises(ValueError, match="lambdas must be given inside jit"):
        jax.jit(lambda X: alojax.fit_path(X, jnp.ones(N), losses.squared(), regularizers.l1()))(sample()[0])
