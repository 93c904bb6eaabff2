"""Left-out models against refits and the path, and their intervals against MAPIE."""

import itertools
import pickle
import tracemalloc

import hypothesis
import jax
import numpy as np
import oracles
import pandas as pd
import pytest
import scipy.sparse
from catalogue import CONSTRAINTS, LOSSES, REGULARIZERS
from hypothesis import strategies
from mapie.regression import CrossConformalRegressor
from samples import N, P, close, messy, sample, weights_and_offset
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.model_selection import LeaveOneGroupOut

import alojax
from alojax import left_out_models, losses, predict_interval, regularizers
from alojax._input.sparse import Sparse
from alojax._results.models import Table
from alojax.sklearn import ALORegressor

SQUARED, L1, RIDGE, slow = losses.squared(), regularizers.l1(), regularizers.ridge(), pytest.mark.slow


@pytest.mark.parametrize(
    ("loss", "penalty", "constraint", "size"),
    [
        ("logistic", "group_lasso", None, 1),
        ("squared", "ridge", "box", 1),
        pytest.param("hinge", "ridge", None, 1, marks=slow),
        pytest.param("poisson", "fused_lasso", None, 4, marks=slow),
    ],
)
def test_models_are_the_steps_or_the_refits(loss, penalty, constraint, size):
    loss, penalty, constraint = LOSSES[loss], REGULARIZERS[penalty], CONSTRAINTS.get(constraint)
    (X, y), rows, groups = sample(loss.kind), weights_and_offset(), np.arange(N) // size
    options = rows | {"constraint": constraint and constraint.operator, "groups": groups if size > 1 else None}
    steps = left_out_models(X, y, loss.loss, penalty.operator, 2.0, repair=False, **options)
    want = oracles.alo(X, y, loss, penalty, 2.0, constraint, groups=groups, **rows)[2]
    close(np.sum(steps.coef * X, axis=1) + steps.intercept + rows["offset"], want, 2e-4)
    close(steps.predictions, want, 2e-4)
    refits = left_out_models(X, y, loss.loss, penalty.operator, 2.0, exact=True, **options)
    assert refits.exact.all() and not steps.exact.any()
    for i in (0, 17):
        weights = rows["weights"] * (groups != groups[i])
        coef, level, _ = oracles.fit(X, y, loss, penalty, 2.0, constraint, weights=weights, offset=rows["offset"])
        close(np.append(refits.coef[i], refits.intercept[i]), np.append(coef, level), 5e-5)


def test_models_without_intervals_have_the_repairs_of_the_path():
    (X, y), weights = messy(), weights_and_offset()["weights"]
    models = left_out_models(X, y, SQUARED, L1, 1.0, weights=weights)
    path = alojax.alo_path(X, y, SQUARED, L1, [1.0], weights=weights)
    assert models.exact[0] and (models.exact == path.exact[0]).all() and f"of {N} rows exact" in repr(models)
    assert not models.exact.all()
    close(models.predictions, path.predictions[0])


@pytest.mark.parametrize(("n", "p", "refitted"), [(N, 30, True), (N, 80, True), (1000, P, False)])
def test_default_intervals_are_near_exact_ones(n, p, refitted):
    (X, y), new = sample(n=n, p=p), sample(n=50, p=p, seed=1)[0]
    for lam, penalty in itertools.product((2.0, 10.0), (L1, regularizers.elastic_net(0.8))):
        default, exact = (left_out_models(X, y, SQUARED, penalty, lam, exact=flag) for flag in (False, True))
        got, want = (np.array(predict_interval(models, new)) for models in (default, exact))
        assert np.all(abs(got - want) < 0.01 * (want[1] - want[0])) and default.exact.all() == refitted


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=slow)])
def test_a_row_without_weight_has_the_full_fit_also_in_a_group(traced):
    (X, y), weights, groups = sample(), 1.0 * (np.arange(N) % 7 > 0), np.arange(N) // 4
    full, dropped = Ridge(2.0).fit(X, y, weights), weights == 0

    def run(weights):
        problem, options = (X, y, SQUARED, RIDGE), {"weights": weights, "groups": groups}
        paths = [function(*problem, [2.0], **options) for function in (alojax.alo_path, alojax.loo_path)]
        return left_out_models(*problem, 2.0, **options), *(path.predictions[0] for path in paths)

    models, *others = (jax.jit(run) if traced else run)(weights)
    want = [Ridge(2.0).fit(X, y, weights * (groups != group)).predict(X)[row] for row, group in enumerate(groups)]
    for predictions in (models.predictions, *others):
        close(predictions, np.where(dropped, full.predict(X), want))
    close(models.coef[dropped], np.tile(full.coef_, (dropped.sum(), 1)))


def mapie(estimator, X, y, new, groups):
    peer = CrossConformalRegressor(estimator, 0.9, method="plus", cv=LeaveOneGroupOut())
    return peer.fit_conformalize(X, y, groups=groups).predict_interval(new)[1][..., 0].T


