"""The path for smooth losses against the general route and scikit-learn."""

import hypothesis
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import LOSSES
from hypothesis import strategies
from samples import N, P, close, same_path, sample, weights_and_offset
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import ElasticNet

import alojax
from alojax import losses, regularizers

slow = pytest.mark.slow


def both(X, y, loss, penalty, lambdas, **options):
    """The faster route, which must not fall back, and `alo`, which never takes it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("alojax._routes.general.fits", None)
        tuned = alojax.alo_path(X, y, loss, penalty, lambdas, **options)
    return tuned, alojax.alo(X, y, loss, penalty, lambdas, np.zeros_like(tuned.coef), intercept=0.0, **options)


@pytest.mark.parametrize(
    ("loss", "shape"),
    [
        ("logistic", (N, P)),
        pytest.param("poisson", (40, 80), marks=slow),
        pytest.param("logistic", (40, 80), marks=slow),
        pytest.param("squared", (40, 80), marks=slow),
        pytest.param("huber", (N, P), marks=slow),
        pytest.param("squared_hinge", (N, P), marks=slow),
    ],
)
@hypothesis.given(
    seed=strategies.integers(0, 10**6),
    correlation=strategies.floats(0, 3),
    scale=strategies.floats(-3, 3),
    ratio=strategies.sampled_from([1.0, 0.5, 0.05]),
)
def test_equals_the_general_route(loss, shape, seed, correlation, scale, ratio):
    (X, y), rng = sample(LOSSES[loss].kind, *shape, seed), np.random.default_rng(seed)
    X[:, 5] = 1
    X = (X + correlation * X[:, :1] * (np.arange(shape[1]) != 5) + 5) * 10**scale
    penalty = 2 * regularizers.elastic_net(ratio, rng.uniform(0.5, 2, shape[1]) * (np.arange(shape[1]) != 3))
    options = weights_and_offset(shape[0], seed)
    options["weights"][:3] = 0
    same_path(*both(X, y, LOSSES[loss].loss, penalty, 10**scale * np.array([40, 4, 3, 1.5]), **options), 1e-6)


@pytest.mark.slow
def test_users_loss_with_a_sum_of_penalties_and_equal_columns():
    X, y = sample()
    X[:, 4] = X[:, 0]
    penalty = regularizers.l1() + 0.3 * regularizers.ridge(np.linspace(1, 2, P))
    same_path(*both(X, y, lambda u, y: jnp.log(jnp.cosh(u - y)), penalty, [8.0, 1.0, 0.0001]), 1e-6)


@pytest.mark.slow
def test_real_data_with_columns_of_all_scales():
    X, y = load_breast_cancer(return_X_y=True)
    same_path(*both(X, y, losses.logistic(), regularizers.l1(), np.geomspace(1e4, 0.3, 12)), 1e-6)


@pytest.mark.usefixtures("no_fallback")
def test_faces_of_several_tiles_equal_scikit_learn_and_the_formula():
    (X, y), lambdas = sample(n=150, p=400), [30.0, 20.0, 1.0]
    path = alojax.alo_path(X, y, losses.squared(), regularizers.elastic_net(0.5), lambdas, fit_intercept=False)
    coef = ElasticNet(1 / 150, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(X, y).coef_
    active = X[:, coef != 0]
    assert active.shape[1] > 128
    close(path.coef[-1], coef)
    close(path.leverage[-1], np.diag(active @ np.linalg.solve(active.T @ active + np.eye(len(active.T)) / 2, active.T)))


@pytest.mark.usefixtures("no_fallback")
def test_weighted_ridge_is_exact():
    (X, y), weights = sample(), np.linspace(0, 2, P)
    path = alojax.alo_path(X, y, losses.squared(), regularizers.ridge(weights), [3.0], fit_intercept=False)
    close(path.predictions[0, 0], X[0] @ np.linalg.solve(X[1:].T @ X[1:] + 3 * np.diag(weights), y[1:] @ X[1:]))
    assert path.exact.all()


@pytest.mark.slow
def test_face_beyond_the_working_set_falls_back():
    X, y = sample(n=20, p=300)
    path = alojax.alo_path(X, y, losses.squared(), regularizers.elastic_net(0.001), [1.0])
    assert np.count_nonzero(path.coef) > 200
    close(path.coef[0], ElasticNet(1 / 20, l1_ratio=0.001, tol=1e-14, max_iter=10**5).fit(X, y).coef_)
