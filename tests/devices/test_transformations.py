"""`jit`, `vmap`, export to accelerators, and float32."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CONSTRAINTS, LOSSES, REGULARIZERS
from samples import N, close, same_path, sample, weights_and_offset

import alojax
from alojax import losses, regularizers

LAMBDAS = np.array([1.3, 5.0])
slow = pytest.mark.slow

MODELS = [(loss, "ridge", None) for loss in LOSSES]
MODELS += [("squared", name, None) for name in REGULARIZERS if name != "ridge"]
MODELS += [("squared", "ridge", name) for name in CONSTRAINTS]
QUICK = [("hinge", "ridge", None)]
EVERY_MODEL = pytest.mark.parametrize(
    "names", [pytest.param(m, marks=[slow] * (m not in QUICK), id="-".join(filter(None, m))) for m in MODELS]
)


def model(names, dtype, **options):
    """A function of X, y and λ, and those arrays."""
    loss, penalty, constraint = LOSSES[names[0]], REGULARIZERS[names[1]], CONSTRAINTS.get(names[2])
    X, y = sample(loss.kind)

    def run(X, y, lambdas):
        return alojax.alo_path(
            X, y, loss.loss, penalty.operator, lambdas, constraint=constraint and constraint.operator, **options
        )

    return run, [array.astype(dtype) for array in (X.reshape(N, *(constraint or penalty).shape), y, LAMBDAS)]


@EVERY_MODEL
def test_exports_for_accelerators_without_callbacks_or_reduced_precision(names):
    with jax.enable_x64(False):
        run, arrays = model(names, np.float32, schedule="batched", repair=names in QUICK)
        text = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(*arrays).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo.(send|recv)", text) and "f64" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@EVERY_MODEL
def test_float32_is_near_float64(names):
    """Under `jit`, where float32 input is not widened."""
    (run, narrow), (_, wide) = (model(names, dtype, repair=False) for dtype in (np.float32, np.float64))
    narrow, wide = jax.jit(run)(*narrow), run(*wide)
    assert narrow.predictions.dtype == narrow.coef.dtype == narrow.risk.dtype == np.float32
    close(narrow.predictions, wide.predictions, 1e-3)


def test_float32_says_when_it_is_not_enough():
    X, y = sample()
    X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    narrow, model = X.astype(np.float32), (y, losses.squared(), regularizers.ridge(), [1.0, 1e-7])
    path = jax.jit(lambda X: alojax.alo_path(X, *model, repair=False))(narrow)
    assert path.status.tolist() == [0, alojax.Status.ILL_CONDITIONED]
    # On the host of a CPU the same numbers are computed in float64.
    widened = alojax.alo_path(narrow, *model)
    assert widened.risk.dtype == np.float32
    same_path(widened, alojax.alo_path(narrow.astype(float), *model), 1e-6)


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
