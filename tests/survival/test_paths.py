"""Cox paths on the host, against statsmodels, optimality conditions and brute-force refits."""

import jax
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from samples import N, P, close, same_path, weights_and_offset
from studies import at_risk, likelihood, refitted, ridge_fit, study

import alojax
from alojax import Status, constraints, losses, regularizers

COX, L1, RIDGE = losses.cox(), regularizers.l1(), regularizers.ridge()
LAMBDAS = [6.0, 2.0]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_unpenalized_fit_is_that_of_statsmodels(ties):
    X, y = study(n=120, strata=3, late=True)
    offset = weights_and_offset(120)["offset"]
    # There a row is at risk at its time of entry too.
    model = sm.PHReg(y.time, X, y.event, entry=y.start + 0.5, strata=y.strata, offset=offset, ties=ties)
    path = alojax.fit_path(X, y, losses.cox(ties), RIDGE, [0.0], offset=offset)
    close(path.coef[0], model.fit().params, 1e-6)
    close(alojax.predict(path, X).mean(), 0)


@pytest.mark.parametrize("p", [P, 150])
@pytest.mark.parametrize("ratio", [1.0, 0.1, 0.0])
def test_fits_meet_the_optimality_conditions(p, ratio, log):
    X, y = study(p=p, strata=2)
    path = alojax.fit_path(X, y, COX, regularizers.elastic_net(ratio), LAMBDAS)
    assert log.routes == {"working set"}
    for lam, coef in zip(LAMBDAS, np.asarray(path.coef), strict=True):
        pull = -X.T @ likelihood(X @ coef, y)[1] / lam - (1 - ratio) * coef
        close(pull, np.where(coef == 0, pull.clip(-ratio, ratio), ratio * np.sign(coef)))


@pytest.mark.parametrize("size", [1, 3])
def test_refits_are_those_of_brute_force(size):
    X, y = study(n=24, p=3, strata=2, late=True)
    rows, groups = weights_and_offset(24), np.arange(24) // size
    want = refitted(X, y, lambda weights: ridge_fit(X, y, 2, weights, rows["offset"]), *rows.values(), groups)
    rows["groups"] = groups if size > 1 else None
    models = alojax.left_out_models(X, y, COX, RIDGE, 2.0, exact=True, **rows)
    close(models.predictions, want)
    if size == 1:
        path = alojax.loo_path(X, y, COX, RIDGE, [2.0], **rows)
        close(path.predictions[0], want)
        close(path.risk[0], likelihood(want, y, rows["weights"])[0] / rows["weights"].sum())


@pytest.mark.parametrize("penalty", [L1, RIDGE])
def test_alo_is_the_poisson_step_with_an_intercept_for_each_stratum(penalty):
    X, y = study(n=60, strata=3)
    path = alojax.alo_path(X, y, COX, penalty, LAMBDAS, repair=False)
    coef, u, members = np.asarray(path.coef[1]), np.asarray(alojax.predict(path, X))[1], np.eye(3)[y.strata]
    slopes, active = likelihood(u, y)[1], X[:, coef != 0]
    Z, h, count = np.hstack([active, members]), slopes + y.event, active.shape[1]
    solved = np.linalg.solve(Z.T * h @ Z + np.diag([2.0 * (penalty is RIDGE)] * count + [0] * 3), Z.T)
    steps = solved[:count] * slopes / (1 - h * np.einsum("ij,ji->i", Z, solved))
    centred = active - members @ np.linalg.lstsq(members, active)[0]
    # The intercepts count a little less than in full.
    np.testing.assert_allclose(path.predictions[1] - u, np.einsum("ij,ji->i", centred, steps), rtol=0.02, atol=1e-9)
    exact = alojax.loo_path(X, y, COX, penalty, LAMBDAS).predictions[1]
    assert np.abs(path.predictions[1] - exact).mean() < 0.4 * np.abs(u - exact).mean()


