"""The default grid, hard starts, failure, and recompilation."""

import hypothesis
import jax
import numpy as np
import pytest
import scipy.special
from catalogue import CONSTRAINTS, LOSSES, REGULARIZERS
from hypothesis import strategies
from samples import N, P, close, same_path, sample, weights_and_offset
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import alojax
from alojax import losses, regularizers
from alojax._fast.plan import only

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("loss", "penalty", "constraint"),
    [
        ("squared", "weighted_l1", None),
        ("logistic", "elastic_net", None),
        ("squared", "l1", "nonnegative"),
        ("squared", "generalized_lasso", None),
        ("quantile", "l1", None),
        *(
            pytest.param("huber", name, None, marks=slow)
            for name in (
                "sparse_group",
                "slope",
                "linf",
                "nuclear",
                "trend_filter",
                "own_svd",
                "slope_and_groups",
                "separable",
            )
        ),
        pytest.param("hinge", "elastic_net", None, marks=slow),
    ],
)
def test_default_grid_starts_at_the_least_null_lambda(loss, penalty, constraint):
    X, y = sample(LOSSES[loss].kind)
    model = X.reshape(N, *REGULARIZERS[penalty].shape), y, LOSSES[loss].loss, REGULARIZERS[penalty].operator
    options = weights_and_offset() | {"constraint": constraint and CONSTRAINTS[constraint].operator}
    path = alojax.fit_path(*model, n_lambdas=4, **options)
    null, below = alojax.fit_path(*model, path.lambdas[0] * np.array([100, 0.995]), **options).coef
    close(path.coef[0], null)
    assert np.abs(below - null).max() > 1e-5
    close(np.diff(np.log(path.lambdas), 2), [0, 0])


@pytest.mark.parametrize(("loss", "shape"), [("squared", (N, P)), ("squared", (40, 80)), ("hinge", (N, P))])
def test_default_grid_spans_the_ridge(loss, shape):
    X, y = sample(LOSSES[loss].kind, *shape)
    norms = np.linalg.norm(alojax.fit_path(1e3 * X, y, LOSSES[loss].loss, regularizers.ridge()).coef, axis=1)
    assert norms[0] < 0.05 * norms[-1] and norms[-2] > 0.99 * norms[-1]


@hypothesis.given(seed=strategies.integers(0, 10**6), exponent=strategies.floats(-4, 2), ties=strategies.booleans())
def test_cold_start_meets_the_optimality_conditions(seed, exponent, ties):
    X, y = sample("label", n=40, p=80, seed=seed)
    X, lam = np.round(X) if ties else X + 2 * X[:, :1], 10**exponent
    path = alojax.fit_path(X, y, losses.logistic(), regularizers.l1(), lam)
    beta, slopes = np.asarray(path.coef[0]), scipy.special.expit(alojax.predict(path, X)[0]) - y
    gradient = X.T @ slopes / lam
    assert np.abs(gradient).max() <= 1 + 1e-6 and abs(slopes.sum()) < 1e-8
    close(gradient[beta != 0], -np.sign(beta[beta != 0]), 1e-6)


@pytest.mark.slow
def test_higher_differences_on_many_columns():
    """At the top of the grid the model is a polynomial, although DDᵀ has a condition number of 1e12."""
    X, y = sample(n=64, p=150)
    path = alojax.alo_path(X, y, losses.squared(), regularizers.trend_filter(2), n_lambdas=4)
    basis = np.column_stack([X @ np.vander(np.linspace(-1, 1, 150), 3), np.ones(64)])
    close(path.leverage[0], np.diag(basis @ np.linalg.pinv(basis)), 1e-6)


def test_unscaled_real_data():
    X, y = load_breast_cancer(return_X_y=True)
    path = alojax.alo_path(X, y, losses.logistic(), regularizers.ridge(), [1.0])
    close(path.coef[0], LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y).coef_[0], 1e-6)


