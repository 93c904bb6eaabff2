"""What the pickles in `workflow/pickles/` hold. To add those of a release, run `python tests/pickled.py` with it.

Take the oldest JAX and scikit-learn that it supports, since a pickle loads in newer releases but not in older ones. The
file is named after the version, or after the first argument.
"""

import functools
import pathlib
import pickle
import sys

import numpy as np
import scipy.sparse
from samples import N, P, sample
from studies import study

import alojax
from alojax import constraints, losses, metrics, regularizers
from alojax.sklearn import ALOClassifier, ALORegressor, ALOSurvival

FOLDER = pathlib.Path(__file__).parent / "workflow" / "pickles"
X, Y = sample()
LAMBDAS = [30.0, 3.0, 0.3]
CLASSES = np.array(["cat", "dog", "eel"])[np.digitize(Y, [-0.5, 1])]
SEVERAL = np.column_stack([Y, X[:, 1] - Y])
WIDE = scipy.sparse.csr_array(np.tile(X, 8) * (np.random.default_rng(0).random((len(X), 8 * P)) < 0.2))
COHORTS = np.array(["2020-01-01", "2021-06-01"], "M8[ns]")[np.arange(N) % 2]
TIMES = [0.5, 1.0, 2.0, 7.5]


def models():
    """Every built-in, with sums and multiples."""
    weights, differences = np.linspace(2, 1, P), np.diff(np.eye(P), axis=0)
    return {
        "absolute": losses.absolute(),
        "cox": losses.cox("breslow"),
        "epsilon_insensitive": losses.epsilon_insensitive(0.2),
        "gamma": losses.gamma(),
        "hinge": losses.hinge(),
        "huber": losses.huber(1.5),
        "logistic": losses.logistic(),
        "multinomial": losses.multinomial(),
        "negative_binomial": losses.negative_binomial(2.0),
        "poisson": losses.poisson(),
        "quantile": losses.quantile(0.3),
        "squared": losses.squared(),
        "squared_hinge": losses.squared_hinge(),
        "tweedie": losses.tweedie(1.3),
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


def values():
    """Those of `survival` and `buffered`."""
    plain, days = study()[1], np.datetime64("2024-01-01") + np.arange(N).astype("timedelta64[D]")
    return {
        "survival": plain,
        "intervals": study(strata=3, late=True)[1],
        "cohorts": alojax.survival(plain.time, plain.event, strata=COHORTS),
        "buffered": alojax.buffered(days, np.timedelta64(2, "D")),
    }


def curves(path, predict):
    """For the first rows of X, in the last stratum if there are any."""
    labels = path._baseline.labels
    strata = None if labels is None else ["c"] * 4 if "c" in labels else COHORTS[[1] * 4]
    return {"curves": np.asarray(predict(X[:4], TIMES, strata=strata))}


def outputs(fitted):
    """All that a path, the left-out models or an estimator predict."""
    if isinstance(fitted, ALOSurvival):
        return {"predict": fitted.predict(X)} | curves(fitted.path_, fitted.predict_survival)
    if isinstance(fitted, alojax.LeftOutModels):
        ends = alojax.predict_interval(fitted, X if fitted.coef.shape[1] == P else WIDE)
        return {"coef": np.asarray(fitted.coef), "intercept": np.asarray(fitted.intercept), "ends": np.asarray(ends)}
    if isinstance(fitted, alojax.Path):
        shape = fitted.coef.shape[1 : fitted.coef.ndim - fitted.intercept.ndim + 1]
        found = {"predict": np.asarray(alojax.predict(fitted, X.reshape(len(X), *shape)))}
        return found | (curves(fitted, functools.partial(alojax.predict_survival, fitted)) if fitted._baseline else {})
    names = ("predict", "predict_proba", "decision_function")
    # Intervals fit again, which for other models would compile.
    names += ("predict_interval",) * (getattr(fitted, "_training", None) is not None and fitted.loss is None)
    return {name: np.asarray(getattr(fitted, name)(X)) for name in names if hasattr(fitted, name)}


if __name__ == "__main__":
    m, v, patients = models(), values(), study()[0]
    robust = {"constraint": m["box"], "metric": metrics.absolute_error, "rule": "1se"}
    fitted = {
        "path": alojax.alo_path(X, Y, m["squared"], m["l1"], LAMBDAS),
        "fits": alojax.fit_path(X.reshape(-1, 3, 3), Y, m["squared"], m["nuclear"], LAMBDAS),
        "lasso": ALORegressor(lambdas=LAMBDAS, standardize=True).fit(X, Y),
        "huber": ALORegressor(m["huber"], m["sum"], LAMBDAS, **robust).fit(X, Y),
        "poisson": ALORegressor(m["poisson"], m["elastic_net"], LAMBDAS).fit(*sample("count")),
        "logistic": ALOClassifier(lambdas=LAMBDAS).fit(X, CLASSES),
        "svm": ALOClassifier(m["hinge"], lambdas=LAMBDAS).fit(*sample("label")),
        "outputs": alojax.alo_path(X, SEVERAL, m["squared"], m["l1"], LAMBDAS),
        "classes": alojax.alo_path(X, CLASSES, m["multinomial"], m["ridge"], LAMBDAS),
        "dense models": alojax.left_out_models(X + 100, Y, m["squared"], m["l1"], 10.0, standardize=True),
        "sparse models": alojax.left_out_models(WIDE, Y, m["squared"], regularizers.ridge(), 3.0),
        "tasks": ALORegressor(regularizer=m["ridge"], lambdas=LAMBDAS).fit(X, SEVERAL),
        "folds": ALORegressor(regularizer=m["ridge"], lambdas=LAMBDAS, cv=4).fit(X, Y),
        "tweedie": ALORegressor(m["tweedie"], m["ridge"], LAMBDAS).fit(*sample("count")),
        "multinomial": ALOClassifier(m["multinomial"], lambdas=LAMBDAS).fit(X, CLASSES),
        "cox": alojax.alo_path(patients, v["survival"], m["cox"], m["l1"], LAMBDAS),
        "stratified": alojax.alo_path(patients, v["intervals"], losses.cox(), m["ridge"], LAMBDAS),
        "cohorts": alojax.alo_path(patients, v["cohorts"], losses.cox(), m["ridge"], LAMBDAS),
        "hazards": ALOSurvival(lambdas=LAMBDAS).fit(patients, v["intervals"]),
        "series": alojax.alo_path(X, Y, m["squared"], m["ridge"], LAMBDAS, folds=v["buffered"]),
        "neighbours": ALORegressor(m["squared"], m["ridge"], LAMBDAS, cv=v["buffered"]).fit(X, Y),
        "each": ALORegressor(m["squared"], m["ridge"], LAMBDAS, per_output=True).fit(X, SEVERAL),
    }
    rivals = {"lasso": fitted["path"], "ridge": alojax.alo_path(X, Y, m["squared"], m["ridge"], LAMBDAS)}
    kept = {"models": m, "fitted": fitted, "outputs": {name: outputs(value) for name, value in fitted.items()}}
    kept |= {"values": v, "rivals": rivals, "comparison": alojax.compare(rivals, Y, metrics.squared_error)}
    with open(FOLDER / f"{[*sys.argv, alojax.__version__][1]}.pickle", "xb") as file:
        pickle.dump(kept, file)
