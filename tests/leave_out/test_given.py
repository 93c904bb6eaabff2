"""ALO of another solver's coefficients, the three frameworks, smoothing and probes."""

import functools

import jax
import numpy as np
import pytest
from catalogue import CONSTRAINTS, LOSSES, REGULARIZERS
from samples import P, close, same_path, sample, weights_and_offset
from sklearn.linear_model import Lasso

import alojax
from alojax import losses, regularizers

LASSO = losses.squared(), regularizers.l1()
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("loss", "penalty", "constraint"),
    [
        ("logistic", "elastic_net", None),
        ("hinge", "ridge", None),
        pytest.param("squared", "fused_lasso", None, marks=slow),
        pytest.param("huber", "ridge", "ball", marks=slow),
    ],
)
def test_frameworks_agree_from_rough_coefficients(loss, penalty, constraint):
    X, y = sample(LOSSES[loss].kind)
    problem = X, y, LOSSES[loss].loss, REGULARIZERS[penalty].operator, [4.0, 1.0]
    options = weights_and_offset() | {"constraint": constraint and CONSTRAINTS[constraint].operator} | {"repair": False}
    want = alojax.alo_path(*problem, **options)
    rough = want.coef + 0.01 * np.random.default_rng(0).standard_normal(want.coef.shape)
    for framework in ("primal", "dual", "proximal"):
        same_path(alojax.alo(*problem, rough, intercept=want.intercept, framework=framework, **options), want)
    as_given = alojax.alo(*problem, want.coef, intercept=want.intercept, polish=False, **options)
    same_path(as_given, want, 1e-5)


def test_unpolished_takes_the_face_as_given():
    X, y = sample()
    coef = Lasso(5 / len(y), fit_intercept=False, tol=1e-10).fit(X, y).coef_
    coef[np.flatnonzero(coef == 0)[0]] = 1e-4
    with pytest.warns(alojax.StatusWarning, match="polish=True"):
        path = alojax.alo(X, y, *LASSO, 5.0, coef, polish=False)
    active = X[:, coef != 0]
    leverage = np.diag(active @ np.linalg.pinv(active))
    np.testing.assert_array_equal(path.coef[0], coef)
    close(path.risk[0], np.mean(((y - X @ coef) / (1 - leverage)) ** 2), 1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coef": np.zeros((P, 2))}, "coef must have shape.*transpose"),
        ({"intercept": True}, "not a flag"),
        ({"framework": "both"}, "framework must be one of"),
        ({"smoothing": -1}, "smoothing must not be negative"),
        ({"probes": 10}, "needs a key"),
        ({"key": jax.random.key(0)}, "needs probes"),
        ({"probes": 10, "key": jax.random.key(0), "diagnose": True}, "cannot be combined with diagnose"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        alojax.alo(*sample(), *LASSO, [2.0, 1.0], **{"coef": np.zeros((2, P))} | options)


def test_route_that_cannot_fit_names_one_that_can():
    with pytest.raises(ValueError, match="framework='primal'"):
        alojax.alo(np.ones((10**6, 1)), np.ones(10**6), *LASSO, 1.0, [0.0], framework="dual")


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("squared", "l1"),
        ("hinge", "ridge"),
        ("squared", "own_svd"),
        pytest.param("own_kinked", "separable", marks=slow),
        pytest.param("logistic", "slope", marks=slow),
        pytest.param("squared", "fused_lasso", marks=slow),
    ],
)
def test_smoothing_converges(loss, penalty):
    X, y = sample(LOSSES[loss].kind)
    problem = X.reshape(-1, *REGULARIZERS[penalty].shape), y, LOSSES[loss].loss, REGULARIZERS[penalty].operator, [4.0]
    plain, *smoothed = (alojax.alo_path(*problem, smoothing=h, repair=False).predictions for h in (0.0, 0.3, 1e-6))
    errors = [np.abs(predictions - plain).max() for predictions in smoothed]
    assert errors[0] > 1e-3 and errors[1] < 1e-6


def test_automatic_smoothing_is_nearer_to_exact_and_has_no_units():
    errors, lambdas, formula = [], np.array([8.0, 5.0, 3.0]), functools.partial(alojax.alo_path, repair=False)
    for seed in range(10):
        X, y = sample(n=40, p=80, seed=seed)
        exact = alojax.loo_path(X, y, *LASSO, lambdas).risk
        plain, smoothed = (formula(X, y, *LASSO, lambdas, smoothing=h).risk for h in (0, "auto"))
        errors.append(np.abs(np.array([plain, smoothed]) / exact - 1).mean(1))
    assert np.mean(errors, axis=0)[1] < 0.8 * np.mean(errors, axis=0)[0]
    close(formula(100 * X, y / 10, *LASSO, 10 * lambdas, smoothing="auto").risk, smoothed / 100)
    with pytest.warns(alojax.StatusWarning, match="SATURATED"):
        formula(X, y, *LASSO, [8.0, 5.0, 1e-9], smoothing="auto")


def test_smoothing_exactly_on_a_kink_lies_between_the_two_faces():
    X, y = sample()
    top = np.abs(X.T @ (y - y.mean())).max()
    sides = alojax.alo_path(X, y, *LASSO, [top * (1 + 1e-9), top * (1 - 1e-9)]).leverage.sum(1)
    close(sides, [1, 2])
    close(alojax.alo_path(X, y, *LASSO, [top], smoothing=1e-4).leverage.sum(), 1.5, 1e-6)


@pytest.mark.parametrize(
    ("loss", "penalty", "lam", "probes"),
    [("squared", regularizers.l1(), 5.0, 100), ("hinge", regularizers.ridge(), 200.0, 400)],
)
@pytest.mark.slow
def test_probes_estimate_the_risk_without_bias(loss, penalty, lam, probes):
    X, y = sample(LOSSES[loss].kind, n=256, p=200)
    problem = X, y, LOSSES[loss].loss, penalty, [lam]
    want = float(alojax.alo_path(*problem).risk[0])
    paths = [alojax.alo_path(*problem, probes=probes, key=jax.random.key(k)) for k in range(30)]
    risks = np.array([path.risk[0] for path in paths])
    assert risks.std() > 0 and abs(risks.mean() / want - 1) < 0.015
    if loss == "squared":
        assert np.mean([np.mean((path.predictions[0] - y) ** 2) for path in paths]) > 1.03 * want