@pytest.mark.parametrize("loss", [losses.squared(), losses.huber(2.0)])
def test_too_few_steps_are_reported(loss):
    with pytest.warns(alojax.StatusWarning, match="NOT_CONVERGED.*raise max_iter"):
        path = alojax.alo_path(*sample(n=40, p=80), loss, regularizers.l1(), [0.5], max_iter=1)
    assert path.status[0] == alojax.Status.NOT_CONVERGED and path.risk[0] == np.inf
    with pytest.raises(ValueError, match=r"No λ of path has a finite risk.*max_iter"):
        alojax.select(path)


def test_separable_classes_without_a_penalty_are_reported():
    X = sample()[0]
    with pytest.warns(alojax.StatusWarning, match="separable classes"):
        path = alojax.fit_path(X, X[:, 0] > 0, losses.logistic(), regularizers.ridge(), [1.0, 0.0])
    assert path.status.tolist() == [0, alojax.Status.NOT_CONVERGED]


@pytest.mark.parametrize(
    "options", [{"schedule": "batched"}, {"schedule": "batched", "batch_size": 2}, {"batch_size": 4}]
)
@pytest.mark.slow
def test_schedules_agree(options):
    problem = *sample("label"), losses.logistic(), regularizers.l1(), [1.0, 8.0, 0.2, 3.0, 0.5]
    same_path(alojax.alo_path(*problem, **options), alojax.alo_path(*problem))


@slow
@pytest.mark.parametrize("schedule", ["sequential", "batched"])
def test_ladder_of_sizes(schedule):
    X, y = sample(n=200, p=300)
    problem = X, y, losses.squared(), regularizers.elastic_net(0.1), np.geomspace(1500, 1, 8)
    path = alojax.alo_path(*problem, schedule=schedule)
    for lam, beta, leverage in zip(path.lambdas, np.asarray(path.coef), path.leverage, strict=True):
        Z = (X - X.mean(0))[:, beta != 0]
        close(leverage, 1 / 200 + np.diag(Z @ np.linalg.solve(Z.T @ Z + 0.9 * lam * np.eye(Z.shape[1]), Z.T)))


@pytest.mark.parametrize(
    "model",
    [
        lambda v: (losses.squared(), regularizers.l1(np.full(P, v))),
        lambda v: (losses.huber(v), v * regularizers.elastic_net(v / 2)),
    ],
)
def test_fresh_objects_and_a_few_more_rows_compile_nothing(model, compilations):
    jax.clear_caches()  # An earlier test may have compiled the same programs.
    alojax.alo_path(*sample(), *model(1.0), n_lambdas=3)
    assert compilations
    compilations.clear()
    alojax.alo_path(*sample(n=N + 3, seed=1), *model(1.5), n_lambdas=3)
    assert compilations == []


@pytest.mark.slow
def test_equal_columns_of_unequal_weight_do_not_run_off():
    """The step along their difference is huge, and at 1e26 both residuals round to zero."""
    (X, y), lambdas = sample("label", seed=334), np.geomspace(20, 0.2, 8)
    X[:, 4] = X[:, 0]
    X = X + X[:, 1:2]
    want = alojax.alo_path(np.delete(X, 4, 1), y, losses.logistic(), regularizers.l1(), lambdas)
    with only():
        path = alojax.alo_path(X, y, losses.logistic(), regularizers.l1(1 + 0.3 * (np.arange(P) == 4)), lambdas)
    close(path.predictions, want.predictions)


@pytest.mark.parametrize(("kind", "loss"), [("label", losses.logistic()), ("real", losses.huber())])
def test_huge_start_does_not_pass_for_a_solution(kind, loss):
    problem = *sample(kind), loss, regularizers.l1()
    starts = np.outer([1e12, 1e17, 1e26, 1e48, 1e200], np.ones(P))
    want = alojax.fit_path(*problem, [1.0]).coef
    close(alojax.alo(*problem, [1.0] * 5, starts, intercept=0.0).coef, np.repeat(want, 5, axis=0))
    posed = alojax.core.problem(*problem)
    for start in starts:
        adopted = alojax.core.adopt(posed, 1.0, start, 0.0)
        assert adopted.status == alojax.Status.NOT_OPTIMAL
        close(alojax.core.solve(posed, 1.0, adopted).coef, want[0])
