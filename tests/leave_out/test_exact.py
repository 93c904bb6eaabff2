"""Exact leave-out, groups, the diagnostic and refinement."""

import numpy as np
import oracles
import pytest
from catalogue import CONSTRAINTS, LOSSES, REGULARIZERS
from samples import N, close, sample, weights_and_offset
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_predict

import alojax
from alojax import losses, regularizers

UNEVEN = np.array([f"site {k}" for k in np.random.default_rng(0).integers(0, 14, N) // 2 * 2 % 11])
LASSO = losses.squared(), regularizers.l1()
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("loss", "penalty", "constraint", "groups"),
    [
        ("squared", "weighted_l1", None, None),
        ("squared", "l1", None, UNEVEN),
        ("logistic", "group_lasso", None, None),
        ("hinge", "ridge", None, UNEVEN),
        ("quantile", "l1", None, None),
        ("squared", "ridge", "polyhedron", None),
        pytest.param("own_kinked", "separable", None, None, marks=slow),
        pytest.param("huber", "generalized_lasso", None, None, marks=slow),
        pytest.param("poisson", "slope", "nonnegative", UNEVEN, marks=slow),
    ],
)
def test_loo_path_equals_refits(loss, penalty, constraint, groups):
    loss, penalty, constraint = LOSSES[loss], REGULARIZERS[penalty], CONSTRAINTS.get(constraint)
    (X, y), options = sample(loss.kind), weights_and_offset()
    path = alojax.loo_path(
        X,
        y,
        loss.loss,
        penalty.operator,
        [2.0],
        constraint=constraint and constraint.operator,
        groups=groups,
        **options,
    )
    labels = np.arange(N) if groups is None else groups
    close(path.predictions[0], oracles.refits(X, y, loss, penalty, 2.0, labels, constraint=constraint, **options), 1e-4)
    assert path.exact.all() and not path.in_doubt.any()


@pytest.mark.parametrize(
    ("loss", "penalty", "constraint", "groups"),
    [
        ("huber", "elastic_net", None, None),
        pytest.param("logistic", "l1", None, np.arange(N) // 3, marks=slow),
        ("logistic", "group_lasso", None, None),
        pytest.param("squared", "slope", None, None, marks=slow),
        pytest.param("poisson", "ridge", "ball", None, marks=slow),
        pytest.param("squared", "fused_lasso", "box", None, marks=slow),
    ],
)
@pytest.mark.usefixtures("general_route")
def test_changes_of_face_are_followed_without_a_refit(loss, penalty, constraint, groups, log):
    loss, penalty, constraint = LOSSES[loss], REGULARIZERS[penalty], CONSTRAINTS.get(constraint)
    (X, y), labels = sample(loss.kind), np.arange(N) if groups is None else groups
    problem, options = (X, y, loss.loss, penalty.operator, [2.0]), {"constraint": constraint and constraint.operator}
    path = alojax.loo_path(*problem, groups=groups, **options)
    close(path.predictions[0], oracles.refits(X, y, loss, penalty, 2.0, labels, constraint=constraint), 1e-4)
    assert set(log.refits) == {"downdate"}
    assert (
        np.abs(alojax.alo_path(*problem, groups=groups, repair=False, **options).predictions - path.predictions).max()
        > 1e-3
    )


@pytest.mark.slow
def test_large_folds_equal_k_fold():
    X, y = sample(n=400)
    path = alojax.loo_path(X, y, losses.squared(), regularizers.ridge(), [3.0], groups=np.arange(400) * 3 // 400)
    close(path.predictions[0], cross_val_predict(Ridge(3.0), X, y, cv=KFold(3)))


@pytest.mark.slow
def test_many_rows_in_groups_under_a_constraint():
    X, y = sample(n=30_000, p=4)
    groups, loose = np.arange(30_000) // 3, alojax.constraints.box(-9, 9)
    path = alojax.alo_path(X, y, losses.squared(), regularizers.ridge(), [3.0], groups=groups, constraint=loose)
    close(path.predictions[0, -3:], Ridge(3.0).fit(X[:-3], y[:-3]).predict(X[-3:]), 1e-10)


def test_grouped_ridge_alo_equals_refits_and_its_error_counts_groups():
    X, y = sample()
    path = alojax.alo_path(X, y, losses.squared(), regularizers.ridge(), [3.0], groups=UNEVEN)
    want = oracles.refits(X, y, LOSSES["squared"], REGULARIZERS["ridge"], 3.0, UNEVEN)
    close(path.predictions[0], want)
    errors = (y - want) ** 2
    totals = np.array([np.sum(errors[name == UNEVEN] - errors.mean()) for name in np.unique(UNEVEN)])
    close(path.risk_se[0], np.sqrt(np.sum(totals**2) * len(totals) / (len(totals) - 1)) / N)


@pytest.mark.parametrize(("loss", "penalty"), [("logistic", "l1"), ("hinge", "ridge")])
def test_grouped_alo_is_the_block_newton_step(loss, penalty):
    loss, penalty = LOSSES[loss], REGULARIZERS[penalty]
    X, y = sample(loss.kind)
    path = alojax.alo_path(X, y, loss.loss, penalty.operator, [2.0], groups=UNEVEN, repair=False)
    close(path.predictions[0], oracles.alo(X, y, loss, penalty, 2.0, groups=UNEVEN)[2], 1e-4)


@pytest.mark.parametrize(
    ("groups", "message"),
    [(["a"] * N, "one group only"), ([0, 1], "groups has 2 labels"), ([None] * N, "groups.*missing")],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        alojax.loo_path(*sample(), *LASSO, [1.0], groups=groups)


def test_diagnostic_marks_exactly_the_rows_that_alo_gets_right():
    X, y = sample(n=40, p=80)
    lambdas = [25.0, 8.0, 2.0]
    path, exact = (
        alojax.alo_path(X, y, *LASSO, lambdas, diagnose=True, repair=False),
        alojax.loo_path(X, y, *LASSO, lambdas),
    )
    right = np.abs(path.predictions - exact.predictions) < 1e-9
    assert right.any() and not right.all()
    np.testing.assert_array_equal(path.exact, right)
    np.testing.assert_array_equal(path.leaves_face, ~right)


@pytest.mark.slow
def test_diagnostic_tells_curvature_from_a_change_of_face():
    X, y = sample("label")
    path = alojax.alo_path(
        X,
        y,
        losses.logistic(),
        regularizers.group_lasso([0, 0, 0, 1, 1, 1, 2, 2, 2]),
        [3.0, 0.01],
        diagnose=True,
        repair=False,
    )
    assert path.leaves_face[0].any() and not path.leaves_face[1].any() and not path.exact[1].all()


@pytest.mark.parametrize("seed", range(5))
def test_refined_choice_is_exact_and_nearly_the_best(seed):
    X, y = sample(n=40, p=80, seed=seed)
    exact = alojax.loo_path(X, y, *LASSO, n_lambdas=30, min_ratio=0.03)
    path = alojax.alo_path(X, y, *LASSO, n_lambdas=30, min_ratio=0.03, refine=True)
    best, done = alojax.select(path), np.asarray(path.exact).all(1)
    assert done[best] and not path.in_doubt[best] and done.sum() <= 15
    close(path.risk[done], exact.risk[done])
    assert exact.risk[best] <= 1.01 * exact.risk.min()


@pytest.mark.slow
def test_refine_finds_a_risk_where_alo_has_none():
    X, y = sample()
    problem = X, y, losses.quantile(0.3), regularizers.l1(), np.geomspace(8, 0.3, 8)
    with pytest.warns(alojax.StatusWarning, match="SATURATED"):
        path = alojax.alo_path(*problem, refine=True, repair=False)
    assert path.risk.min() <= 1.01 * alojax.loo_path(*problem).risk.min()


def test_repr_names_the_remedy_only_when_the_choice_is_in_doubt():
    assert "refine=True" in repr(alojax.alo_path(*sample(n=40, p=80), *LASSO, [2.0]))
    assert "doubt" not in repr(alojax.alo_path(*sample(n=1000), *LASSO, [20.0]))


def test_failed_refit_shows_in_status():
    X, y = sample("label")
    problem = X, y, losses.logistic(), regularizers.group_lasso(list("bacabcbdc")), [1e3]
    # The null model is found within two steps, but not the fit to a fold with other shares of the classes.
    options = {"groups": (y == 1) & (np.arange(N) > 8), "max_iter": 2, "fit_intercept": True}
    alojax.alo_path(*problem, repair=False, **options)
    with pytest.warns(alojax.StatusWarning, match="NOT_CONVERGED"):
        assert alojax.loo_path(*problem, **options).risk[0] == np.inf
