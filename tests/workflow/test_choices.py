"""The estimators' choice of λ: for each output, under any splitter, and beside a rare class."""

import jax
import numpy as np
import pytest
import scipy.special
from samples import N, P, close, sample
from sklearn.linear_model import LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold, RepeatedKFold, ShuffleSplit, TimeSeriesSplit

import alojax
from alojax import constraints, losses, metrics, regularizers
from alojax.sklearn import ALOClassifier, ALORegressor

pytestmark = pytest.mark.filterwarnings("ignore:.*(The least risk is at|The choice is in doubt)")

X, Y = sample()
NOISE = np.random.default_rng(1).standard_normal((N, 2))
SEVERAL = np.column_stack([Y, X[:, 5] + 0.1 * NOISE[:, 0], NOISE[:, 1]])
SQUARED, RIDGE, L1, GRID = losses.squared(), regularizers.ridge(), regularizers.l1(), np.geomspace(100, 0.1, 8)


def test_a_lambda_for_each_output_agrees_with_ridgecv():
    ours = ALORegressor(regularizer=RIDGE, lambdas=GRID, per_output=True).fit(X, SEVERAL)
    peer = RidgeCV(GRID, alpha_per_target=True).fit(X, SEVERAL)
    assert np.unique(peer.alpha_).size == 3
    close(ours.lambda_, peer.alpha_)
    close(ours.risk_, -peer.best_score_)
    close(ours.coef_, peer.coef_)
    close(ours.predict(X), peer.predict(X))
    for k, lam in enumerate(peer.alpha_):
        alone = ALORegressor(regularizer=RIDGE, lambdas=[lam]).fit(X, SEVERAL[:, k])
        close(np.array(ours.predict_interval(X[:4]))[..., k], alone.predict_interval(X[:4]))


@pytest.mark.parametrize("metric", [None, metrics.absolute_error])
def test_each_output_of_a_lasso_is_chosen_as_if_alone(metric):
    options = {"metric": metric, "weights": np.arange(N) % 3, "repair": False}
    path = alojax.alo_path(X, SEVERAL + 50, SQUARED, L1, GRID[::-1], **options)
    alone = [alojax.alo_path(X, y + 50, SQUARED, L1, GRID[::-1], **options) for y in SEVERAL.T]
    for rule in ("min", "1se"):
        want = [alojax.select(each, rule) for each in alone]
        assert alojax.select(path, rule, per_output=True).tolist() == want
        assert jax.jit(alojax.select, static_argnums=(1, 2))(path, rule, True).tolist() == want
    assert alojax.select(alone[0], per_output=True) == alojax.select(alone[0])


def test_an_output_that_the_default_grid_misses_gets_its_own():
    scales = np.array([1, 1e6, 1e-6])
    model = ALORegressor(per_output=True, repair=False).fit(X, Y[:, None] * scales)
    close(model.risk_ / scales**2, np.full(3, model.risk_[1] / 1e12), 1e-6)
    assert model.risk_[0] < 1.02 * ALORegressor(repair=False).fit(X, Y).risk_


