"""Gradients of the risk against finite differences, and `tune`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import GROUPS, SORTED
from samples import N, P, close, sample

import alojax
from alojax import constraints, losses, regularizers

X, Y = sample()
LABELS = sample("label")[1]
DIRECTION = np.random.default_rng(0).uniform(0, 1, N)
SQUARED, RIDGE = losses.squared(), regularizers.ridge()
MATRICES = sample(p=12)[0].reshape(N, 3, 4)

# Each maps a number near 1 to a path, moving λ, a parameter and the row weights at once.
MODELS = {
    "logistic_ridge": lambda t: alojax.alo_path(
        X, LABELS, losses.logistic(), RIDGE, [2 * t, 5.0], weights=1 + t * DIRECTION
    ),
    "elastic_net": lambda t: alojax.alo_path(X, Y, SQUARED, regularizers.elastic_net(t / 2), [8.0]),
    "nuclear": lambda t: alojax.alo_path(MATRICES, Y, SQUARED, regularizers.nuclear(), [25 * t]),
    "tuned_lasso": lambda t: alojax.alo_path(X, Y, SQUARED, regularizers.l1(), [5 * t], offset=t * DIRECTION),
    "svm": lambda t: alojax.alo_path(X, LABELS, losses.hinge(), RIDGE, [3 * t]),
    "sparse_group": lambda t: alojax.alo_path(
        X, Y, losses.huber(t), t * regularizers.l1() + regularizers.group_lasso(GROUPS), [3.0], groups=np.arange(N) // 3
    ),
    "slope_smoothed": lambda t: alojax.alo_path(X, Y, SQUARED, regularizers.slope(t * SORTED), [3.0], smoothing=0.05),
    "ball": lambda t: alojax.alo_path(X, Y, SQUARED, RIDGE, [3.0], constraint=constraints.ball(t)),
    "closures": lambda t: alojax.alo_path(
        X, Y, lambda u, y: jnp.maximum(jnp.abs(u - y) - t / 3, 0), lambda b: jnp.sum(jnp.cosh(t * b)), [3.0]
    ),
    "exact": lambda t: alojax.loo_path(X, LABELS, losses.logistic(), RIDGE, [2 * t]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (k > 1)) for k, name in enumerate(MODELS)]
)
def test_gradient_matches_differences(name):
    risk = jax.jit(jax.value_and_grad(lambda t: MODELS[name](t).risk[0]))
    close(risk(1.0)[1], (risk(1 + 1e-5)[0] - risk(1 - 1e-5)[0]) / 2e-5, 2e-6)
    assert abs(risk(1.0)[1]) > 1e-4


def grouped_ridge(params):
    return alojax.alo_path(X, Y, SQUARED, regularizers.ridge(jnp.exp(params["log"])[np.arange(9) // 4]), [1.0])


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.3), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)], ids=["adam", "lbfgs"]
)
def test_tune_beats_any_single_lambda_and_returns_its_best_point(optimizer):
    tuned = alojax.tune(grouped_ridge, {"log": np.zeros(3)}, optimizer, steps=25)
    assert tuned.risks.shape == (26,) and tuned.risk == tuned.risks.min() == tuned.path.risk[0]
    close(tuned.params["log"], tuned.history["log"][np.argmin(tuned.risks)])
    assert tuned.risk < alojax.alo_path(X, Y, SQUARED, RIDGE).risk.min()


def test_tune_needs_a_path():
    with pytest.raises(TypeError, match="model must return the Path"):
        alojax.tune(lambda params: params, 1.0)


@pytest.mark.parametrize(
    ("penalty", "p"),
    [
        (lambda a: regularizers.elastic_net(1 - a), P),
        pytest.param(lambda a: regularizers.ridge(jnp.ones(80).at[1].set(a)), 80, marks=pytest.mark.slow),
        pytest.param(
            lambda a: regularizers.group_lasso(np.arange(P) // 3) + a * regularizers.ridge(), P, marks=pytest.mark.slow
        ),
    ],
    ids=["lasso", "free column", "groups"],
)
def test_gradient_where_a_ridge_part_is_zero(penalty, p):
    def risk(a):
        return alojax.alo_path(*sample(p=p), losses.squared(), penalty(a), [5.0], repair=False).risk[0]

    close(jax.jit(jax.grad(risk))(0.0), (4 * risk(1e-5) - risk(2e-5) - 3 * risk(0.0)) / 2e-5, 1e-5)
