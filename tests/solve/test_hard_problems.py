"""Degenerate solutions, columns in wild units, and problems that have no solution."""

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from samples import N, P, close, sample
from scipy.special import expit

import alojax
from alojax import Status, constraints, losses, regularizers

slow = pytest.mark.slow
failing = pytest.mark.filterwarnings("ignore::alojax.StatusWarning")


pytestmark = pytest.mark.usefixtures("either_route")


def test_svm_with_a_whole_class_on_the_kink():
    """The few positives lie among the negatives, so β = 0 and b₀ = −1 at every λ, also without any one row."""
    rng = np.random.default_rng(0)
    y = np.arange(400) < 20
    X = 1.0 * (rng.random((400, 12)) < np.geomspace(0.5, 0.01, 12))
    X[y, 8:] = 0  # The negatives with these columns are on the kink, yet all their multipliers are zero.
    X = (X - X.mean(0)) / X.std(0)
    path = alojax.alo_path(
        X, y, losses.hinge(), regularizers.ridge(), np.geomspace(1e6, 1e-2, 9), max_iter=100, repair=False
    )
    close(path.coef, np.zeros((9, 12)))
    close(path.predictions, -np.ones((9, 400)), 1e-5)


def in_wild_units(kind, n, p):
    """Columns from 1e-6 to 1e10, of which the largest agree in five digits."""
    X, y = sample(kind, n, p)
    X[:, 1:6] = X[:, :1] + 1e-5 * X[:, 1:6]
    return X * np.geomspace(1e10, 1e-6, p), y


def ridge_by_qr(X, lam, derivatives, beta, intercept):
    """The fit and its ALO predictions, by Newton's method from the given coefficients, with orthogonal factors."""
    Z, beta = np.column_stack([X - X.mean(0), np.ones(len(X))]), np.append(beta, intercept + X.mean(0) @ beta)
    ridge = lam * (np.arange(beta.size) < X.shape[1])
    for _ in range(4):
        slope, bend = derivatives(Z @ beta)
        R = np.linalg.qr(np.vstack([np.sqrt(bend)[:, None] * Z, np.diag(np.sqrt(ridge))]), "r")
        beta = beta - scipy.linalg.cho_solve((R, False), Z.T @ slope + ridge * beta)
    hat = (scipy.linalg.solve_triangular(R, Z.T, trans=1) ** 2).sum(0)
    return Z @ beta, Z @ beta + slope * hat / (1 - bend * hat)


@pytest.mark.parametrize(
    ("kind", "shape", "lambdas"),
    [
        ("label", (40, 80), [1e18, 1e12, 1e8, 1e4, 1.0, 1e-4]),
        pytest.param("label", (N, P), [1e18, 1e12, 1e8, 1e4], marks=slow),
        pytest.param("real", (40, 80), [1e18, 1e12, 1e8, 1e4], marks=slow),
        pytest.param("real", (40, 80), [1e18, 1e12, 1e8], marks=slow),  # No other λ calls for the solver.
    ],
)
def test_ridge_on_columns_in_wild_units(kind, shape, lambdas):
    X, y = in_wild_units(kind, *shape)
    loss, derivatives = {
        "label": (losses.logistic(), lambda u: ((1 - y) * expit(u) - y * expit(-u), expit(u) * expit(-u))),
        "real": (losses.squared(), lambda u: (u - y, 1 + 0 * u)),
    }[kind]
    path = alojax.alo_path(X, y, loss, regularizers.ridge(), lambdas, repair=False, max_iter=200)
    for k, lam in enumerate(lambdas):
        want = ridge_by_qr(X, lam, derivatives, np.asarray(path.coef[k]), float(path.intercept[k]))
        close([alojax.predict(path, X)[k], path.predictions[k]], want, 1e-4)


