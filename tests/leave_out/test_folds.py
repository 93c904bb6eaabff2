"""Folds that overlap: buffers and the splits of a splitter, against refits by scikit-learn and dense Newton steps."""

import datetime

import hypothesis
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import strategies
from samples import N, P, close, same_path, sample, weights_and_offset
from scipy.special import expit
from sklearn.linear_model import Lasso, LogisticRegression, QuantileRegressor, Ridge
from sklearn.model_selection import KFold, LeaveOneOut, RepeatedKFold, ShuffleSplit, TimeSeriesSplit

import alojax
from alojax import buffered, constraints, losses, regularizers

slow = pytest.mark.slow
X, Y = sample()
LAMBDAS = [8.0, 2.0]
RIDGE, LASSO = (losses.squared(), regularizers.ridge()), (losses.squared(), regularizers.l1())
SPLITTERS = {
    "series": TimeSeriesSplit(3, gap=2),
    "repeated": RepeatedKFold(n_splits=4, n_repeats=2, random_state=0),
    "shuffled": ShuffleSplit(5, test_size=0.2, train_size=0.7, random_state=0),
}


def within(positions, radius):
    points = np.reshape(positions, (len(positions), -1))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    return [(np.flatnonzero(row > radius), np.array([i])) for i, row in enumerate(distances)]


def brute_force(predict, splits, y, weights=None):
    """Each row's mean prediction, or the full fit's, and the mean squared error over all (fold, test row) pairs."""
    rows, found = map(np.concatenate, zip(*((test, predict(train, test)) for train, test in splits), strict=True))
    everything, weights = np.arange(len(y)), np.ones(len(y)) if weights is None else weights
    means = [found[rows == i].mean(0) if i in rows else predict(everything, everything)[i] for i in everything]
    return np.array(means), np.average(((found - y[rows]) ** 2).reshape(rows.size, -1).sum(1), weights=weights[rows])


def ridge(lam, y=Y, weights=None, offset=0.0):
    def predict(train, test):
        fit = Ridge(lam).fit(X[train], (y - offset)[train], None if weights is None else weights[train])
        return fit.predict(X[test]) + (offset + 0 * y)[test]

    return predict


def lasso(lam):
    return lambda train, test: (
        Lasso(lam / len(train), tol=1e-13, max_iter=10**5).fit(X[train], Y[train]).predict(X[test])
    )


@hypothesis.given(
    seed=strategies.integers(0, 10**6), dimensions=strategies.integers(1, 3), radius=strategies.integers(0, 3)
)
def test_a_buffer_holds_the_rows_within_the_radius(seed, dimensions, radius):
    positions = np.random.default_rng(seed).integers(0, 12, (30, dimensions))
    want = within(positions, radius)
    for value in (buffered(positions + 2**55, radius), buffered(1e3 + positions / 10, radius / 10)):
        folds = value.folds(30)
        leaving = folds.leaving(folds.case_folds)
        for row, ((train, _), (wanted, _)) in enumerate(zip(value, want, strict=True)):
            assert train.tolist() == wanted.tolist() == np.flatnonzero(~leaving[row]).tolist()


def test_dates_take_a_duration():
    days, want = pd.date_range("2020-01-01", periods=9), [train.tolist() for train, _ in within(np.arange(9), 2)]
    given = (
        days,
        days.values.astype("M8[D]"),
        pd.Series(days.tz_localize("Asia/Tokyo")),
        list(days.date),
        days - days[0],
    )
    for positions in given:
        for radius in (np.timedelta64(48, "h"), datetime.timedelta(2), pd.Timedelta("2D")):
            assert [train.tolist() for train, _ in buffered(positions, radius)] == want


@pytest.mark.parametrize("dimensions", [1, pytest.param(2, marks=slow)])
def test_buffered_ridge_steps_equal_refits(dimensions):
    options, positions = (
        weights_and_offset(),
        np.random.default_rng(0).uniform(0, 40 / 4 ** (dimensions - 1), (N, dimensions)),
    )
    path = alojax.alo_path(X, Y + 1e3, *RIDGE, LAMBDAS, folds=buffered(positions, 1.5), **options)
    want = brute_force(ridge(2.0, Y + 1e3, **options), within(positions, 1.5), Y + 1e3, options["weights"])
    close(path.predictions[1] - 1e3, want[0] - 1e3)
    close(path.risk[1], want[1])
    assert path.exact.all()


@pytest.mark.parametrize("name", ["buffer", *SPLITTERS])
def test_exact_lasso_equals_refits(name):
    splits = within(np.arange(N), 3) if name == "buffer" else list(SPLITTERS[name].split(X))
    path = alojax.loo_path(X, Y, *LASSO, LAMBDAS, folds=buffered(np.arange(N), 3) if name == "buffer" else iter(splits))
    for k, lam in enumerate(LAMBDAS):
        for got, want in zip((path.predictions[k], path.risk[k]), brute_force(lasso(lam), splits, Y), strict=True):
            close(got, want)
    close(path.leverage, alojax.alo_path(X, Y, *LASSO, LAMBDAS).leverage)
    if name != "buffer":  # These folds are too large for a step.
        masks = [[np.isin(np.arange(N), rows) for rows in split] for split in splits]
        same_path(alojax.alo_path(X, Y, *LASSO, LAMBDAS, folds=masks), path)


