"""`standardize=True` is the fit on columns that were scaled beforehand."""

import jax
import numpy as np
import pytest
import scipy.sparse
from samples import N, P, close, same_path, sample, weights_and_offset
from sklearn.preprocessing import StandardScaler

import alojax
from alojax import constraints, losses, regularizers

PLAIN, Y = sample()
X = (np.where(np.abs(PLAIN) > 0.7, PLAIN, 0) + 50 * (np.arange(P) == 1)) * np.logspace(-3, 3, P)
X[:, 7], X[:, 8] = 0.1, 0
LAMBDAS = np.array([6.0, 2.0, 0.5])
LASSO = losses.squared(), regularizers.l1(), LAMBDAS
ROWS = weights_and_offset()
LEFT_OUT = ("intercept", "predictions", "leverage", "risk")


def scales(X, weights=None):
    return StandardScaler().fit(X.reshape(N, -1), sample_weight=weights).scale_.reshape(X.shape[1:])


@pytest.mark.parametrize(
    ("function", "container", "options"),
    [
        (alojax.alo_path, np.asarray, {}),
        (alojax.alo_path, np.asarray, {"fit_intercept": False}),
        (alojax.alo_path, scipy.sparse.csr_array, {}),
        (alojax.loo_path, np.asarray, {}),
        (alojax.fit_path, jax.numpy.asarray, {}),
    ],
)
def test_equals_scaling_beforehand(function, container, options):
    scale = scales(X, ROWS["weights"])
    got = function(container(X), Y, *LASSO, standardize=True, **ROWS, **options)
    want = function(X / scale, Y, *LASSO, **ROWS, **options)
    close(got.coef * scale, want.coef)
    same_path(got, want, fields=LEFT_OUT[: 1 if function is alojax.fit_path else None])


def test_default_grid_and_given_coefficients():
    want = alojax.alo_path(X, Y, *LASSO[:2], standardize=True, n_lambdas=3, repair=False)
    close(want.lambdas[0], np.abs((Y - Y.mean()) @ (X / scales(X))).max())
    given = {"intercept": want.intercept[1:], "standardize": True, "polish": False}
    got = alojax.alo(X, Y, *LASSO[:2], want.lambdas[1:], want.coef[1:], **given)
    same_path(got, jax.tree.map(lambda leaf: leaf[1:], want))


@pytest.mark.slow
def test_penalty_and_constraint_act_on_a_scaled_matrix():
    cube, model = X.reshape(N, 3, 3), (losses.squared(), regularizers.nuclear(), LAMBDAS)
    box = constraints.box(-0.3, 0.3)
    got = alojax.fit_path(cube, Y, *model, constraint=box, standardize=True)
    close(got.coef * scales(cube), alojax.fit_path(cube / scales(cube), Y, *model, constraint=box).coef)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_gradient_passes_through_the_scales(sparse):
    def risk(weights, columns):
        matrix = scipy.sparse.csr_array(X) if sparse else X + columns * PLAIN * X.std(0).round(9)
        ridge = losses.squared(), regularizers.ridge(), [20.0]
        return alojax.alo_path(matrix, Y, *ridge, weights=weights, standardize=True, repair=False).risk[0]

    weights, step = np.stack([ROWS["weights"], np.ones(N)]), 1e-5
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(risk, (0, 1)), (0, None)))(weights, 0.0)
    for value, w, by_weights, by_columns in zip(values, weights, *slopes, strict=True):
        close(value, risk(w, 0.0))
        close(by_weights @ Y + by_columns, (risk(w + step * Y, step) - risk(w - step * Y, -step)) / (2 * step), 1e-6)


@pytest.mark.parametrize("value", ["yes", 1, None, np.ones(P)])
def test_only_a_flag_is_taken(value):
    with pytest.raises(TypeError, match="standardize must be True or False"):
        alojax.fit_path(X, Y, *LASSO, standardize=value)
