"""What a path says is true of that call: its order of entry, the end of its grid, and its advice."""

import jax
import numpy as np
import pandas as pd
import pytest
from samples import N, P, sample
from sklearn.linear_model import lars_path
from sklearn.model_selection import TimeSeriesSplit

import alojax
from alojax import losses, regularizers
from alojax.sklearn import ALOClassifier

LASSO, slow = (losses.squared(), regularizers.l1()), pytest.mark.slow


def test_the_order_of_entry_is_that_of_lars_in_any_units_or_is_not_claimed():
    X, y = sample()
    frame = pd.DataFrame(X * np.logspace(-4, 4, P)).add_prefix("x")
    order = [f"x{j}" for j in lars_path((X - X.mean(0)) / X.std(0), y - y.mean(), method="lasso")[1]]
    path = alojax.fit_path(frame, y, *LASSO, np.geomspace(80, 0.1, 14), standardize=True)
    assert f"the first to enter first: {', '.join(order)}." in repr(path)
    for regularizer, lambdas in ((LASSO[1], [3.0]), (LASSO[1], [100, 3.0, 2.0]), (regularizers.ridge(), [9, 8, 7])):
        text = repr(alojax.fit_path(frame, y, LASSO[0], regularizer, lambdas, standardize=True))
        assert "Columns in use" in text and "first" not in text


@pytest.mark.parametrize(("penalty", "words"), [(LASSO[1], "go lower"), (regularizers.ridge(), "little is left")])
def test_a_buffered_path_says_that_its_least_risk_is_at_its_last_lambda(penalty, words):
    rng = np.random.default_rng(2)
    X = rng.standard_normal((200, 6)).cumsum(0)[:, 1:4]
    y = X.sum(1) + 0.3 * rng.standard_normal(200)
    path = alojax.alo_path(X, y, LASSO[0], penalty, folds=alojax.buffered(np.arange(200), 5))
    assert alojax.select(path) == 49 and repr(path).count("end of the grid") == 1 and words in repr(path)


@pytest.mark.filterwarnings("ignore::alojax.StatusWarning")
@pytest.mark.parametrize(("repair", "refine"), [(True, False), (False, False), (True, True)])
def test_no_keyword_is_advised_that_is_on(repair, refine):
    path = alojax.alo_path(*sample(n=40, p=80), *LASSO, [20.0, 10.0, 1e-3, 1e-4], repair=repair, refine=refine)
    saturated = path.status.at[-1].set(alojax.Status.SATURATED)
    text = repr(jax.tree.map(lambda leaf: saturated if leaf is path.status else leaf, path))
    assert "SATURATED" in text and ("repair=True" in text) != repair and ("refine=True" in text) != refine


def separated():
    """Only row 0 keeps the unpenalized last column from separating rows 1 and 2."""
    X, y = sample("label")
    X[:, -1], y[:3] = np.arange(N) < 3, [0, 1, 1]
    return X, y, losses.logistic(), regularizers.l1(np.arange(P) < P - 1)


@pytest.mark.parametrize(
    ("problem", "row"),
    [
        ((sample()[0], np.arange(N) == 7, losses.logistic(), regularizers.l1()), 7),
        (separated(), 0),
        pytest.param((sample()[0], 2.0 * (np.arange(N) == 9), losses.poisson(), regularizers.ridge()), 9, marks=slow),
    ],
    ids=["one class", "separated", "zero counts"],
)
def test_a_fold_without_a_solution_is_named(problem, row):
    words = f"^(?!.*max_iter).*without row {row} and any others of its fold has no solution"
    with pytest.warns(alojax.StatusWarning, match=words):
        path = alojax.loo_path(*problem, [1.0])
    with pytest.raises(ValueError, match=words):
        alojax.select(path)
    with pytest.warns(alojax.StatusWarning, match=words):
        alojax.left_out_models(*problem, 1.0, exact=True)


@slow
def test_so_it_is_under_jit_and_under_the_cox_loss():
    X, *rest = separated()
    assert "without row 0 and" in repr(jax.jit(lambda X: alojax.loo_path(X, *rest, [1.0]))(X))
    # Rows 1 and 2 die first, and row 0 alone keeps their column from ordering the events.
    y = alojax.survival(np.append([30.5, 0.1, 0.2], np.arange(3, N)), np.ones(N, bool))
    with pytest.warns(alojax.StatusWarning, match="^(?!.*max_iter).*without row 0 and"):
        alojax.loo_path(X, y, losses.cox(), rest[-1], [1.0])


def test_so_it_is_for_an_estimators_first_fold():
    X, y = sample("label")
    with pytest.warns(alojax.StatusWarning), pytest.raises(ValueError, match=r"without row 12 .* one class only"):
        ALOClassifier(None, regularizers.l1(), [1.0], cv=TimeSeriesSplit(3)).fit(X, y * (np.arange(N) >= 12))
