"""The peers, on alojax's scale of λ. Each returns coefficients `(L, p)` and intercepts `(L,)`.

This file does not import alojax, so that it also runs in adelie's environment.
"""

import importlib.util
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np


def installed(name):
    return importlib.util.find_spec(name.split()[0].replace("libsvm", "sklearn")) is not None


def glmnet(X, y, family, ratio, lambdas, intercept):
    import glmnet

    model = glmnet.ElasticNet if family == "gaussian" else glmnet.LogitNet
    fit = model(alpha=ratio, lambda_path=lambdas / len(y), standardize=False, fit_intercept=intercept, n_splits=0).fit(
        X, y
    )
    return np.squeeze(fit.coef_path_).T, np.ravel(fit.intercept_path_)


def adelie_apart(python, X, y, family, ratio, lambdas, intercept):
    """The best warm time and the fits, from another interpreter."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", X, y, family, ratio, lambdas, intercept)
        subprocess.run([python, __file__, folder], check=True, timeout=600)
        seconds, *fits = np.load(f"{folder}/out.npz").values()
    return float(seconds), fits


def _adelie(folder):
    import adelie

    X, y, family, ratio, lambdas, intercept = np.load(f"{folder}/in.npz").values()
    X, times = np.asfortranarray(X), []
    options = {"alpha": float(ratio), "intercept": bool(intercept), "early_exit": False, "progress_bar": False}
    for _ in range(4):
        start = time.perf_counter()
        state = adelie.grpnet(X, getattr(adelie.glm, str(family))(y), lmda_path=lambdas / len(y), **options)
        times.append(time.perf_counter() - start)
    np.savez(f"{folder}/out.npz", min(times), state.betas.toarray(), state.intercepts)


def skglm_groups(X, y, lambdas):
    from skglm import GroupLasso

    model = GroupLasso(10, weights=np.full(X.shape[1] // 10, 10**0.5), tol=1e-6, fit_intercept=False, warm_start=True)
    X = np.asfortranarray(X)
    with warnings.catch_warnings(action="ignore"):
        return np.array([model.set_params(alpha=lam / len(y)).fit(X, y).coef_.copy() for lam in lambdas]), 0 * lambdas


def sortedl1(weights, X, y, lambdas):
    from sortedl1 import Slope

    path = Slope(lam=weights, fit_intercept=False, tol=1e-6).path(X, y, alphas=lambdas / len(y))
    return np.squeeze(path.coefs).T, 0 * lambdas


def five_fold(fit, X, y, lambdas):
    """The fits of five folds, and then the fit to all rows."""
    for fold in range(5):
        train = np.arange(len(y)) % 5 != fold
        fit(X[train], y[train], 0.8 * lambdas)
    return fit(X, y, lambdas)


def ten_fold(table, lambdas):
    """A peer's name and the index that its 10-fold cross-validation picks, after its refit; or None, if none fits."""
    from sklearn import linear_model, model_selection, svm

    X, y, n = table.X, table.y, len(table.y)
    folds = model_selection.KFold(10, shuffle=True, random_state=0)
    if table.family in ("gaussian", "binomial") and table.ratio > 0 and installed("glmnet"):
        import glmnet

        # glmnet scales y, and so its ridge part, by y's deviation. Other λ and mixing weights undo that.
        mix = np.array([table.ratio, (1 - table.ratio) * (y.std() if table.family == "gaussian" else 1)])
        gaussian = glmnet.ElasticNet, "mean_squared_error"
        model, scoring = gaussian if table.family == "gaussian" else (glmnet.LogitNet, "log_loss")
        options = {"standardize": False, "n_splits": 10, "scoring": scoring, "random_state": 0}
        fit = model(alpha=mix[0] / mix.sum(), lambda_path=lambdas * mix.sum() / n, **options).fit(X, y)
        return "glmnet", int(np.argmax(fit.cv_mean_score_))

    def hinge(model, X, y):
        return -np.mean(np.maximum(1 - (2 * y - 1) * model.decision_function(X), 0))

    searches = {
        ("gaussian", 0): (linear_model.Ridge(), {"alpha": 0.9 * lambdas}, "neg_mean_squared_error"),
        ("binomial", 0): (
            linear_model.LogisticRegression(solver="newton-cholesky"),
            {"C": 1 / (0.9 * lambdas)},
            "neg_log_loss",
        ),
        ("median", 1): (linear_model.QuantileRegressor(), {"alpha": lambdas / n}, "neg_mean_absolute_error"),
        ("hinge", 0): (svm.SVC(kernel="linear", max_iter=10**5), {"C": 1 / (0.9 * lambdas)}, hinge),
    }
    if (table.family, table.ratio) not in searches:
        return None, None
    model, grid, scoring = searches[table.family, table.ratio]
    return "scikit-learn", model_selection.GridSearchCV(model, grid, scoring=scoring, cv=folds).fit(X, y).best_index_


def libsvm(X, y, lambdas, folds, tol=1e-3):
    """The kernel is computed once, inside the time, and shared by all folds."""
    from sklearn.svm import SVC

    kernel, duals = X @ X.T, np.zeros((len(lambdas), len(y)))
    for fold in range(folds):
        train = np.arange(len(y)) % folds != fold
        inner, outer = kernel[np.ix_(train, train)], kernel[np.ix_(~train, train)]
        for lam in lambdas:
            SVC(C=1 / lam, kernel="precomputed").fit(inner, y[train]).decision_function(outer)
    fits = [SVC(C=1 / lam, kernel="precomputed", tol=tol).fit(kernel, y) for lam in lambdas]
    for dual, fit in zip(duals, fits, strict=True):
        dual[fit.support_] = fit.dual_coef_[0]
    return duals @ X, np.array([fit.intercept_[0] for fit in fits])


if __name__ == "__main__":
    _adelie(sys.argv[1])
