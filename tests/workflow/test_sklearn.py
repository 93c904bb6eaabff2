import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn
from samples import N, P, close, python, sample, weights_and_offset
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import alojax
from alojax import constraints, losses, regularizers
from alojax.sklearn import ALOClassifier, ALORegressor

pytestmark = pytest.mark.filterwarnings("ignore:The chosen λ")

X, Y = sample()
LAMBDAS = [30.0, 3.0, 0.3]
CLASSES = np.array(["cat", "dog", "eel"])[
    np.argmax(X[:, :3] + np.random.default_rng(0).standard_normal((N, 3)), axis=1)
]


def test_ridge_matches_ridgecv_in_a_pipeline_and_pickles():
    frame = pd.DataFrame(X, columns=list("abcdefghi"))
    ours = clone(
        make_pipeline(
            StandardScaler().set_output(transform="pandas"),
            ALORegressor(regularizer=regularizers.ridge(), lambdas=LAMBDAS),
        )
    )
    ours, peer = (
        pickle.loads(pickle.dumps(ours.fit(frame, Y))),
        make_pipeline(StandardScaler(), RidgeCV(LAMBDAS)).fit(frame, Y),
    )
    close(ours.predict(frame), peer.predict(frame))
    assert ours[-1].lambda_ == peer[-1].alpha_ and ours[-1].feature_names_in_.tolist() == list(frame)
    with pytest.raises(ValueError, match="columns of the fit"):
        alojax.predict(ours[-1].path_, frame.iloc[:, ::-1])


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_standardize_reports_the_users_units(container):
    scales, weights = np.logspace(-2, 2, P), weights_and_offset()["weights"]
    plain = ALORegressor(lambdas=LAMBDAS, standardize=True).fit(X, Y, weights)
    with sklearn.config_context(transform_output="pandas"):
        scaled = clone(plain).fit(container((X + 3) * scales), Y, weights)
    close(scaled.coef_ * scales, plain.coef_)
    close(scaled.predict(container((X + 3) * scales)), plain.predict(X))


def test_float32_with_far_columns():
    far = (X + 1e6).astype(np.float32)
    got, want = (
        ALORegressor(lambdas=LAMBDAS, repair=False).fit(A, Y).predict(A) for A in (far, far.astype(float) - 1e6)
    )
    assert got.dtype == np.float32
    close(got, want, 1e-4)


def test_folds_become_groups():
    model = ALORegressor(regularizer=regularizers.ridge(), lambdas=[3.0], cv=KFold(4)).fit(X, Y)
    close(model.path_.predictions[0], cross_val_predict(Ridge(3.0), X, Y, cv=KFold(4)))
    with pytest.raises(ValueError, match=r"cv gives no valid folds.*also trains on"):
        ALORegressor(cv=[(np.arange(N), np.arange(4))]).fit(X, Y)


@pytest.mark.slow
def test_poisson_predicts_means():
    y = sample("count")[1]
    ours = ALORegressor(losses.poisson(), regularizers.ridge(), [2.0]).fit(X, y)
    close(ours.predict(X), PoissonRegressor(alpha=2 / N, solver="newton-cholesky", tol=1e-12).fit(X, y).predict(X))


def test_several_classes_one_against_the_rest():
    y = CLASSES
    model = ALOClassifier(lambdas=LAMBDAS).fit(X, y)
    peers = [
        LogisticRegression(C=1 / lam, solver="newton-cholesky", tol=1e-12).fit(X, y == name)
        for name, lam in zip(model.classes_, model.lambda_, strict=True)
    ]
    chances = np.column_stack([peer.predict_proba(X)[:, 1] for peer in peers])
    close(model.predict_proba(X), chances / chances.sum(1, keepdims=True))
    np.testing.assert_array_equal(model.predict(X), model.classes_[chances.argmax(1)])


@pytest.mark.slow
def test_svm_has_no_probabilities_and_takes_a_constraint():
    model = ALOClassifier(losses.hinge(), lambdas=LAMBDAS, constraint=constraints.nonnegative()).fit(*sample("label"))
    assert not hasattr(model, "predict_proba") and model.coef_.min() == 0