def test_intervals_equal_mapie_on_the_diabetes_data():
    X, y = load_diabetes(return_X_y=True)
    X, y, new, rows = X[:300], y[:300], X[300:], np.arange(300)
    close(predict_interval(left_out_models(X, y, SQUARED, RIDGE, 0.1), new), mapie(Ridge(0.1), X, y, new, rows))
    lam = ALORegressor().fit(X, y).lambda_
    want = mapie(Lasso(lam / 299, tol=1e-13, max_iter=10**5), X, y, new, rows)
    close(predict_interval(left_out_models(X, y, SQUARED, L1, lam, exact=True), new), want)
    steps = np.array(predict_interval(left_out_models(X, y, SQUARED, L1, lam), new))
    assert np.all(np.abs(steps - want) < 0.01 * (want[1] - want[0]))
    folds = left_out_models(X, y, SQUARED, L1, lam, groups=rows % 10, exact=True)
    close(predict_interval(folds, new), mapie(Lasso(lam / 270, tol=1e-13, max_iter=10**5), X, y, new, rows % 10))


@hypothesis.given(seed=strategies.integers(0, 10**6), level=strategies.floats(0.05, 0.999))
def test_intervals_follow_the_formula_on_the_scale_of_y(seed, level):
    (X, y), offset, weights = sample("count", seed=seed), weights_and_offset()["offset"], 2.0 * (np.arange(N) > 3)
    models = left_out_models(X, y, losses.poisson(), RIDGE, 3.0, offset=offset, weights=weights, repair=False)
    means = np.exp(X[:5] @ models.coef.T + models.intercept + offset[:5, None])[:, 4:]
    residuals, k = np.abs(y - np.exp(models.predictions))[4:], int(np.ceil(level * (N - 3) - 1e-12))
    lower, upper = predict_interval(models, X[:5], level, offset=offset[:5])
    if k > N - 4:
        assert (lower == -np.inf).all() and (upper == np.inf).all()
    else:
        close([lower, upper], [np.sort(means - residuals)[:, -k], np.sort(means + residuals)[:, k - 1]])


@pytest.mark.parametrize("penalty", [L1, RIDGE])
def test_a_sparse_problem_holds_few_numbers_and_equals_the_dense_one(penalty):
    X = scipy.sparse.random_array((60, 3000), density=0.02, rng=0, format="csr")
    y = X[:, :100].sum(1) + np.sin(np.arange(60))
    models, dense = (left_out_models(x, y, SQUARED, penalty, 25.0, standardize=True) for x in (X, X.toarray()))
    assert sum(leaf.size for leaf in jax.tree.leaves(models)) < 60 * 3000 / 8
    close(predict_interval(models, X[:5]), predict_interval(dense, X[:5].toarray()))
    if penalty is RIDGE:  # The lasso's coefficients are not unique here.
        close(models.coef, dense.coef)


def words_and_amounts(size, count):
    """A wide sparse table, whose last columns are amounts near `size`. Its first two rows are nearly the same."""
    rng = np.random.default_rng(0)
    words = rng.random((N + 5, 300)) * (rng.random((N + 5, 300)) < 0.05)
    words[1] = words[0] * (1 + 1e-5 * rng.random(300))
    amounts = size * rng.lognormal(size=(N + 5, count)) * np.logspace(0, -1, count)
    return np.hstack([words, amounts]), words[:N] @ rng.standard_normal(300) + 0.1 * rng.standard_normal(N)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-5), (np.float32, 1e-4)])
@pytest.mark.parametrize(("size", "count"), [(1, 1), (1e2, 1), (1e4, 1), (1e7, 1), (1e7, 3)])
def test_a_sparse_ridge_with_huge_columns_equals_refits(size, count, dtype, tolerance):
    table, y = words_and_amounts(size, count)
    table = table.astype(dtype).astype(float)
    X, sparse = table[:N], scipy.sparse.csr_array(table.astype(dtype))
    models = left_out_models(sparse[:N], y, SQUARED, RIDGE, 0.5)
    refits = [Ridge(0.5, solver="svd").fit(np.delete(X, i, 0), np.delete(y, i)) for i in range(N)]
    means = np.array([fit.predict(table) for fit in refits])
    close(models.predictions, means.diagonal(), tolerance)
    close(alojax.alo_path(sparse[:N], y, SQUARED, RIDGE, [0.5]).predictions[0], means.diagonal(), tolerance)
    close(models.coef * np.abs(X).max(0), np.array([fit.coef_ for fit in refits]) * np.abs(X).max(0), tolerance)
    upper = np.sort(means[:, N:] + np.abs(y - means.diagonal())[:, None], axis=0)[int(np.ceil(0.9 * (N + 1))) - 1]
    close(predict_interval(models, sparse[N:])[1], upper, tolerance)
    assert models._table.values.size < X.size / 2


