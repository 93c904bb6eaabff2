"""The one test of "solved": weak penalties, wild units, and proposals that are wrong."""

import collections

import cvxpy as cp
import invariance
import jax
import numpy as np
import oracles
import pytest
import scipy.sparse
from catalogue import LOSSES, REGULARIZERS
from samples import P, close, same_path, sample

import alojax
from alojax import losses, regularizers
from alojax._fast import routes as _routes
from alojax._fast.refits import table
from alojax._fast.refits.method import RefitMethod
from alojax._fast.results import Models

slow = pytest.mark.slow
DRAWS = 4
QUICK = "lasso", "wide ridge", "wide svm", "quantile net"


@pytest.mark.parametrize(
    ("name", "way"),
    [
        pytest.param(name, way, marks=[slow] * (way != "plain" or name not in QUICK))
        for name in invariance.CASES
        for way in invariance.WAYS
    ],
)
def test_what_must_not_matter_changes_nothing_or_has_a_status(name, way):
    counts, faults = invariance.tally(name, way, range(DRAWS))
    assert not counts["wrong"] and counts["status"] <= counts.total() / (2 if way == "jit32" else 4), faults


@slow
def test_those_draws_reach_every_route_and_refit_method(log):
    counts = sum(
        (invariance.tally(name, "plain", range(2 * DRAWS))[0] for name in invariance.CASES), collections.Counter()
    )
    assert log.routes == {route.name for route in _routes.ROUTES} | {"general"}
    assert set(log.refits) == {method.name for method in table.METHODS} | {"solver"}
    assert counts["status"] < 0.03 * counts.total()


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["plain", "jit"])
def test_a_weak_ridge_on_a_wide_table_interpolates(transform):
    X, y = sample(n=20, p=32)

    def interpolated(row):
        rest, level = np.delete(X, row, 0), np.delete(y, row).mean()
        return level + (X[row] - rest.mean(0)) @ np.linalg.pinv(rest - rest.mean(0), 1e-10) @ (
            np.delete(y, row) - level
        )

    path = transform(lambda X: alojax.alo_path(X, y, losses.squared(), regularizers.ridge(), [1, 1e-3], repair=False))
    close(path(1e7 * X).predictions, [list(map(interpolated, range(20)))] * 2)


@slow
def test_the_refits_of_an_svm_with_a_few_huge_columns_are_not_the_full_fit():
    X, y = sample("label", 20, 32)
    units, rows = np.where(np.arange(32) < 5, 1e7, 1), np.arange(3)
    path = alojax.loo_path(X * units, y, losses.hinge(), regularizers.ridge(), [1e-3])
    free = REGULARIZERS["ridge"]._replace(expression=lambda b: cp.sum_squares(b[5:]) / 2)
    for row in rows:
        coef, intercept, _ = oracles.fit(np.delete(X, row, 0), np.delete(y, row), LOSSES["hinge"], free, 1e-3)
        close(path.predictions[0, row], X[row] @ coef + intercept, 1e-4)


@slow
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_the_refit_without_a_sentinel_is_right_or_has_a_status(loss):
    X, y = sample(n=300, p=4)
    X[3, 1] = 999999999999
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("alojax._call.run.warn", lambda *_, **__: None)
        path = alojax.loo_path(X, y, LOSSES[loss].loss, regularizers.l1(), [1.0])
    penalty = REGULARIZERS["l1"]._replace(expression=cp.norm1)
    coef, intercept, _ = oracles.fit(np.delete(X, 3, 0), np.delete(y, 3), LOSSES[loss], penalty, 1.0)
    assert path.status[0] != 0 or np.isclose(path.predictions[0, 3], X[3] @ coef + intercept, rtol=1e-5)


@slow
def test_several_outputs_on_nearly_equal_columns_get_the_risk_of_each_alone():
    X, y = sample()
    X, Y = X[:, :1] + 1e-5 * X, np.c_[y, X[:, 4] - y]
    model = losses.squared(), regularizers.ridge(), [1e-6, 1e-9]
    alone = [alojax.loo_path(X, each, *model).predictions for each in Y.T]
    close(alojax.alo_path(X, Y, *model).predictions, np.stack(alone, -1), 1e-5)


SPOILED = {
    "a small coefficient is zeroed": lambda coef: coef * (abs(coef) > abs(coef[coef != 0]).min()),
    "it has six digits": lambda coef: coef * (1 + 1e-6),
}