def test_a_class_without_weight_is_never_predicted():
    kept = CLASSES != "dog"
    model = ALOClassifier(lambdas=[3.0] * 3).fit(X, CLASSES, kept)
    peer = ALOClassifier(lambdas=[3.0] * 3).fit(X[kept], CLASSES[kept])
    close(model.predict_proba(X), np.insert(peer.predict_proba(X), 1, 0, axis=1))
    assert model.paths_[1] is None and np.isnan(model.lambda_[1])
    for label in (0, 1):
        alone = ALOClassifier().fit(X, kept * 1, kept == label)
        close(alone.predict_proba(X)[:, label], np.ones(N))


def test_bagging_with_a_rare_class():
    y = np.where(np.arange(N) < 2, 2, sample("label")[1])
    bag = BaggingClassifier(ALOClassifier(lambdas=LAMBDAS), 8, random_state=0).fit(X, y)
    assert {np.unique(rows[rows < 2]).size for rows in bag.estimators_samples_} == {0, 1, 2}
    close(bag.predict_proba(X).sum(1), np.ones(N))
    assert bag.score(X, y) > 0.7 and np.isfinite(bag.decision_function(X)).all()


def test_grid_search_over_a_models_parameters():
    model = ALORegressor(losses.huber(), regularizers.elastic_net(), LAMBDAS, repair=False)
    search = GridSearchCV(model, {"loss__delta": [0.1, 2], "regularizer__l1_ratio": [0.9]}, cv=2).fit(X, Y)
    for delta, score in zip([0.1, 2], search.cv_results_["mean_test_score"], strict=True):
        built = ALORegressor(losses.huber(delta), regularizers.elastic_net(0.9), LAMBDAS, repair=False)
        close(score, cross_val_score(built, X, Y, cv=2).mean())
    assert model.get_params()["loss__delta"] == 1 and search.best_estimator_.regularizer.l1_ratio == 0.9


@pytest.mark.parametrize(
    ("name", "model", "key", "value"),
    [
        ("loss", losses.quantile(), "tau", 0.2),
        ("loss", losses.absolute(), "epsilon", 0.2),
        ("regularizer", regularizers.l1(), "weights", [1, 2]),
        ("regularizer", regularizers.ridge(), "weights", [1, 2]),
        ("regularizer", regularizers.group_lasso(list("aba")), "weights", [1, 2]),
        ("regularizer", regularizers.slope([1, 1]), "weights", [2, 1]),
        ("regularizer", regularizers.fused_lasso(), "order", 2),
        ("constraint", constraints.nonnegative(), "upper", 2),
        ("constraint", constraints.ball(), "radius", 2),
        ("constraint", constraints.polyhedron([[1, 1]], [1]), "b", [2]),
    ],
)
def test_parameters_of_models_are_set_and_checked(name, model, key, value):
    estimator = ALORegressor().set_params(**{f"{name}__{key}": value, name: model})
    estimator.set_params(**estimator.get_params())
    np.testing.assert_array_equal(getattr(getattr(clone(estimator), name), key), value)
    with pytest.raises(ValueError, match=key):
        estimator.set_params(**{f"{name}__{key}": np.nan * np.array(value)})
    with pytest.raises(ValueError, match=f"Invalid parameter 'other' for {name}.*'{key}'"):
        estimator.set_params(**{f"{name}__other": 1})


def test_select_from_model_keeps_the_support_of_the_lasso():
    for regularizer in (None, 2 * regularizers.l1()):
        selector = SelectFromModel(ALORegressor(regularizer=regularizer, lambdas=[3.0] * 3)).fit(X, Y)
        coef = np.abs(selector.estimator_.coef_)
        assert 0 < coef[coef > 0].min() < coef.mean() and not coef.all()
        np.testing.assert_array_equal(selector.get_support(), coef > 0)
    assert ALOClassifier().penalty is None and ALORegressor(regularizer=regularizers.elastic_net()).penalty is None


