"""The routes of the lasso, the ridge and the SVM against scikit-learn and refits."""

import jax
import numpy as np
import pytest
from samples import close, same_path, sample
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, LassoLars, Ridge, RidgeCV
from sklearn.svm import SVC

import alojax
from alojax import losses, regularizers

SQUARED = losses.squared()
SHAPES = [(48, 9), (40, 80)]


@pytest.mark.slow
def test_svm_with_duplicate_rows_equals_the_general_route():
    X, y = (np.concatenate([array, array[:20]]) for array in sample("label", n=40, p=40))
    problem = X, y, losses.hinge(), regularizers.ridge(), [10.0, 2.0, 0.01]
    same_path(alojax.alo_path(*problem), alojax.alo(*problem, np.zeros((3, 40)), intercept=0.0), 1e-6)


def test_svm_keeps_its_route_along_a_long_path(log):
    """The sum of the multipliers holds the rounding of all rows, over thousands of pivots."""
    (X, y), lambdas = sample("label", n=500, p=260), np.geomspace(1e6, 0.1, 12)
    path = alojax.fit_path(X, y, losses.hinge(), regularizers.ridge(), lambdas)
    assert log.routes == {"svm"} and not log.fallbacks
    for index in (3, 11):
        close(path.coef[index], SVC(kernel="linear", C=1 / lambdas[index], tol=1e-9).fit(X, y).coef_[0], 1e-5)


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [True, False])
def test_ridge_equals_refits_and_ridgecv(shape, intercept, log):
    X, y = sample(n=shape[0], p=shape[1])
    path = alojax.alo_path(X, y, SQUARED, regularizers.ridge(), [0.1, 10.0], fit_intercept=intercept)
    peer = RidgeCV([0.1, 10.0], fit_intercept=intercept, store_cv_results=True).fit(X, y)
    close(path.risk, peer.cv_results_.mean(0))
    refit = Ridge(0.1, fit_intercept=intercept).fit
    close(path.predictions[0], [refit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(len(y))])
    assert path.exact.all() and log.routes == {"ridge"}


@pytest.mark.usefixtures("no_fallback")
def test_real_data_takes_the_faster_route(log):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    path = alojax.alo_path(X, y, SQUARED, regularizers.l1())
    close(path.coef[30], Lasso(float(path.lambdas[30]) / len(y), tol=1e-14, max_iter=10**5).fit(X, y).coef_, 1e-6)
    assert log.routes == {"lasso"}


@pytest.mark.usefixtures("no_fallback")
def test_exact_lasso_walks_through_saturation(log):
    X, y = sample(n=40, p=80)
    path = alojax.loo_path(X, y, SQUARED, regularizers.l1(), [0.05])
    refit = Lasso(0.05 / 39, tol=1e-13, max_iter=10**6).fit
    close(
        path.predictions[0, :8], [refit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(8)], 1e-6
    )
    assert log.refits["walk"] == 40


def lasso_refits(X, y, lam, rows):
    """By LARS, which is exact also for columns that are nearly equal."""
    refit = LassoLars(lam / (len(y) - 1), max_iter=5000).fit
    return [refit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in rows]


@pytest.mark.usefixtures("no_fallback")
def test_exact_lasso_with_long_walks_over_many_lambdas(log):
    X, y = sample(n=150, p=400)
    path = alojax.loo_path(X, y, SQUARED, regularizers.l1(), np.geomspace(40, 0.3, 9))
    rows = np.argsort(np.abs(path.predictions[-1] - y))[-3:]  # The longest walks.
    for k in (3, 8):
        close(path.predictions[k, rows], lasso_refits(X, y, float(path.lambdas[k]), rows))
    assert log.refits["walk"] == 9 * 150


@pytest.mark.usefixtures("no_fallback")
def test_exact_lasso_in_huge_units(log):
    X, y = sample(n=40, p=80)
    path = alojax.loo_path(X, 1e60 * y, SQUARED, regularizers.l1(), [2e60])
    close(path.predictions[0, :6] / 1e60, lasso_refits(X, y, 2.0, range(6)))
    assert log.refits["walk"] == 40


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("ratio", [1.0, 0.5])
def test_walks_on_screened_columns_find_those_that_they_missed(ratio, log, monkeypatch):
    """The screen is so tight that some folds need another column. Both ratios get 48 of the 200."""
    monkeypatch.setattr("alojax._fast.refits.walks._SCREEN", int(48 * ratio))
    monkeypatch.setattr("alojax._fast.refits.walks._SCREEN_PER_ROW", 1)
    (X, y), rng = sample(n=40, p=200), np.random.default_rng(0)
    weights, factors = rng.uniform(0.5, 2, 40), rng.uniform(0.9, 1.1, 200)
    penalty = regularizers.l1() if ratio == 1 else regularizers.elastic_net(ratio)
    path = alojax.loo_path(X * factors, y, SQUARED, penalty, [3.0 / ratio**2], weights=weights)

    def refit(i):
        kept = weights * (np.arange(40) != i)
        model = ElasticNet(3.0 / ratio**2 / kept.sum(), l1_ratio=ratio, tol=1e-13, max_iter=10**5)
        return model.fit(X * factors, y, kept).predict(X[[i]] * factors)[0]

    close(path.predictions[0], [refit(i) for i in range(40)], 1e-6)
    assert log.refits["walk"] == 40
    monkeypatch.setattr("alojax._fast.refits.walks._RESCREENS", 0)
    log.refits.clear()
    same_path(alojax.loo_path(X * factors, y, SQUARED, penalty, [3.0 / ratio**2], weights=weights), path)
    assert log.refits["walk"] < 40


@pytest.mark.parametrize("shape", [(3, 1), (3, 5)])
@pytest.mark.slow
def test_exact_lasso_of_tiny_shapes_with_constants_under_jit_and_vmap(shape):
    """XLA folds much of such a program away, and must still emit what is left."""
    X, y = sample(n=shape[0], p=shape[1])
    predict = jax.jit(jax.vmap(lambda y: alojax.loo_path(X, y, SQUARED, regularizers.l1(), [0.1]).predictions[0]))
    close(predict(np.array([y, y[::-1]]))[1], lasso_refits(X, y[::-1], 0.1, range(shape[0])))


def test_ill_conditioned_ridge_goes_down_the_table(log):
    X, y = sample()
    scales = np.logspace(-4, 6, X.shape[1])
    path = alojax.alo_path(X * scales, y, SQUARED, regularizers.ridge(), [1e-8])
    assert "ridge" in log.fallbacks and log.routes == {"ridge", "working set"}
    want = alojax.alo_path(X, y, SQUARED, regularizers.ridge(scales**-2), [1e-8])
    close(path.predictions, want.predictions)