@slow
@pytest.mark.parametrize("shape", [(N, P), (40, 80)])
def test_svm_on_columns_in_wild_units(shape):
    X, y = sample("label", *shape)
    units = np.geomspace(1e8, 1e-4, shape[1])
    for lam in (1e10, 1e6):
        path = alojax.alo_path(X * units, y, losses.hinge(), regularizers.ridge(), [lam], repair=False)
        # In the oracle's variables the penalty's weights and the columns are at most 1.
        scales, beta, level = np.maximum(units, lam**0.5), cvxpy.Variable(shape[1]), cvxpy.Variable()
        u = (X * units / scales) @ beta + level
        penalty = cvxpy.sum_squares(cvxpy.multiply(lam**0.5 / scales, beta)) / 2
        objective = cvxpy.sum(cvxpy.pos(1 - cvxpy.multiply(2 * y - 1, u))) + penalty
        cvxpy.Problem(cvxpy.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        close(alojax.predict(path, X * units)[0], u.value, 1e-4)


def test_very_confident_predictions_under_a_penalty_are_a_solution():
    X = sample()[0]
    y = 1.0 * (X[:, 0] > 0)
    for regularizer, slope in ((regularizers.ridge(np.ones(P)), lambda b: b), (regularizers.l1(), np.sign)):
        path = alojax.fit_path(X, y, losses.logistic(), regularizer, [1e-12])
        beta, u = np.asarray(path.coef[0]), np.asarray(alojax.predict(path, X)[0])
        close((X.T @ (y * expit(-u) - (1 - y) * expit(u)) / 1e-12)[beta != 0], slope(beta[beta != 0]), 1e-5)


@failing
def test_refit_without_the_only_positive_row_has_no_solution():
    for positives, status in ((1, Status.NOT_CONVERGED), (2, Status.OK)):
        path = alojax.loo_path(sample()[0], np.arange(N) < positives, losses.logistic(), regularizers.ridge(), [0.01])
        assert path.status[0] == status


@slow
@failing
@pytest.mark.parametrize("loss", [losses.poisson(), lambda u, y: jax.nn.softplus(u) - y * u], ids=["poisson", "own"])
def test_fit_without_the_only_nonzero_response_has_no_solution(loss):
    X, y = sample()[0], 1.0 * (np.arange(N) < 1)
    fit = jax.jit(lambda weights: alojax.fit_path(X, y, loss, regularizers.ridge(), [1.0], weights=weights).status[0])
    assert [fit(1.0 * (np.arange(N) != dropped)) for dropped in (0, 1)] == [Status.NOT_CONVERGED, Status.OK]


@failing
@pytest.mark.parametrize(
    ("kind", "make", "dtype"),
    [
        ("label", regularizers.ridge, float),
        pytest.param("label", regularizers.ridge, np.float32, marks=slow),
        pytest.param("count", regularizers.l1, float, marks=slow),
        pytest.param("label", lambda w: regularizers.generalized_lasso(np.diag(w)), float, marks=slow),
        pytest.param("label", lambda w: lambda b: jnp.sum(w * b**2), float, marks=slow),
    ],
)
def test_unpenalized_columns_that_separate_some_rows(kind, make, dtype):
    X, y = sample(kind)
    loss = losses.logistic() if kind == "label" else losses.poisson()
    zeros, ones = np.flatnonzero(y == 0), np.flatnonzero(y > 0)

    def status(rows, unpenalized):
        """Of a fit in which the last column differs from the one before it in `rows` alone."""
        X[:, -1] = X[:, -2] + np.isin(np.arange(N), rows)
        weights = 1.0 * (np.arange(P) < P - unpenalized)
        return alojax.fit_path(X.astype(dtype), y, loss, make(weights), [1.0]).status[0]

    assert status(zeros[:3], 2) == Status.NOT_CONVERGED
    assert status(zeros[:3], 1) == status([*zeros[:3], ones[0]], 2) == Status.OK


@slow
@failing
def test_a_bound_gives_a_separating_column_a_solution():
    X, y = sample("label")
    X[:, -1] = np.isin(np.arange(N), np.flatnonzero(y == 0)[:3])
    model = X, y, losses.logistic(), regularizers.ridge(np.arange(P) < P - 1), [1.0]
    path = alojax.fit_path(*model, constraint=constraints.box(-15, np.inf))
    assert path.status[0] == Status.OK and path.coef[0, -1] == -15
    assert alojax.fit_path(*model, constraint=constraints.box(-np.inf, 15)).status[0] == Status.NOT_CONVERGED