@pytest.mark.parametrize("constraint", [None, constraints.box(-0.4, 0.5)])
def test_sparse_columns_in_any_units_give_the_same(constraint):
    X, y = study(strata=3)
    X, scales = X * (X > 1), np.geomspace(1e-4, 1e4, P)
    X[:, 2] += 1e4
    problem = {"y": y, "loss": COX, "regularizer": L1, "constraint": constraint, "standardize": True}
    moved = scipy.sparse.csr_array(X * scales)
    for function in (alojax.alo_path, alojax.loo_path):
        want, got = (function(table, lambdas=LAMBDAS, **problem) for table in (X, moved))
        same_path(got, want, fields=("intercept", "predictions", "leverage", "risk"))
        close(got.coef * scales, want.coef)
    close(alojax.left_out_models(moved, lam=2.0, exact=True, **problem).predictions, want.predictions[1])
    stepped = alojax.alo_path(X, lambdas=LAMBDAS, repair=False, **problem).predictions[1]
    close(alojax.left_out_models(moved, lam=2.0, repair=False, **problem).predictions, stepped)


def test_folds_score_the_rows_that_they_predict():
    X, y = study()
    rows, ones = np.arange(N), np.ones(N)
    tests = [rows < 32, rows < 20]
    path = alojax.loo_path(X, y, COX, RIDGE, [2.0], folds=[(~test, test) for test in tests])
    losses = [likelihood((X - X.mean(0)) @ ridge_fit(X, y, 2, ones * ~test), y, ones * test)[0] for test in tests]
    close(path.risk[0], sum(losses) / 52)


def test_the_default_grid_begins_at_the_null_model_and_holds_the_best_lambda():
    X, y = study(p=30)
    path = alojax.alo_path(X, y, COX, L1, n_lambdas=20)
    close(path.lambdas[0], np.abs(X.T @ likelihood(np.zeros(N), y)[1]).max())
    exact = alojax.loo_path(X, y, COX, L1, path.lambdas[:8]).risk
    assert 0 < exact.argmin() < 7 and N * (exact[alojax.select(path)] - exact.min()) < 1


def test_groups_of_one_column_give_the_lasso_from_the_null_model_on():
    X, y = study(strata=2)
    want, got = (
        alojax.alo_path(X, y, COX, penalty, [99.0, *LAMBDAS], repair=False)
        for penalty in (L1, regularizers.group_lasso(np.arange(P)))
    )
    same_path(got, want)


def test_an_outlying_row_is_repaired_at_the_chosen_lambda():
    X, y = study(n=100)
    X[y.time.argmax(), 0] = 12
    path = alojax.alo_path(X, y, COX, RIDGE, LAMBDAS)
    index, row = alojax.select(path), y.time.argmax()
    assert path.exact[index, row] and not path.exact[index].all()
    close(path.predictions[index, row], alojax.loo_path(X, y, COX, RIDGE, LAMBDAS).predictions[index, row])


def test_a_level_of_each_stratum_changes_nothing_however_large():
    X, y = study(strata=3, late=True)
    offset = np.array([-500.0, 0, 500])[y.strata]
    want, got = (alojax.alo_path(X, y, COX, L1, LAMBDAS, offset=shift) for shift in (None, offset))
    same_path(got, want, 1e-6, ("coef", "risk"))
    curves = [
        alojax.predict_survival(path, X, [1, 3], strata=np.array(y.labels)[y.strata], offset=shift)
        for path, shift in ((got, offset), (want, None))
    ]
    close(*curves, 1e-6)


def test_curves_are_breslows():
    X, y = study(strata=2, late=True)
    rows, times = weights_and_offset(), np.array([3, 0, 1, 2.5, 99])
    path = alojax.fit_path(X, y, COX, L1, LAMBDAS[::-1], **rows)
    risks = np.exp(X @ np.asarray(path.coef[0]) + rows["offset"])
    steps = [rows["weights"][i] / (rows["weights"] @ (risks * at_risk(y, i))) if y.event[i] else 0 for i in range(N)]
    hazards = ((y.strata == y.strata[:, None]) * steps) @ (y.time[:, None] <= times)
    got = alojax.predict_survival(path, X, times, index=0, strata=np.array(y.labels)[y.strata], offset=rows["offset"])
    close(got, np.exp(-hazards * risks[:, None]))


