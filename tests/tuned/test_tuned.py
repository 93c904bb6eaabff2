"""The tuned paths against the general route, scikit-learn and refits."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies
from samples import close, same_path, sample, weights_and_offset
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, Ridge, RidgeCV

import alojax
from alojax import _pipeline, losses, regularizers

SQUARED = losses.squared()
SHAPES = [(48, 9), (40, 80)]


@pytest.fixture
def only_tuned(monkeypatch):
    def refuse(*_):
        raise AssertionError("the general route ran")

    monkeypatch.setattr(_pipeline, "_general", refuse)
    monkeypatch.setattr(_pipeline, "_refit", refuse)


def general(X, y, regularizer, lambdas, **options):
    """`alo` never takes a tuned path."""
    return alojax.alo(
        X, y, SQUARED, regularizer, lambdas, np.zeros((len(lambdas), X.shape[1])), intercept=0.0, **options
    )


@pytest.mark.parametrize("shape", SHAPES)
@hypothesis.given(
    seed=strategies.integers(0, 10**6), correlation=strategies.floats(0, 3), scale=strategies.floats(-3, 3)
)
def test_lasso_equals_the_general_route(shape, seed, correlation, scale):
    (X, y), rng = sample(n=shape[0], p=shape[1], seed=seed), np.random.default_rng(seed)
    X = (X + correlation * X[:, :1] + 5) * 10**scale
    penalty = 2 * regularizers.l1(rng.uniform(0.5, 2, shape[1]) * (np.arange(shape[1]) != 2))
    options = weights_and_offset(shape[0], seed)
    options["weights"][:3] = 0
    tuned = alojax.alo_path(X, y, SQUARED, penalty, n_lambdas=4, min_ratio=0.1, **options)
    same_path(tuned, general(X, y, penalty, tuned.lambdas, **options), 1e-6)


@pytest.mark.parametrize("shape", SHAPES)
def test_ridge_equals_the_general_route(shape):
    X, y = sample(n=shape[0], p=shape[1])
    lambdas, options = [100.0, 1.0, 0.01], weights_and_offset(shape[0])
    options["weights"][:3] = 0
    same_path(
        alojax.alo_path(X, y, SQUARED, regularizers.ridge(), lambdas, **options),
        general(X, y, regularizers.ridge(), lambdas, **options),
    )


@pytest.mark.parametrize("intercept", [True, False])
@hypothesis.given(seed=strategies.integers(0, 10**6), weighted=strategies.booleans(), scale=strategies.floats(-3, 3))
def test_svm_equals_the_general_route(intercept, seed, weighted, scale):
    X, y = sample("label", n=60, p=40, seed=seed)
    options = weights_and_offset(60, seed) if weighted else {}
    problem = 10**scale * X, y, losses.hinge(), regularizers.ridge(), 100**scale * np.array([10.0, 2.0, 0.01])
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(_pipeline, "_general")
        tuned = alojax.alo_path(*problem, fit_intercept=intercept, **options)
    same_path(tuned, alojax.alo(*problem, np.zeros((3, 40)), intercept=0.0 if intercept else None, **options), 1e-6)


def test_svm_with_duplicate_rows_equals_the_general_route():
    X, y = (np.concatenate([array, array[:20]]) for array in sample("label", n=40, p=40))
    problem = X, y, losses.hinge(), regularizers.ridge(), [10.0, 2.0, 0.01]
    same_path(alojax.alo_path(*problem), alojax.alo(*problem, np.zeros((3, 40)), intercept=0.0), 1e-6)


@pytest.mark.usefixtures("only_tuned")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [True, False])
def test_ridge_equals_refits_and_ridgecv(shape, intercept):
    X, y = sample(n=shape[0], p=shape[1])
    path = alojax.alo_path(X, y, SQUARED, regularizers.ridge(), [0.1, 10.0], fit_intercept=intercept)
    peer = RidgeCV([0.1, 10.0], fit_intercept=intercept, store_cv_results=True).fit(X, y)
    close(path.risk, peer.cv_results_.mean(0))
    refit = Ridge(0.1, fit_intercept=intercept).fit
    close(path.predictions[0], [refit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(len(y))])
    assert path.exact.all()


@pytest.mark.usefixtures("only_tuned")
def test_real_data_takes_the_tuned_path():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    path = alojax.alo_path(X, y, SQUARED, regularizers.l1())
    close(path.coef[30], Lasso(float(path.lambdas[30]) / len(y), tol=1e-14, max_iter=10**5).fit(X, y).coef_, 1e-6)


@pytest.mark.usefixtures("only_tuned")
def test_exact_lasso_walks_through_saturation():
    X, y = sample(n=40, p=80)
    path = alojax.loo_path(X, y, SQUARED, regularizers.l1(), [0.05])
    refit = Lasso(0.05 / 39, tol=1e-13, max_iter=10**6).fit
    close(
        path.predictions[0, :8], [refit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(8)], 1e-6
    )


def test_ill_conditioned_ridge_falls_back_to_the_general_route():
    X, y = sample()
    scales = np.logspace(-4, 6, X.shape[1])
    path = alojax.alo_path(X * scales, y, SQUARED, regularizers.ridge(), [1e-8])
    want = alojax.alo_path(X, y, SQUARED, regularizers.ridge(scales**-2), [1e-8])
    close(path.predictions, want.predictions)
