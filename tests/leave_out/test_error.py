"""The risk's standard error leaves out the loss's term in y alone, and a metric on the wrong scale gets a warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import N, close, sample
from scipy.special import expit, xlogy

import alojax
from alojax import losses, metrics, regularizers
from alojax.sklearn import ALORegressor

X, COUNTS = sample("count")
COUNTS, SHARES = COUNTS**3, np.round(expit(sample()[1]), 1)
RIDGE, LAMBDAS, slow = regularizers.ridge(), [30.0, 3.0], pytest.mark.slow


def error(values, groups=None):
    """Of the mean along the last axis; over groups of equal size."""
    values = values if groups is None else np.stack([values[:, groups == k].mean(1) for k in np.unique(groups)], 1)
    return values.std(-1, ddof=1) / values.shape[-1] ** 0.5


def half_deviance(u, y):
    return xlogy(y, y) - y * u - y + np.exp(u)


def poisson(u, y):
    return jnp.exp(u) - y * u


@pytest.mark.parametrize(
    ("loss", "y", "beyond"),
    [
        (losses.poisson(), COUNTS, half_deviance),
        (poisson, COUNTS, half_deviance),
        (losses.logistic(), SHARES, lambda u, y: np.asarray(metrics.binomial_deviance(u, y)) / 2),
        (
            lambda u, y: jnp.log(1 + jnp.exp(u)) - y * u + 9 * y,
            SHARES,
            lambda u, y: metrics.binomial_deviance(u, y) / 2,
        ),
        (lambda u, y: u**2 / 2 - u * y, 1e9 * COUNTS, lambda u, y: (u - y) ** 2 / 2),
        pytest.param(lambda u, y: abs(u - y) + y**2, COUNTS, lambda u, y: abs(u - y), marks=slow),
    ],
    ids=["poisson", "own", "proportions", "own logistic", "large units", "kinked"],
)
def test_the_error_is_that_of_the_loss_less_its_least_value(loss, y, beyond):
    path = alojax.alo_path(X, y, loss, RIDGE, LAMBDAS, repair=False)
    close(path.risk, np.mean(np.asarray(loss(path.predictions, y)), axis=1))
    close(path.risk_se, error(np.asarray(beyond(np.asarray(path.predictions), y))), 1e-6)


@slow
def test_it_is_so_under_jit_for_groups_and_for_several_outputs():
    groups, both = np.arange(N) // 2, np.column_stack([COUNTS, COUNTS[::-1]])
    with jax.enable_x64(False):
        path = jax.jit(lambda y: alojax.alo_path(X, y, poisson, RIDGE, LAMBDAS, repair=False, groups=groups))(COUNTS)
    close(path.risk_se, error(half_deviance(np.asarray(path.predictions, float), COUNTS), groups), 1e-3)
    for loss in (losses.poisson(), losses.vector(lambda u, y: poisson(u, y).sum(1), 2)):
        path = alojax.alo_path(X, both, loss, RIDGE, LAMBDAS, repair=False)
        close(path.risk_se, error(half_deviance(np.asarray(path.predictions), both).sum(2)), 1e-6)


def test_the_rule_chooses_as_it_does_by_the_deviance():
    problem, both = (losses.poisson(), regularizers.l1(), np.geomspace(500, 5, 12)), np.c_[COUNTS, COUNTS[::-1]]
    twice = [(np.flatnonzero(np.arange(N) % 2 == k % 2), np.flatnonzero(np.arange(N) % 2 != k % 2)) for k in range(3)]
    for y, options in ((COUNTS, {"folds": twice}), (COUNTS, {}), (both, {})):
        want, *paths = (
            alojax.alo_path(X, y, *problem, metric=metric, repair="folds" in options, **options)
            for metric in (metrics.poisson_deviance, None, losses.poisson())
        )
        for path in paths:
            close(2 * path.risk_se, want.risk_se)
            assert np.array_equal(*(alojax.select(each, "1se", per_output=True) for each in (path, want)))


def test_a_loss_without_a_least_value_keeps_its_error():
    def loss(u, y):
        return jnp.exp(u) - (y - 0.5) * u

    path = alojax.alo_path(X, COUNTS, loss, RIDGE, LAMBDAS, repair=False)
    close(path.risk_se, error(np.asarray(loss(path.predictions, COUNTS))))


@pytest.mark.parametrize("metric", [metrics.squared_error, metrics.absolute_error])
@pytest.mark.parametrize(
    ("loss", "y", "words"), [(losses.logistic(), SHARES, "log odds"), (losses.poisson(), COUNTS, "log mean")]
)
def test_errors_of_u_under_a_link_get_a_warning(metric, loss, y, words):
    path = alojax.alo_path(X, y, loss, RIDGE, LAMBDAS, repair=False)
    for call in (
        lambda: alojax.alo_path(X, y, loss, RIDGE, LAMBDAS, metric=metric, repair=False),
        lambda: alojax.compare({"only": path}, y, metric),
    ):
        with pytest.warns(UserWarning, match=f"{metric.__name__}.*{words}") as caught:
            call()
        assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=words):
        ALORegressor(loss, RIDGE, [3.0], metric=metric, repair=False).fit(X, y)
    with warnings.catch_warnings(action="error"):
        alojax.alo_path(X, y, losses.squared(), RIDGE, LAMBDAS, metric=metric)