@pytest.mark.parametrize("spoil", SPOILED.values(), ids=SPOILED)
@pytest.mark.parametrize(
    ("loss", "penalty", "convert"),
    [
        ("squared", "l1", np.asarray),
        pytest.param("logistic", "group_lasso", scipy.sparse.csr_array, marks=slow),
        pytest.param("quantile", "elastic_net", np.asarray, marks=slow),
    ],
)
def test_a_route_only_proposes(loss, penalty, convert, spoil, monkeypatch, log):
    X, y = sample(LOSSES[loss].kind)
    problem = convert(X), y, LOSSES[loss].loss, REGULARIZERS[penalty].operator, [2.0, 1.0]
    want = alojax.alo_path(*problem, repair=False)
    (name,) = log.routes
    route = next(route for route in _routes.ROUTES if route.name == name)

    def spoiled(*arguments):
        fits = route.fits(*arguments)
        return fits._replace(coef=np.stack([fits.coef[0], spoil(np.asarray(fits.coef[1]))]))

    monkeypatch.setattr(_routes, "ROUTES", [route._replace(fits=spoiled)])
    same_path(alojax.alo_path(*problem, repair=False), want, 1e-8)
    assert log.fallbacks == {name} and log.started["general"] == 1


@pytest.mark.parametrize(("shape", "scale"), [((20, 32), 1e7), ((300, 4), 1)], ids=["weak", "normal equations"])
def test_the_full_fit_passes_for_no_refit(shape, scale, monkeypatch, log):
    def start(full):
        fit = full.fit
        return lambda batch: Models(batch, *(np.stack([x] * batch.size) for x in (fit.coef, fit.intercept)), batch >= 0)

    X, y = sample("real", *shape)
    problem = scale * X, y, losses.squared(), regularizers.elastic_net(0.0), [1.0]
    monkeypatch.setattr(table, "METHODS", [RefitMethod("idle", lambda _: True, start, lambda _: 16)])
    close(alojax.loo_path(*problem, groups=np.arange(len(y)) // 2).status, [0])
    assert set(log.refits) == {"solver"}


def test_a_sum_that_shares_a_prox_and_a_multiple_have_it():
    z, x = sample()[0][0], cp.Variable(P)
    for name in "sparse_group", "ridge_and_linf", "fused_lasso", "separable":
        oracles.minimize(0.6 * REGULARIZERS[name].expression(x) + cp.sum_squares(x - z) / 2)
        close(jax.jit((2 * REGULARIZERS[name].operator).prox)(z, 0.3), x.value, 1e-5)
    with pytest.raises(ValueError, match="no prox in closed form"):
        REGULARIZERS["sparse_fused"].operator.prox(z, 0.3)


@slow
def test_slopes_are_not_lost_beside_a_huge_null_intercept():
    assert "wrong" not in invariance.draw("huber groups", "jit32", 109)[1]


@slow
@pytest.mark.parametrize("seed", [8, 130])
def test_a_float32_refit_of_a_saturated_lasso_does_not_end_at_the_next_vertex(seed):
    assert invariance.draw("wide lasso", "jit32", seed)[1] == ["same", "same"]


def test_a_float32_path_follows_nearly_equal_columns():
    lambdas = np.geomspace(1e-1, 1e-7, 13)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, y = rng.standard_normal((40, 9)), rng.standard_normal(40)
        X[:, 1] = X[:, 0] + 2e-3 * X[:, 1]
        X = X.astype(np.float32)
        fits = alojax.core.solve_path(alojax.core.problem(X, y, losses.squared(), regularizers.ridge()), lambdas)
        X = X - X.mean(0, dtype=float)
        want = np.array([np.linalg.solve(X.T @ X + lam * np.eye(9), X.T @ y) for lam in lambdas])
        assert fits.coef.dtype == np.float32 and not fits.status.any()
        assert abs((np.asarray(fits.coef) - want) @ X.T).max() < invariance.TOLERANCES[np.float32] * y.std()


@pytest.mark.parametrize("seed", [0, 1])
def test_a_huge_free_coefficient_does_not_hide_the_face_of_a_proposed_fit(seed):
    (X, y), rng = sample(seed=seed), np.random.default_rng(seed)
    model, groups = (losses.squared(), regularizers.l1(np.arange(X.shape[1]) > 0)), rng.permutation(len(y)) // 2
    lambdas, shift = np.geomspace(10, 0.1, 12), 3e8 * X[:, 0]
    want = alojax.alo_path(X, y, *model, lambdas, groups=groups, repair=False)
    got = alojax.alo_path(X, y + shift, *model, lambdas, groups=groups, repair=False)
    np.testing.assert_allclose(got.predictions - shift, want.predictions, atol=1e-4)

    problem, want = alojax.core.problem(X, y + shift, *model), alojax.alo_path(X, y, *model, lambdas, repair=False)
    for k, lam in enumerate(lambdas):
        adopted = alojax.core.adopt(problem, lam, got.coef[k], got.intercept[k])
        np.testing.assert_allclose(alojax.core.alo(problem, adopted).leverage, want.leverage[k], atol=1e-6)
