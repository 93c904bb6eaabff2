import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from samples import N, P, close, python, sample, weights_and_offset
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge, RidgeCV
from sklearn.model_selection import KFold, ShuffleSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from alojax import constraints, losses, regularizers
from alojax.sklearn import ALOClassifier, ALORegressor

X, Y = sample()
LAMBDAS = [30.0, 3.0, 0.3]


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


@pytest.mark.parametrize("container", [np.asarray, scipy.sparse.csr_array])
def test_standardize_reports_the_users_units(container):
    scales, weights = np.logspace(-2, 2, P), weights_and_offset()["weights"]
    plain, scaled = (
        ALORegressor(lambdas=LAMBDAS, standardize=True).fit(A, Y, weights) for A in (X, container((X + 3) * scales))
    )
    close(scaled.coef_ * scales, plain.coef_)
    close(scaled.predict(container((X + 3) * scales)), plain.predict(X))


def test_folds_become_groups():
    model = ALORegressor(regularizer=regularizers.ridge(), lambdas=[3.0], cv=KFold(4)).fit(X, Y)
    close(model.path_.predictions[0], cross_val_predict(Ridge(3.0), X, Y, cv=KFold(4)))
    with pytest.raises(ValueError, match="cv must"):
        ALORegressor(cv=ShuffleSplit(3, random_state=0)).fit(X, Y)


def test_poisson_predicts_means():
    y = sample("count")[1]
    ours = ALORegressor(losses.poisson(), regularizers.ridge(), [2.0]).fit(X, y)
    close(ours.predict(X), PoissonRegressor(alpha=2 / N, solver="newton-cholesky", tol=1e-12).fit(X, y).predict(X))


def test_several_classes_one_against_the_rest():
    y = np.array(["cat", "dog", "eel"])[np.argmax(X[:, :3] + np.random.default_rng(0).standard_normal((N, 3)), axis=1)]
    model = ALOClassifier(lambdas=LAMBDAS).fit(X, y)
    peers = [
        LogisticRegression(C=1 / lam, solver="newton-cholesky", tol=1e-12).fit(X, y == name)
        for name, lam in zip(model.classes_, model.lambda_, strict=True)
    ]
    chances = np.column_stack([peer.predict_proba(X)[:, 1] for peer in peers])
    close(model.predict_proba(X), chances / chances.sum(1, keepdims=True))
    np.testing.assert_array_equal(model.predict(X), model.classes_[chances.argmax(1)])


def test_svm_has_no_probabilities_and_takes_a_constraint():
    model = ALOClassifier(losses.hinge(), lambdas=LAMBDAS, constraint=constraints.nonnegative()).fit(*sample("label"))
    assert not hasattr(model, "predict_proba") and model.coef_.min() == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ALORegressor", "ALOClassifier"])
def test_check_estimator(name):
    script = "import alojax, sklearn.utils.estimator_checks as checks; "
    script += f"checks.check_estimator(alojax.sklearn.{name}())"
    python("-c", script, timeout=1500)
