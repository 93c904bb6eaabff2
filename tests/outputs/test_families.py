"""The families with a log link against statsmodels, and kernel machines against scikit-learn."""

import pathlib
import re

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from samples import close, sample
from sklearn.kernel_ridge import KernelRidge
from sklearn.svm import SVC

import alojax
from alojax import losses, metrics, regularizers
from alojax.sklearn import ALORegressor

LOG = sm.families.links.Log()
FAMILIES = {
    "gamma": (losses.gamma(), metrics.gamma_deviance, sm.families.Gamma(LOG), 0.3),
    "tweedie": (losses.tweedie(1.4), metrics.tweedie_deviance(1.4), sm.families.Tweedie(LOG, 1.4), 0),
    "tweedie 1": (losses.tweedie(1), metrics.tweedie_deviance(1), sm.families.Poisson(), 0),
    "tweedie 2": (losses.tweedie(2), metrics.tweedie_deviance(2), sm.families.Gamma(LOG), 0.3),
    "negative binomial": (
        losses.negative_binomial(4.0),
        metrics.negative_binomial_deviance(4.0),
        sm.families.NegativeBinomial(alpha=0.25),
        0,
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_prox_inverts_the_slope(name):
    """The general route knows a loss by its prox alone."""
    (loss, _, family, least), (X, y) = FAMILIES[name], sample("count")
    u, y = 2 * X[:, 0], y + least
    slope = (np.exp(u) - y) * np.exp(u) / family.variance(np.exp(u))
    close(jax.jit(loss.prox)(u + 0.7 * slope, np.full_like(u, 0.7), y), u)


@pytest.mark.parametrize("name", FAMILIES)
def test_fit_refits_and_deviance(name):
    (loss, metric, family, least), (X, y) = FAMILIES[name], sample("count", p=4)
    y, Z = y + least, sm.add_constant(X)
    path = alojax.loo_path(X, y, loss, regularizers.ridge(), [0.0])
    peer = sm.GLM(y, Z, family).fit(tol=1e-14)
    close(np.append(path.intercept, path.coef), peer.params, 1e-6)
    close(metric(Z @ peer.params, y).sum(), peer.deviance)
    close(path.predictions[0, 0], Z[0] @ sm.GLM(y[1:], Z[1:], family).fit(tol=1e-14).params, 1e-6)
    close(ALORegressor(loss, lambdas=[0.0], repair=False).fit(X, y).predict(X), peer.fittedvalues, 1e-6)


def test_refusals():
    with pytest.raises(ValueError, match="y must be positive for the gamma loss"):
        alojax.fit_path(*sample("count"), losses.gamma(), regularizers.l1())
    with pytest.raises(ValueError, match="power must lie between 1 and 2"):
        losses.tweedie(3)
    with pytest.raises(ValueError, match="theta must be positive"):
        losses.negative_binomial(0)


def test_kernel_recipe_of_the_manual():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "models.md").read_text().partition("## Kernels")[2]
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], recipe := {})
    gram, new, features, y, path = (recipe[name] for name in ("gram", "new_gram", "features", "y", "path"))
    best = alojax.select(path)
    peer = SVC(kernel="precomputed", C=1 / float(path.lambdas[best]), tol=1e-10).fit(gram, y)
    close(recipe["scores"], peer.decision_function(new), 1e-4)
    ridge = alojax.alo_path(features, y, losses.squared(), regularizers.ridge(), [0.5], fit_intercept=False)
    close(
        alojax.predict(ridge, new @ recipe["basis"])[0],
        KernelRidge(0.5, kernel="precomputed").fit(gram, y).predict(new),
    )