def test_groups_are_routed_to_the_splitter():
    groups, model = np.arange(N) // 3, ALORegressor(regularizer=regularizers.ridge(), lambdas=[3.0], cv=GroupKFold(4))
    with sklearn.config_context(enable_metadata_routing=True):
        fitted = make_pipeline(model).fit(X, Y, groups=groups)[-1]
        plain = clone(model).set_params(cv=None)
        outer = cross_val_score(plain, X, Y, cv=GroupKFold(4), params={"groups": groups})
        with pytest.raises(TypeError, match="groups"):
            make_pipeline(plain).fit(X, Y, groups=groups)
    close(outer, cross_val_score(Ridge(3.0), X, Y, cv=GroupKFold(4), groups=groups))
    close(fitted.path_.predictions[0], cross_val_predict(Ridge(3.0), X, Y, groups=groups, cv=GroupKFold(4)))


@pytest.mark.parametrize("estimator", [ALORegressor, ALOClassifier])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.ma.masked_greater(X, 2)}, "X has a masked entry"),
        ({"X": pd.DataFrame(X, columns=list("abcdefghi")).assign(code="7")}, "X must be numeric.*'code'"),
        ({"X": np.arange(2 * N).reshape(N, 2).astype("datetime64[D]")}, "X holds dates"),
        ({"y": np.ma.masked_equal(np.arange(N) % 3, 2)}, "y has a masked entry"),
        ({"y": ["1", "2", np.nan] * 16}, "y must"),
        ({"sample_weight": np.ma.masked_greater(np.abs(Y), 2)}, "sample_weight has a masked entry"),
        ({"groups": np.arange(N - 1)}, "groups has 47 labels"),
        ({"groups": np.zeros(N)}, "one group only"),
        ({"standardize": "no"}, "standardize must be True or False"),
        ({"fit_intercept": None}, "fit_intercept must be True or False"),
    ],
)
def test_what_the_path_functions_refuse_is_refused(estimator, arguments, message):
    options = {name: value for name, value in arguments.items() if name in estimator().get_params()}
    data = {"X": X, "y": np.arange(N) % 2} | {name: arguments[name] for name in arguments.keys() - options.keys()}
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(**options).fit(**data)


def test_text_is_refused_in_y_and_in_predict():
    with pytest.raises(ValueError, match="y must be numeric"):
        ALORegressor().fit(X, pd.Series(Y).astype(str))
    with pytest.raises(ValueError, match="X must be numeric"):
        ALORegressor(lambdas=LAMBDAS).fit(X, Y).predict(X.astype(str).astype(object))


def test_a_choice_in_doubt_is_warned_of(monkeypatch):
    monkeypatch.setattr("alojax._results.report.cautions", lambda path: ["In doubt."])
    with pytest.warns(UserWarning, match="In doubt") as caught:
        ALORegressor(lambdas=LAMBDAS).fit(X, Y)
    assert caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ALORegressor", "ALOClassifier"])
def test_check_estimator(name):
    script = "import alojax, sklearn.utils.estimator_checks as checks; "
    script += f"checks.check_estimator(alojax.sklearn.{name}())"
    python("-c", script, timeout=1500)


def test_a_list_of_regularizers_gives_the_best_over_all_of_them_and_their_lambdas():
    candidates = [regularizers.l1(), regularizers.ridge(), regularizers.elastic_net(0.3)]
    alone = [ALORegressor(regularizer=each, lambdas=LAMBDAS).fit(X, Y) for each in candidates]
    best, second, third = np.argsort([each.risk_ for each in alone])
    model = ALORegressor(regularizer=[candidates[k] for k in (third, best, second)], lambdas=LAMBDAS).fit(X, Y)
    assert model.regularizer_ is candidates[best] and model.lambda_ == alone[best].lambda_
    assert model.penalty == alone[best].penalty and clone(model).penalty is None
    close(model.coef_, alone[best].coef_)
    close(model.predict_interval(X[:3]), alone[best].predict_interval(X[:3]))
    with pytest.raises(ValueError, match="regularizer is an empty list"):
        ALORegressor(regularizer=[]).fit(X, Y)


def test_classes_share_the_regularizer_with_the_least_sum_of_risks():
    candidates = (regularizers.ridge(), regularizers.l1())
    alone = [ALOClassifier(regularizer=each, lambdas=LAMBDAS).fit(X, CLASSES) for each in candidates]
    best, model = np.argmin([each.risk_.sum() for each in alone]), ALOClassifier(None, candidates, LAMBDAS)
    assert best > 0 and model.fit(X, CLASSES).regularizer_ is candidates[best]
    close(model.predict_proba(X), alone[best].predict_proba(X))
