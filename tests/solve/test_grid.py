"""The default grid holds the least risk."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import close, sample, weights_and_offset

import alojax
from alojax import losses, metrics, regularizers

SQUARED = losses.squared()


def spectra():
    """Smooth curves, with y in their fine detail."""
    rng = np.random.default_rng(0)
    scores, directions = rng.standard_normal((300, 9)), np.linalg.qr(rng.standard_normal((9, 9)))[0]
    return scores * np.logspace(0, -4, 9) @ directions, scores.sum(1) + 0.3 * rng.standard_normal(300)


def incomes():
    X, y = sample(n=300)
    return X * np.array([1] * 8 + [1e6]), y


def regret(X, y, penalty):
    path = alojax.alo_path(X, y, SQUARED, penalty)
    wide = np.geomspace(path.lambdas[0], 1e-16 * path.lambdas[0], 50)
    assert "end of the grid" not in repr(path)
    return path.risk.min() / alojax.loo_path(X, y, SQUARED, penalty, wide).risk.min() - 1


@pytest.mark.parametrize("table", [spectra, incomes])
@pytest.mark.parametrize("penalty", [regularizers.l1(), regularizers.ridge()], ids=["lasso", "ridge"])
def test_grid_reaches_the_least_risk(table, penalty):
    assert regret(*table(), penalty) < 0.01


def test_the_path_functions_share_it_whatever_their_keywords():
    problem = *incomes(), SQUARED, regularizers.l1()
    lambdas = alojax.fit_path(*problem).lambdas
    assert lambdas.shape == (50,) and lambdas[-1] < 1e-5 * lambdas[0]
    close(alojax.loo_path(*problem).lambdas, lambdas, 1e-12)
    close(alojax.alo_path(*problem, metric=metrics.absolute_error, repair=False).lambdas, lambdas, 1e-12)


@pytest.mark.parametrize(("n", "p", "ratio"), [(300, 9, 1e-3), (40, 80, 1e-2)])
@pytest.mark.filterwarnings("ignore:Status SATURATED")
def test_grid_stays_where_it_holds_the_least_risk(n, p, ratio):
    X, y = sample(n=n, p=p)
    top = np.abs(X.T @ (y - y.mean())).max()
    close(alojax.alo_path(X, y, SQUARED, regularizers.l1()).lambdas, np.geomspace(top, top * ratio, 50))


def test_grid_reaches_up_to_the_least_risk():
    """The level is a column's here, so the curvature at the null model is that of amounts 10,000 times too large."""
    X, y = sample()
    X[:, -1], y = 1, 1e-4 * np.exp(y / 3)
    problem = X, y, losses.gamma(), regularizers.ridge(np.arange(9) < 8)
    path = alojax.alo_path(*problem, fit_intercept=False, repair=False)
    wide = alojax.alo_path(*problem, np.geomspace(1e4, 1e-2, 50), fit_intercept=False, repair=False)
    assert alojax.select(path) > 0 and path.risk.min() < 1.005 * wide.risk.min()
    assert alojax.fit_path(*problem, fit_intercept=False, min_ratio=0.1).lambdas[0] < wide.lambdas[alojax.select(wide)]


def test_min_ratio_is_obeyed():
    lambdas = alojax.fit_path(*incomes(), SQUARED, regularizers.l1(), min_ratio=0.1).lambdas
    close(lambdas[-1] / lambdas[0], 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Status SATURATED")  # At the grid's end the fit interpolates.
def test_higher_differences_start_where_the_model_is_null():
    t = np.linspace(0, 1, 150)
    y, D = np.sin(8 * t) + 0.3 * np.random.default_rng(0).standard_normal(150), np.diff(np.eye(150), 4, axis=0)
    top = np.abs(np.linalg.lstsq(D.T, y)[0]).max()
    path = alojax.alo_path(np.eye(150), y, SQUARED, regularizers.trend_filter(3), fit_intercept=False)
    assert abs(path.lambdas[0] / top - 1) < 0.01 and 0 < alojax.select(path) < 49


def own_gamma(u, y):
    return y * jnp.exp(-u) + u - jnp.log(y) - 1


# From the factor on y to the loss, and whether u follows that factor as a level (under a log link) or as a scale.
UNITS = {
    "gamma": (lambda _: losses.gamma(), True),
    "tweedie": (lambda _: losses.tweedie(), True),
    "poisson": (lambda _: losses.poisson(), True),
    "own": (lambda _: own_gamma, True),
    "squared": (lambda _: SQUARED, False),
    "huber": (losses.huber, False),
}


@pytest.mark.parametrize("penalty", [regularizers.ridge(), regularizers.l1()], ids=["ridge", "lasso"])
@pytest.mark.parametrize(
    "name", [name if name in ("gamma", "tweedie") else pytest.param(name, marks=pytest.mark.slow) for name in UNITS]
)
@settings(max_examples=4)
@given(seed=st.integers(0, 99), decades=st.floats(-9, 9), exposure=st.floats(-20, 20))
def test_units_of_y_and_of_an_exposure_leave_the_chosen_model_alone(name, penalty, seed, decades, exposure):
    (X, y), (loss, logged), factor = sample(seed=seed), UNITS[name], 10**decades
    y, offset = np.exp(y / 3) if logged else y, weights_and_offset()["offset"]

    def chosen(factor, level):
        shifted = offset + level if logged else factor * offset
        path = alojax.alo_path(X, factor * y, loss(factor), penalty, offset=shifted, repair=False)
        return path.coef[alojax.select(path)] / (1 if logged else factor)

    close(chosen(factor, exposure), chosen(1.0, 0.0), 1e-3)
