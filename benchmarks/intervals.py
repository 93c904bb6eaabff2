"""Prediction intervals at the level 0.9, beside MAPIE's: `python benchmarks/intervals.py`.

Each table gives up to 1,200 rows to train on, and the rest to test. The model is the lasso at the λ that alojax
chooses. MAPIE refits scikit-learn's lasso, at its default tolerance. Times are warm, for the models and the intervals.
"""

import functools
import warnings

import harness
import numpy as np
import tables
from mapie.regression import CrossConformalRegressor
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold, LeaveOneOut

import alojax
from alojax import losses, regularizers

TABLES = {
    "concrete": ("modeldata/concrete", "compressive_strength", []),
    "colleges": ("ISLR/College", "Grad.Rate", []),
    "wages": ("ISLR/Wage", "logwage", ["wage"]),
    "computers": ("Ecdat/Computers", "price", []),
    "schools": ("nlme/MathAchieve", "MathAch", []),
    "Sacramento": ("modeldata/Sacramento", "price", []),
}


def ours(X, y, new, lam):
    return np.array(
        alojax.predict_interval(alojax.left_out_models(X, y, losses.squared(), regularizers.l1(), lam), new)
    )


def mapie(X, y, new, lam, folds):
    kept = len(y) * (1 - 1 / folds.get_n_splits(X))
    model = CrossConformalRegressor(Lasso(lam / kept), 0.9, method="plus", cv=folds)
    return model.fit_conformalize(X, y).predict_interval(new)[1][..., 0].T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.machine()
    names = "alojax", "jackknife+", "10-fold CV+"
    row = harness.table(
        "table", "train × columns", *(f"{name}: coverage, width, s" for name in names), "time over jackknife+"
    )
    for name, (source, response, drop) in TABLES.items():
        X, y, _ = tables.columns(source, response, drop)
        order = np.random.default_rng(0).permutation(len(y))
        train, test = np.split(order, [min(1200, len(y) * 3 // 4)])
        path, test = alojax.alo_path(X[train], y[train], losses.squared(), regularizers.l1()), test[:1000]
        problem = X[train], y[train].astype(float), X[test], float(path.lambdas[alojax.select(path)])
        results = [harness.race(functools.partial(ours, *problem), repeats=3)[0][1:]]
        results += [harness.once(functools.partial(mapie, *problem, folds)) for folds in (LeaveOneOut(), KFold(10))]
        cells = [
            f"{np.mean((low <= y[test]) & (y[test] <= high)):.1%}, {np.mean(high - low):.4g}, {seconds:.2g}"
            for seconds, (low, high) in results
        ]
        row(name, f"{train.size} × {X.shape[1]}", *cells, f"1/{results[1][0] / results[0][0]:.0f}")
