"""Each output gets its own look: at its convergence, and at whether it has a solution."""

import jax
import numpy as np
import pytest
from samples import N, P, close, sample
from sklearn.linear_model import Lasso, PoissonRegressor

import alojax
from alojax import losses, metrics, regularizers

LAMBDAS, L1, RIDGE, slow = [6.0, 1.5], regularizers.l1(), regularizers.ridge(), pytest.mark.slow
X = sample()[0]


def columns(kind="real"):
    """Three outputs, of which the last depends on X."""
    return np.column_stack([sample(kind, seed=seed)[1] for seed in (2, 1, 0)])


def lasso(X, y, lam):
    return Lasso(lam / len(y), tol=1e-13, max_iter=10**5).fit(X, y)


@pytest.mark.parametrize("scale", [1e9, 1e12, 1e15])
def test_a_small_output_is_fitted_and_refitted_beside_a_huge_one(scale):
    Y = columns() * [scale, 1, 1]
    path, y = alojax.loo_path(X, Y, losses.squared(), L1, LAMBDAS), Y[:, 2]
    close(path.coef[..., 2], [lasso(X, y, lam).coef_ for lam in LAMBDAS], 1e-6)
    refits = [lasso(np.delete(X, i, 0), np.delete(y, i), LAMBDAS[1]).predict(X[[i]])[0] for i in range(N)]
    close(path.predictions[1, :, 2], refits, 1e-6)


@slow
@pytest.mark.parametrize(("dtype", "scale", "tolerance"), [(np.float64, 1e12, 1e-6), (np.float32, 1e4, 1e-5)])
def test_the_general_solver_sees_a_small_output(dtype, scale, tolerance):
    Y = columns() * [scale, 1, 1]
    path = jax.jit(lambda X, Y: alojax.fit_path(X, Y, losses.squared(), L1, LAMBDAS))(X.astype(dtype), Y.astype(dtype))
    assert not path.status.any()
    close(path.coef[..., 2], [lasso(X, Y[:, 2], lam).coef_ for lam in LAMBDAS], tolerance)


def test_a_constant_output_has_no_scale_to_be_held_to():
    Y = columns("count")
    Y[:, 0] = 1
    path = alojax.fit_path(X, Y, losses.poisson(), RIDGE, LAMBDAS)
    close(path.coef[..., 0], np.zeros((2, P)))
    close(path.coef[1, :, 2], PoissonRegressor(alpha=1.5 / N, tol=1e-12).fit(X, Y[:, 2]).coef_, 1e-6)


def without_solution(kind, value, weighted):
    """Column 1 holds only `value` in the rows that have weight."""
    Y = np.eye(3)[np.arange(N) % 3] if kind == "class" else columns(kind)
    weights = (Y[:, 1] == value) * 1.0 if weighted else None
    if not weighted:
        Y[:, 0] += Y[:, 1] * (kind == "class")
        Y[:, 1] = value
    return Y, weights


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("loss", "kind", "value"),
    [
        (losses.poisson(), "count", 0),
        (losses.tweedie(), "count", 0),
        (losses.logistic(), "label", 0),
        (losses.logistic(), "label", 1),
        (losses.squared_hinge(), "label", 1),
        (losses.multinomial(), "class", 0),
    ],
)
def test_an_output_without_a_solution_is_named(loss, kind, value, weighted):
    Y, weights = without_solution(kind, value, weighted)
    with pytest.raises(ValueError, match="y's column 1 "):
        alojax.alo_path(X, Y, loss, RIDGE, LAMBDAS, weights=weights)


@slow
def test_a_traced_output_without_a_solution_is_invalid():
    @jax.jit
    def status(Y, weights):
        return alojax.fit_path(X, Y, losses.logistic(), RIDGE, [1.0], weights=weights).status[0]

    assert status(columns("label"), np.ones(N)) == alojax.Status.OK
    assert status(*without_solution("label", 0, True)) == alojax.Status.INVALID_INPUT
    assert status(without_solution("label", 1, False)[0], np.ones(N)) == alojax.Status.INVALID_INPUT


def test_without_an_intercept_a_silent_output_has_a_solution():
    Y = without_solution("count", 0, False)[0]
    coef = alojax.fit_path(X, Y, losses.poisson(), RIDGE, LAMBDAS, fit_intercept=False).coef[1, :, 1]
    close(X.T @ np.exp(X @ coef), -LAMBDAS[1] * coef)


@slow
def test_a_label_that_occurs_once_has_no_refit():
    Y = columns("label")
    Y[:, 1] = np.arange(N) == 5
    with pytest.warns(alojax.StatusWarning, match="NOT_CONVERGED"):
        path = alojax.loo_path(X, Y, losses.logistic(), RIDGE, [1.0], max_iter=100)
    assert path.risk[0] == np.inf


@pytest.mark.parametrize("y", [[0, 1, 2], [1, 1, 0], [2.0, 1.0, 0.0]])
def test_zero_one_reads_a_square_as_the_scores_of_classes(y):
    scores, y = np.eye(3) * 3 - 1, np.array(y)
    close(metrics.zero_one(scores, y), np.arange(3) != y)
    close(jax.jit(metrics.zero_one)(scores, y.astype(int)), np.arange(3) != y)


@pytest.mark.parametrize("y", [[0.0, 1.0, 1.0], [False, True, True], [-1, 1, 1]])
def test_zero_one_reads_a_square_as_a_path_for_two_classes(y):
    u = np.eye(3) * 3 - 1
    close(metrics.zero_one(u, np.array(y)), (u > 0) != (np.array(y) > 0))
