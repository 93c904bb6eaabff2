"""The default call refits the rows whose ALO step is undefined or far off."""

import hypothesis
import jax
import numpy as np
import oracles
import pytest
import scipy.sparse
from catalogue import LOSSES, REGULARIZERS
from hypothesis import strategies
from samples import N, P, close, messy, same_path, sample
from sklearn.linear_model import LassoLars

import alojax
from alojax import losses, regularizers

LASSO, LAMBDAS = (losses.squared(), regularizers.l1()), np.array([5.0, 1.3])
slow = pytest.mark.slow
formula_may_saturate = pytest.mark.filterwarnings("ignore:Status SATURATED")


@formula_may_saturate
@pytest.mark.parametrize(
    ("loss", "penalty", "container"),
    [
        ("squared", "l1", np.asarray),
        ("squared", "elastic_net", np.asarray),
        ("logistic", "l1", np.asarray),
        ("squared", "group_lasso", np.asarray),
        pytest.param("squared", "l1", scipy.sparse.csr_array, marks=slow),
        pytest.param("own_smooth", "separable", np.asarray, marks=slow),
        pytest.param("own_kinked", "ridge", np.asarray, marks=slow),
        pytest.param("huber", "fused_lasso", np.asarray, marks=slow),
    ],
)
def test_each_row_is_the_formula_or_a_refit(loss, penalty, container):
    loss, penalty = LOSSES[loss], REGULARIZERS[penalty]
    X, y = messy(loss.kind)
    problem = container(X), y, loss.loss, penalty.operator, LAMBDAS
    path, formula = alojax.alo_path(*problem), alojax.alo_path(*problem, repair=False)
    want = oracles.refits(X, y, loss, penalty, LAMBDAS[1], np.arange(N))
    close(path.predictions[1], np.where(path.exact[1], want, formula.predictions[1]), 2e-4)
    assert path.exact[1, :2].any() and not formula.exact.any() and not path.status.any()
    risk = np.mean(loss.loss.metric(want, y) if hasattr(loss.loss, "metric") else loss.loss(want, y))
    assert abs(path.risk[1] - risk) < abs(formula.risk[1] - risk)


@hypothesis.given(seed=strategies.integers(0, 10**6))
def test_a_level_with_one_row_costs_the_lasso_no_lambda(seed):
    X, y = messy(seed=seed)
    path = alojax.alo_path(X, y, *LASSO, LAMBDAS)
    refit = LassoLars(LAMBDAS[1] / (N - 1)).fit(X[1:], y[1:])
    assert path.leverage[1, 0] == 1 and path.exact[1, 0] and np.isfinite(path.risk).all()
    close(path.predictions[1, 0], refit.predict(X[:1])[0])


def test_the_formula_alone_is_saturated_by_that_row_and_the_printed_path_counts_the_refits():
    with pytest.warns(alojax.StatusWarning, match="SATURATED.*repair=True"):
        assert alojax.alo_path(*messy(), *LASSO, LAMBDAS, repair=False).risk[1] == np.inf
    path = alojax.alo_path(*messy(), *LASSO, LAMBDAS)
    assert f"{path.exact[1].sum()} of {N} exact" in repr(path)
    with pytest.raises(TypeError, match="repair must be True or False"):
        alojax.alo_path(*messy(), *LASSO, LAMBDAS, repair="yes")


def test_a_group_is_refitted_whole():
    (X, y), groups = messy(), np.arange(N) // 2
    path = alojax.alo_path(X, y, *LASSO, LAMBDAS, groups=groups)
    want, exact = oracles.refits(X, y, LOSSES["squared"], REGULARIZERS["l1"], LAMBDAS[1], groups), path.exact[1]
    assert exact[0] and (exact[::2] == exact[1::2]).all()
    close(path.predictions[1][exact], want[exact], 1e-5)


@formula_may_saturate
def test_given_coefficients_are_repaired_only_when_polished():
    X, y = messy()
    path = alojax.alo_path(X, y, *LASSO, LAMBDAS)
    given = X, y, *LASSO, LAMBDAS, path.coef
    same_path(alojax.alo(*given, intercept=path.intercept), path)
    assert not alojax.alo(*given, intercept=path.intercept, polish=False).exact.any()