def test_a_large_sparse_table_is_never_written_out():
    X = scipy.sparse.random_array((400, 20_000), density=5e-4, rng=0, format="csr")
    y, folds, coef = np.sin(np.arange(400)), np.arange(400) % 4, np.random.default_rng(0).random((4, 20_000))
    left_out_models(X, y, SQUARED, RIDGE, 1.0)
    tracemalloc.start()
    predict_interval(left_out_models(X, y, SQUARED, RIDGE, 1.0), scipy.sparse.vstack([X] * 5))
    of_groups = Table(coef, None, np.zeros(4), np.zeros(20_000)).own_products(Sparse.from_scipy(X, float), folds)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 400 * 20_000 / 2
    close(of_groups, (X @ coef.T)[np.arange(400), folds])


def test_far_columns_and_responses_keep_their_digits_in_float32():
    X, y = sample()
    want = predict_interval(left_out_models(X, y, SQUARED, RIDGE, 1.0), X)
    with jax.enable_x64(False):
        models = left_out_models(X + 1.7e9, y + 100, SQUARED, RIDGE, 1.0)
        got = predict_interval(pickle.loads(pickle.dumps(models)), X + 1.7e9)
    assert got[0].dtype == np.float32
    close(np.array(got) - 100, want, 1e-4)


def test_each_output_has_its_own_interval():
    X, y = sample()
    Y = np.column_stack([y, X[:, 5] - y])
    both, one = (left_out_models(X, y, SQUARED, L1, 3.0, exact=True) for y in (Y, Y[:, 1]))
    assert both.coef.shape == (N, P, 2)
    close(np.array(predict_interval(both, X))[..., 1], predict_interval(one, X))


@slow
def test_jit_gives_the_same_models_and_intervals():
    X, y = messy()

    def run(X, y, lam):
        models = left_out_models(X, y, SQUARED, L1, lam, standardize=True)
        return models, predict_interval(models, X[:5])

    (got, ends), (want, wanted) = jax.jit(run)(X, y, 1.0), run(X, y, 1.0)
    assert got.exact[0] and (got.exact == want.exact).all()
    close(np.column_stack([got.coef, got.intercept]), np.column_stack([want.coef, want.intercept]))
    close(ends, wanted)
    close(jax.jit(predict_interval)(want, X[:5]), wanted)


@pytest.mark.parametrize(
    ("kind", "options", "new", "message"),
    [
        ("label", {}, {}, "they predict classes"),
        ("real", {"weights": np.arange(N)}, {}, "weights are unequal"),
        ("real", {"offset": np.ones(N)}, {}, "offset is needed"),
        ("real", {}, {"level": 90}, "level must lie strictly between 0 and 1"),
        ("real", {}, {"X": np.ones((2, 3))}, "X has rows of shape"),
    ],
)
def test_intervals_refuse(kind, options, new, message):
    X, y = sample(kind)
    models = left_out_models(X, y, losses.logistic() if kind == "label" else SQUARED, RIDGE, 1.0, **options)
    with pytest.raises(ValueError, match=message):
        predict_interval(models, **{"X": X} | new)


@slow
def test_a_refit_without_a_solution_shows_in_the_status():
    X, y = sample()[0], np.arange(N) == 0
    with pytest.warns(alojax.StatusWarning, match="NOT_CONVERGED"):
        models = left_out_models(X, 3.0 * y, losses.poisson(), RIDGE, 1.0, exact=True)
    with pytest.raises(ValueError, match="NOT_CONVERGED"):
        predict_interval(models, X)


def test_estimator_gives_intervals_from_its_own_copy():
    X, y = sample()
    model, want = ALORegressor(lambdas=[0.0]).fit(X, y), mapie(LinearRegression(), X, y, X[:4], np.arange(N))
    new, X[:] = X[:4].copy(), 0
    close(model.predict_interval(new), want)
    ax = alojax.plot.intervals(*want, [want[0][0] - 1, *want[1][1:]])
    assert ax.get_title() == "75% of 4 rows covered"


def test_the_estimators_intervals_are_those_of_the_models():
    X, y = sample(p=30)
    model = ALORegressor(lambdas=[5.0]).fit(X, y)
    close(model.predict_interval(X), predict_interval(left_out_models(X, y, SQUARED, L1, 5.0, exact=True), X))


def test_columns_are_named_in_print_and_in_the_plot():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    path = alojax.alo_path(X, y, SQUARED, L1)
    assert "first: bmi, s5, bp" in repr(path)  # The order of LARS (Efron et al. 2004)
    assert [text.get_text() for text in alojax.plot.coefficients(path).get_legend().get_texts()[:2]] == ["bmi", "s5"]
    with pytest.raises(ValueError, match="columns of the fit"):
        predict_interval(left_out_models(X, y, SQUARED, RIDGE, 1.0), pd.DataFrame(X.to_numpy()))