def test_times_of_zero_a_single_event_and_a_stratum_without_any():
    X, y = study(strata=2)
    for event in (y.event & (y.strata == 0), np.arange(N) == y.time.argmin()):
        odd = alojax.survival(y.time - y.time.min(), event, strata=y.strata)
        path = alojax.loo_path(X, odd, COX, RIDGE, LAMBDAS)
        close(path.coef[1], ridge_fit(X, odd, 2, np.ones(N)))
        empty = 1 - odd.strata[event][0]
        assert np.isfinite(path.risk).all() and (alojax.predict_survival(path, X, [0, 5], strata=empty) == 1).all()


@pytest.mark.slow
def test_a_likelihood_without_a_maximum_is_reported():
    X, y = study(ties=False)
    X[:, 0] = y.time < np.median(y.time)
    with pytest.warns(alojax.StatusWarning):
        path = alojax.fit_path(X, y, COX, RIDGE, [1.0, 0.0])
    assert path.status.tolist() == [Status.OK, Status.NOT_CONVERGED]
    with pytest.raises(ValueError, match="NOT_CONVERGED"):
        alojax.predict_survival(path, X, [1.0], index=1)


@pytest.mark.parametrize(
    "how",
    ["dense", "sparse", pytest.param("groups", marks=pytest.mark.slow), pytest.param("jit", marks=pytest.mark.slow)],
)
def test_free_columns_that_are_constant_within_strata_change_nothing(how):
    X, y = study(strata=3)
    y = alojax.survival(y.time, y.event & (y.strata > 0), strata=y.strata)
    # The last column varies only in the stratum without events.
    more = np.column_stack([X, 0.1 + y.strata / 3, y.strata == 1, np.where(y.strata > 0, 7.7, X[:, 0] ** 2)])
    options = {"repair": False} | ({"groups": np.arange(N) // 2} if how == "groups" else {})

    def run(X):
        return alojax.alo_path(X, y, COX, regularizers.l1(np.arange(X.shape[1]) < P), [6.0, 1.0], **options)

    want, got = (
        run(X),
        (jax.jit(run) if how == "jit" else run)(scipy.sparse.csr_array(more) if how == "sparse" else more),
    )
    same_path(got, want, fields=("predictions", "leverage", "risk"))
    close(got.coef, np.pad(want.coef, ((0, 0), (0, 3))))


def test_such_a_column_keeps_its_part_in_the_scores_if_the_penalty_gives_it_a_coefficient():
    X, y = study(strata=2)
    X[:, -1], ones = 1 + 3 * y.strata, np.ones(N)
    problem, options = (X, y, COX, RIDGE), {"constraint": constraints.box(np.append([-9] * (P - 1), 0.5))}

    def fit(weights):
        return np.append(ridge_fit(X[:, :-1], y, 2.0, weights), 0.5)

    path = alojax.loo_path(*problem, [2.0], **options)
    models = alojax.left_out_models(*problem, 2.0, exact=True, **options)
    close([path.predictions[0], models.predictions], [refitted(X, y, fit, ones, 0, np.arange(N))] * 2, 1e-6)
    close(models.intercept, -models.coef @ X.mean(0))
    curves = (alojax.fit_path(X[:, :-1], *problem[1:], [2.0]), X[:, :-1]), (path, X)
    close(*(alojax.predict_survival(*each, [2.0], strata=np.array(y.labels)[y.strata]) for each in curves), 1e-6)


def test_compare_has_only_the_tested_rows_at_risk():
    (X, y), tested = study(), np.arange(N) >= 30
    paths = {lam: alojax.loo_path(X, y, COX, RIDGE, [lam], folds=[(~tested, tested)]) for lam in (2.0, 20.0)}
    want = [likelihood(np.asarray(path.predictions[0]), y, 1.0 * tested)[0] / tested.sum() for path in paths.values()]
    close(alojax.compare(paths, y, COX).risk, want)
