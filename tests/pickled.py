"""What the pickles in `workflow/pickles/` hold. To add those of a release, run `python tests/pickled.py` with it."""

import pathlib
import pickle

import numpy as np
from samples import P, sample

import alojax
from alojax import constraints, losses, metrics, regularizers
from alojax.sklearn import ALOClassifier, ALORegressor

FOLDER = pathlib.Path(__file__).parent / "workflow" / "pickles"
X, Y = sample()
LAMBDAS = [30.0, 3.0, 0.3]
CLASSES = np.array(["cat", "dog", "eel"])[np.digitize(Y, [-0.5, 1])]


def models():
    """Every built-in, with sums and multiples."""
    weights, differences = np.linspace(2, 1, P), np.diff(np.eye(P), axis=0)
    return {
        "absolute": losses.absolute(),
        "epsilon_insensitive": losses.epsilon_insensitive(0.2),
        "hinge": losses.hinge(),
        "huber": losses.huber(1.5),
        "logistic": losses.logistic(),
        "poisson": losses.poisson(),
        "quantile": losses.quantile(0.3),
        "squared": losses.squared(),
        "squared_hinge": losses.squared_hinge(),
        "elastic_net": regularizers.elastic_net(0.7, weights),
        "fused_lasso": regularizers.fused_lasso(),
        "generalized_lasso": regularizers.generalized_lasso(differences),
        "group_lasso": regularizers.group_lasso(np.arange(P) // 3),
        "l1": regularizers.l1(),
        "linf": regularizers.linf(),
        "nuclear": regularizers.nuclear(),
        "precompose": regularizers.precompose(regularizers.ridge(), differences),
        "ridge": regularizers.ridge(weights),
        "slope": regularizers.slope(weights),
        "trend_filter": regularizers.trend_filter(2),
        "multiple": 2 * regularizers.l1(weights),
        "sum": regularizers.l1() + 0.5 * regularizers.fused_lasso(),
        "ball": constraints.ball(0.8),
        "box": constraints.box(-0.3, weights),
        "nonnegative": constraints.nonnegative(),
        "polyhedron": constraints.polyhedron(differences, weights[1:]),
        "psd": constraints.psd(),
        "simplex": constraints.simplex(),
    }


def outputs(fitted):
    """All that a path or an estimator predicts for X."""
    if isinstance(fitted, alojax.Path):
        return {"predict": np.asarray(alojax.predict(fitted, X.reshape(len(X), *fitted.coef.shape[1:])))}
    names = ("predict", "predict_proba", "decision_function")
    return {name: getattr(fitted, name)(X) for name in names if hasattr(fitted, name)}


if __name__ == "__main__":
    m = models()
    robust = {"constraint": m["box"], "metric": metrics.absolute_error, "rule": "1se"}
    fitted = {
        "path": alojax.alo_path(X, Y, m["squared"], m["l1"], LAMBDAS),
        "fits": alojax.fit_path(X.reshape(-1, 3, 3), Y, m["squared"], m["nuclear"], LAMBDAS),
        "lasso": ALORegressor(lambdas=LAMBDAS, standardize=True).fit(X, Y),
        "huber": ALORegressor(m["huber"], m["sum"], LAMBDAS, **robust).fit(X, Y),
        "poisson": ALORegressor(m["poisson"], m["elastic_net"], LAMBDAS).fit(*sample("count")),
        "logistic": ALOClassifier(lambdas=LAMBDAS).fit(X, CLASSES),
        "svm": ALOClassifier(m["hinge"], lambdas=LAMBDAS).fit(*sample("label")),
    }
    kept = {"models": m, "fitted": fitted, "outputs": {name: outputs(value) for name, value in fitted.items()}}
    with open(FOLDER / f"{alojax.__version__}.pickle", "xb") as file:
        pickle.dump(kept, file)
