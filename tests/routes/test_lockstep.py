"""Refits side by side, against fits to the data without each fold."""

import hypothesis
import numpy as np
import pytest
import scipy.sparse
from hypothesis import strategies
from samples import close, sample, weights_and_offset
from sklearn.linear_model import Lasso

import alojax
from alojax import constraints, losses, regularizers
from alojax._fast import plan
from alojax._fast.working_set import lockstep, preconditioner

WIDE = 40, 60
MODELS = {
    "logistic": ("label", losses.logistic(), regularizers.l1(), None),
    "squared": ("real", losses.squared(), regularizers.elastic_net(0.7, np.arange(60) % 3 + 0.5), None),
    "multinomial": ("count", losses.multinomial(), regularizers.l1(), None),
    "poisson in a box": ("count", losses.poisson(), regularizers.l1(), constraints.box(-0.1, 0.2)),
    "own penalty": ("real", losses.huber(), regularizers.separable(lambda b: abs(b) + b**4), None),
}


@pytest.fixture
def done(monkeypatch):
    """Whether each fold was solved side by side."""
    flags, refits = [], lockstep.refits

    def recorded(*arguments):
        found = refits(*arguments)
        flags.extend(found.done)
        return found

    monkeypatch.setattr(lockstep, "refits", recorded)
    with plan.without("walk"):
        yield flags


def without(rows, X, y, *model, weights=1.0, offset=None, **options):
    """The predictions for these rows, from a fit in which they have no weight."""
    kept = weights * ~np.isin(np.arange(len(y)), rows)
    path = alojax.fit_path(X, y, *model, weights=kept, offset=offset, **options)
    return np.asarray(alojax.predict(path, X, offset=offset))[0, rows]


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (k > 2)) for k, n in enumerate(MODELS)])
@hypothesis.settings(suppress_health_check=[hypothesis.HealthCheck.function_scoped_fixture])
@hypothesis.given(seed=strategies.integers(0, 10**6), lam=strategies.floats(1.5, 5), size=strategies.integers(1, 2))
def test_equal_separate_fits(done, log, name, seed, lam, size):
    kind, loss, penalty, constraint = MODELS[name]
    (X, y), options = sample(kind, *WIDE, seed), {"constraint": constraint} | weights_and_offset(40, seed)
    if loss.coupled:
        y, options["offset"] = np.argsort(np.argsort(y + X[:, 0] / 10)) * 3 // 40, None
    groups = np.arange(40) // size
    done.clear()
    path = alojax.loo_path(X, y, loss, penalty, [lam], groups=groups if size > 1 else None, **options)
    assert np.mean(done) > 0.8 and log.refits["lockstep"] > 0
    for group in (0, 7, 19):
        rows = np.flatnonzero(groups == group)
        error = np.asarray(path.predictions)[0, rows] - without(rows, X, y, loss, penalty, [lam], **options)
        close(error - error.mean(-1, keepdims=True) * loss.coupled, 0)  # The loss ignores the level of its classes.


@pytest.mark.usefixtures("no_fallback")
@pytest.mark.parametrize("swept", [True, False], ids=["tableau", "diagonal"])
def test_sparse_columns_that_leave_with_their_row(monkeypatch, done, swept):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((90, 300), density=0.02, rng=rng, data_sampler=rng.standard_normal).toarray()
    y = X[:, :40].sum(1) + rng.standard_normal(90)
    if not swept:
        monkeypatch.setattr(preconditioner, "_LARGEST", 0)
    path = alojax.loo_path(scipy.sparse.csr_array(X), y, losses.squared(), regularizers.l1(), [1.5])
    assert np.mean(done) > 0.9
    lone = np.flatnonzero(X[:, (np.count_nonzero(X, axis=0) == 1) & (path.coef[0] != 0)].any(1))
    assert lone.size
    for row in [*lone, 0, 1]:
        fit = Lasso(1.5 / 89, tol=1e-14, max_iter=10**6).fit(np.delete(X, row, 0), np.delete(y, row))
        close(path.predictions[0, row], fit.predict(X[[row]])[0])


@pytest.mark.usefixtures("no_fallback")
def test_folds_that_fail_are_refitted_alone(monkeypatch, done):
    problem = *sample("label", *WIDE), losses.logistic(), regularizers.l1()
    path, models = alojax.loo_path(*problem, [2.0]), alojax.left_out_models(*problem, 2.0, exact=True)
    assert all(done)
    close(np.sum(models.coef * problem[0], axis=1) + models.intercept, path.predictions[0])
    monkeypatch.setattr(lockstep, "_STEPS", 4)
    close(alojax.loo_path(*problem, [2.0]).predictions, path.predictions)
    close(alojax.left_out_models(*problem, 2.0, exact=True).coef, models.coef)
    assert not all(done)


@pytest.mark.slow
def test_a_fold_without_a_solution_is_not_taken_for_solved(done):
    X, y = sample("label", *WIDE)
    X[:, 0], y[:5] = np.arange(40) < 5, [0, 1, 1, 1, 1]  # Without row 0 this free column separates its rows.
    with pytest.warns(alojax.StatusWarning, match="NOT_CONVERGED"):
        alojax.loo_path(X, y, losses.logistic(), regularizers.l1(np.arange(60) > 0), [3.0])
    assert done.count(False) == 1


def test_folds_too_large_for_lockstep_go_one_at_a_time(log):
    (X, y), groups = sample("label", n=100), np.arange(100) // 25
    model = losses.logistic(), regularizers.l1(), [2.0]
    path = alojax.loo_path(X, y, *model, groups=groups)
    close(path.predictions[0, :25], without(np.arange(25), X, y, *model))
    assert log.refits == {"working set": 4}