def test_partitions_are_groups():
    labels = np.arange(N) // 12
    same_path(
        *(alojax.loo_path(X, Y, *LASSO, LAMBDAS, **way) for way in ({"folds": KFold(4).split(X)}, {"groups": labels}))
    )
    for folds in (LeaveOneOut().split(X), buffered(np.arange(N), 0.5)):
        same_path(alojax.alo_path(X, Y, *LASSO, LAMBDAS, folds=folds), alojax.alo_path(X, Y, *LASSO, LAMBDAS))


@slow
def test_one_large_fold_among_small_ones_is_refitted_at_every_lambda():
    splits = [(np.arange(16, N), np.arange(16)), *within(np.arange(N), 1)[16:]]
    path = alojax.alo_path(X, Y, *LASSO, LAMBDAS, folds=splits)
    assert path.exact[:, :16].all()
    for k, lam in enumerate(LAMBDAS):
        close(path.predictions[k, :16], lasso(lam)(*splits[0]))


@slow
@pytest.mark.parametrize("variant", ["patches", "sparse", "constraint"])
def test_the_formula_is_a_newton_step_without_the_buffer(variant):
    (_, y), splits = sample("label"), within(np.arange(N), 2)
    options = {"constraint": constraints.box(-9, 9)} if variant == "constraint" else {}
    given = scipy.sparse.csr_array(X) if variant == "sparse" else X
    path = alojax.alo_path(
        given, y, losses.logistic(), regularizers.ridge(), [2.0], folds=splits, repair=False, **options
    )
    Z, u = (
        np.c_[X, np.ones(N)],
        LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-13).fit(X, y).decision_function(X),
    )
    for train, (row,) in splits:
        out, bend = np.setdiff1d(np.arange(N), train), (expit(u) * expit(-u))[train]
        hessian = Z[train].T * bend @ Z[train] + np.diag([2.0] * P + [0])
        close(path.predictions[0, row], u[row] + Z[row] @ np.linalg.solve(hessian, Z[out].T @ (expit(u) - y)[out]))


@slow
def test_kinks_several_outputs_and_a_metric_that_closes_over_the_rows():
    splits, Ys = list(SPLITTERS["repeated"].split(X)), np.c_[Y, X[:, 0] * Y]
    path = alojax.loo_path(X, Ys, *RIDGE, [2.0], folds=splits, metric=lambda u, _: (u - Ys) ** 2)
    for got, want in zip((path.predictions[0], path.risk[0]), brute_force(ridge(2.0, Ys), splits, Ys), strict=True):
        close(got, want)

    def median(train, test):
        return QuantileRegressor(alpha=1.3 / len(train)).fit(X[train], Y[train]).predict(X[test])

    splits = within(np.arange(N), 2)
    path = alojax.loo_path(X, Y, losses.quantile(), regularizers.l1(), [1.3], folds=splits)
    close(path.predictions[0], brute_force(median, splits, Y)[0], 1e-6)


@slow
@pytest.mark.parametrize("name", ["buffer", "shuffled"])
def test_under_jit_with_a_gradient(name):
    splits = within(np.arange(N), 2) if name == "buffer" else list(SPLITTERS[name].split(X))
    risk = jax.jit(jax.value_and_grad(lambda lam: alojax.alo_path(X, Y, *RIDGE, [lam], folds=splits).risk[0]))
    low, middle, high = (brute_force(ridge(lam), splits, Y)[1] for lam in (2 - 1e-4, 2, 2 + 1e-4))
    close(risk(2.0), (middle, (high - low) / 2e-4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"folds": 5}, "KFold"),
        (lambda: {"folds": KFold(3)}, "pass its split"),
        (lambda: {"folds": np.arange(N) % 3}, "use groups="),
        (lambda: {"folds": iter([])}, "only once"),
        (lambda: {"folds": [([0, 1, 2], [2])]}, "tests row 2"),
        (lambda: {"folds": [([0, 1, 1], [2])]}, "row 1 more than once"),
        (lambda: {"folds": [([0, 1], [N])]}, "must index"),
        (lambda: {"folds": [([True, False], [3])]}, "mask of 48 rows"),
        (lambda: {"folds": [([], [3])]}, "no row with weight to fit"),
        (lambda: {"folds": buffered(np.arange(N), 1), "groups": np.arange(N)}, "one of them"),
        (lambda: {"folds": buffered(np.arange(N), N)}, "radius is so large"),
        (lambda: {"folds": buffered(np.arange(5), 1)}, "5 positions"),
        (lambda: {"folds": buffered([0, np.nan], 1)}, "positions must not hold NaN"),
        (lambda: {"folds": buffered([0, 1], -1)}, "radius must not be negative"),
        (lambda: {"folds": buffered(np.arange(3).astype("M8[D]"), 1)}, "radius must be a duration"),
        (lambda: {"folds": buffered(np.arange(3).astype("M8[D]"), np.timedelta64(1, "M"))}, "no fixed length"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        alojax.alo_path(X, Y, *LASSO, LAMBDAS, **options())