def test_an_output_at_the_end_of_a_given_grid_is_named():
    with pytest.warns(UserWarning, match="For y's column 1: .*go lower"):
        ALORegressor(regularizer=RIDGE, lambdas=GRID[:5], per_output=True).fit(X, SEVERAL[:, [2, 1, 2]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularizer": regularizers.group_lasso(np.arange(P))}, "couples"),
        ({"regularizer": [RIDGE, regularizers.group_lasso(np.arange(P))]}, "couples"),
        ({"regularizer": RIDGE, "metric": lambda u, y: abs(u - y).max(1)}, "couples"),
        pytest.param({"constraint": constraints.ball()}, "couples", marks=pytest.mark.slow),
        ({"refine": True}, "refine"),
        ({"per_output": "yes"}, "per_output must be True or False"),
    ],
)
def test_per_output_is_refused_where_it_means_nothing(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ALORegressor(**{"lambdas": GRID, "per_output": True, "repair": False} | options).fit(X, SEVERAL)


MASKS = [(np.arange(N) % 4 != k, np.arange(N) % 4 == k) for k in range(4)]


@pytest.mark.parametrize(
    ("cv", "partition"),
    [
        (MASKS, True),
        (MASKS[:2], False),
        (TimeSeriesSplit(3), False),
        (RepeatedKFold(n_splits=3, n_repeats=2, random_state=0), False),
        (ShuffleSplit(4, test_size=0.3, random_state=0), False),
        pytest.param(alojax.buffered(np.arange(N), 2), False, marks=pytest.mark.slow),
    ],
)
def test_cv_takes_any_splitter(cv, partition):
    model = ALORegressor(regularizer=RIDGE, lambdas=[3.0], cv=cv).fit(X, Y)
    splits = cv.split(X) if hasattr(cv, "split") else cv
    close(model.risk_, np.mean(np.hstack([(Ridge(3.0).fit(X[a], Y[a]).predict(X[b]) - Y[b]) ** 2 for a, b in splits])))
    if partition:
        assert np.isfinite(model.predict_interval(X[:2])).all()
    else:
        with pytest.raises(ValueError, match="each row is left out exactly once"):
            model.predict_interval(X[:2])


@pytest.mark.parametrize("penalty", [RIDGE, L1])
def test_some_rows_one_at_a_time_take_the_steps_of_all_rows(penalty):
    some, model = np.arange(N) % 3 > 0, (X, Y, SQUARED, penalty, GRID)
    got = alojax.alo_path(*model, folds=[(np.arange(N) != i, [i]) for i in np.flatnonzero(some)], repair=False)
    every = alojax.alo_path(*model, repair=False)
    close(got.predictions, np.where(some, every.predictions, alojax.predict(every, X)))
    close(got.risk, ((every.predictions - Y) ** 2)[:, some].mean(1))


def test_a_classifier_takes_a_splitter_of_time():
    y, cv = sample("label")[1], TimeSeriesSplit(2)
    model, peer = ALOClassifier(lambdas=[2.0], cv=cv).fit(X, y), LogisticRegression(C=0.5, tol=1e-12)
    each = [losses.logistic()(peer.fit(X[a], y[a]).decision_function(X[b]), y[b]) for a, b in cv.split(X)]
    close(model.risk_, [np.mean(np.hstack(each))], 1e-5)


def log_loss(y, splits, **options):
    peer, position = LogisticRegression(C=0.5, tol=1e-12, **options), np.unique(y, return_inverse=True)[1]
    logs = [scipy.special.log_softmax(peer.fit(X[a], y[a]).decision_function(X[b]), axis=1) for a, b in splits]
    return -np.mean(
        np.hstack([each[np.arange(b.size), position[b]] for each, (_, b) in zip(logs, splits, strict=True)])
    )


@pytest.mark.parametrize("cv", [None, pytest.param(KFold(3), marks=pytest.mark.slow)])
def test_a_class_that_leaves_at_once_is_fitted_but_not_scored(cv):
    y, rare = np.array(["a", "b", "c"])[np.digitize(Y, [-0.5, 1])], np.arange(1 if cv is None else 2)
    y[rare] = "z"
    with pytest.warns(UserWarning, match="'z'.*left out of the risk"):
        model = ALOClassifier(losses.multinomial(), lambdas=[2.0], cv=cv, refine=True).fit(X, y)
    close(model.predict_proba(X), LogisticRegression(C=0.5, tol=1e-12).fit(X, y).predict_proba(X), 1e-5)
    splits = [(np.union1d(a, rare), np.setdiff1d(b, rare)) for a, b in (cv or KFold(N)).split(X)]
    close(model.risk_, [log_loss(y, [split for split in splits if split[1].size])], 1e-5)


def test_without_an_intercept_a_lone_class_has_a_refit():
    y = np.digitize(Y, [0.3]) * (np.arange(N) > 0) + 2 * (np.arange(N) == 0)
    path = alojax.loo_path(X, y, losses.multinomial(), RIDGE, [2.0], fit_intercept=False)
    # With weight that is next to nothing the row keeps its class in the peer's model.
    peer = LogisticRegression(C=0.5, tol=1e-12, fit_intercept=False).fit(X, y, np.where(y == 2, 1e-12, 1))
    close(path.predictions[0, 0], peer.decision_function(X[:1])[0], 1e-5)
