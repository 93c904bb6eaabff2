"""A sparse X gives the dense result."""

import jax
import numpy as np
import pytest
import scipy.sparse
from samples import N, close, same_path, sample, weights_and_offset

import alojax
from alojax import constraints, losses, regularizers
from alojax.core._solve import schedule

LAMBDAS = [3.0, 0.7]


def thinned(kind="real", **shape):
    X, y = sample(kind, **shape)
    return np.where(np.abs(X) > 0.7, X, 0), y


def test_formats_with_unsorted_and_duplicate_entries():
    X, y = thinned()
    rows, columns = (np.tile(index, 2)[::-1] for index in np.nonzero(X))
    halves = scipy.sparse.coo_array((X[rows, columns] / 2, (rows, columns)), X.shape)
    order = np.argsort(rows, kind="stable")
    pointers = np.searchsorted(rows[order], np.arange(N + 1))
    unsorted = scipy.sparse.csr_matrix((halves.data[order], columns[order], pointers), X.shape)
    model = losses.squared(), regularizers.l1(), LAMBDAS
    want = alojax.alo_path(X, y, *model, **weights_and_offset())
    for matrix in (halves, unsorted, scipy.sparse.csc_array(X), scipy.sparse.lil_matrix(X)):
        same_path(alojax.alo_path(matrix, y, *model, **weights_and_offset()), want)
        close(alojax.predict(want, matrix), alojax.predict(want, X))
    assert halves.nnz == unsorted.nnz == len(rows)


@pytest.mark.parametrize(
    ("function", "kind", "loss", "regularizer", "options"),
    [
        (alojax.alo_path, "label", losses.hinge(), regularizers.ridge(), {"p": 70}),
        (alojax.loo_path, "label", losses.logistic(), regularizers.l1(), {"groups": np.arange(N) % 5}),
        pytest.param(alojax.alo_path, "real", losses.squared(), regularizers.fused_lasso(), {}, marks=pytest.mark.slow),
        pytest.param(
            alojax.alo_path,
            "count",
            losses.poisson(),
            regularizers.group_lasso(np.arange(9) // 3),
            {"constraint": constraints.nonnegative()},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_models(function, kind, loss, regularizer, options):
    options = options | weights_and_offset()
    X, y = thinned(kind, p=options.pop("p", 9))
    got, want = (
        function(matrix, y, loss, regularizer, LAMBDAS, **options) for matrix in (scipy.sparse.csr_array(X), X)
    )
    same_path(got, want)


def test_default_grid_and_given_coefficients():
    X, y = thinned()
    model, matrix = (losses.squared(), regularizers.l1()), scipy.sparse.csr_array(X)
    want = alojax.alo_path(X, y, *model, n_lambdas=2)
    same_path(alojax.fit_path(matrix, y, *model, n_lambdas=2), want, fields=("lambdas", "coef"))
    same_path(alojax.alo(matrix, y, *model, want.lambdas, want.coef, intercept=want.intercept), want)


@pytest.mark.slow
def test_face_too_large_to_factor_is_solved_by_iteration_and_needs_probes(monkeypatch):
    X, y = thinned(n=256, p=200)
    problem = y, losses.squared(), regularizers.l1(), [8.0]
    want = alojax.alo_path(X, *problem)
    monkeypatch.setattr(schedule, "SOLVER_LIMIT", 16)
    monkeypatch.setattr(schedule, "FACTORED_LIMIT", 16)
    with pytest.warns(alojax.StatusWarning, match="TOO_LARGE.*probes"):
        close(alojax.alo_path(scipy.sparse.csr_array(X), *problem).coef, want.coef)
    probed = alojax.alo_path(scipy.sparse.csr_array(X), *problem, probes=200, key=jax.random.key(0))
    np.testing.assert_allclose(probed.risk, want.risk, rtol=0.02)


def test_bad_entry_is_named():
    matrix = scipy.sparse.coo_array(([np.nan], ([4], [2])), (N, 5))
    with pytest.raises(ValueError, match=r"X must be finite.*row 4, column 2"):
        alojax.fit_path(matrix, np.ones(N), losses.squared(), regularizers.l1(), LAMBDAS)