def test_clean_data_compiles_and_refits_nothing_more(compilations):
    problem = *sample(n=300), losses.squared(), regularizers.elastic_net()
    formula = alojax.alo_path(*problem, repair=False)
    compilations.clear()
    path = alojax.alo_path(*problem)
    assert not compilations and not path.exact.any()
    np.testing.assert_array_equal(path.predictions, formula.predictions)


@pytest.mark.slow
def test_jit_and_vmap_repair_the_same_rows():
    def run(X, y):
        return alojax.alo_path(X, y, *LASSO, LAMBDAS)

    tables = [messy(), sample(), messy(seed=3)]
    paths = jax.jit(jax.vmap(run))(*map(np.stack, zip(*tables, strict=True)))
    for index, table in enumerate(tables):
        got, want = jax.tree.map(lambda leaf, index=index: leaf[index], paths), run(*table)
        same_path(got, want)
        for field in ("exact", "status", "in_doubt"):
            np.testing.assert_array_equal(getattr(got, field), getattr(want, field))


@pytest.mark.parametrize("options", [{}, pytest.param({"refine": True}, marks=slow)], ids=["repair", "refine"])
def test_gradient_follows_the_refits(options):
    X, y = messy()

    def risk(weights):
        return alojax.alo_path(X, y, losses.squared(), regularizers.l1(weights), LAMBDAS, **options).risk.sum()

    weights, direction = np.ones(P), 1e-6 * np.cos(np.arange(P))
    value, gradient = jax.value_and_grad(risk)(weights)
    close(value, risk(weights))
    close(1e6 * gradient @ direction, 1e6 * (risk(weights + direction) - risk(weights - direction)) / 2, 1e-5)


@slow
def test_gradient_under_vmap():
    def risk(lam):
        return alojax.alo_path(*messy(), *LASSO, lam[None]).risk[0]

    want = [(risk(lam + 1e-6) - risk(lam - 1e-6)) / 2e-6 for lam in LAMBDAS]
    close(jax.vmap(jax.grad(risk))(LAMBDAS), want, 1e-5)


@formula_may_saturate
@pytest.mark.slow
def test_quantile_lasso_refines_by_itself():
    problem = *sample(), losses.quantile(0.3), regularizers.l1(), np.geomspace(8, 0.3, 8)
    path, exact = alojax.alo_path(*problem), alojax.loo_path(*problem)
    best = alojax.select(path)
    assert path.exact[best].all() and exact.risk[best] <= 1.01 * exact.risk.min() and "choice" not in repr(path)


@pytest.mark.parametrize("repair", [True, False])
def test_refining_is_not_talked_out_of_the_best_lambda_by_one_inflated_row(repair):
    X, y = sample(n=300)
    X[:, -1], y[0] = 17.0 * (np.arange(300) == 0), y[0] + 3
    problem = X, y, losses.squared(), regularizers.elastic_net(0.9), np.geomspace(300, 0.5, 12)
    formula, exact = alojax.alo_path(*problem, repair=False), alojax.loo_path(*problem)
    assert exact.risk[alojax.select(formula)] > 1.05 * exact.risk.min() and "choice is in doubt" in repr(formula)
    path = alojax.alo_path(*problem, refine=True, repair=repair)
    best = alojax.select(path)
    assert path.exact[best].all() and exact.risk[best] <= 1.005 * exact.risk.min() and "choice" not in repr(path)


def test_a_refit_without_a_solution_says_so():
    X, _ = sample()
    with pytest.warns(alojax.StatusWarning, match="NOT_CONVERGED"):
        path = alojax.loo_path(X, np.arange(N) == 3, losses.logistic(), regularizers.l1(), LAMBDAS)
    assert (path.status == alojax.Status.NOT_CONVERGED).all() and (path.risk == np.inf).all()


def test_a_refit_in_which_an_unpenalized_column_separates_says_so():
    """Rows 0 to 2 have the last column, and only row 0 among them is negative."""
    X, y = sample("label")
    X[:, -1], y[:3] = np.arange(N) < 3, [0, 1, 1]
    problem = X, y, losses.logistic(), regularizers.l1(np.arange(P) < P - 1), LAMBDAS
    assert not alojax.fit_path(*problem).status.any()
    with pytest.warns(alojax.StatusWarning, match="NOT_CONVERGED"):
        assert (alojax.loo_path(*problem).risk == np.inf).all()
