"""The peers, on alojax's scale of λ. Each returns coefficients `(L, p)` and intercepts `(L,)`.

This file does not import alojax, so that it also runs in adelie's environment.
"""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import timeit

import numpy as np


def installed(name):
    return importlib.util.find_spec(name.split()[0].replace("libsvm", "sklearn")) is not None


def glmnet(X, y, family, ratio, lambdas, intercept, folds=0):
    """With `folds`, its cross-validation and its fit to all rows."""
    import glmnet

    model = glmnet.ElasticNet if family == "gaussian" else glmnet.LogitNet
    options = {"standardize": False, "fit_intercept": intercept, "n_splits": folds}
    fit = model(alpha=ratio, lambda_path=lambdas / len(y), **options).fit(X, y)
    return np.squeeze(fit.coef_path_).T, np.ravel(fit.intercept_path_)


_CV_GLMNET = """
suppressMessages(library(glmnet)); given <- commandArgs(TRUE); set.seed(0)
A <- matrix(readBin(given[1], "double", file.size(given[1]) / 8), as.integer(given[2])); X <- A[, -1]; seconds <- Inf
for (form in if (mean(X != 0) < 0.5) list(as(X, "CsparseMatrix"), X) else list(X)) {
    time <- system.time(cv <- cv.glmnet(form, A[, 1], family = given[3], alpha = as.numeric(given[4]), nfolds = 5,
                                        nlambda = 50))[[3]]
    seconds <- min(seconds, time)
}
fit <- cv$glmnet.fit; writeBin(c(seconds, rbind(fit$lambda, fit$a0, as.matrix(fit$beta))), given[1])
"""


def cv_glmnet(X, y, family, ratio):
    """R's 5-fold cross-validation on its own grid: the seconds, then the λ and the fits; or None without R."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.NamedTemporaryFile() as file:
        np.c_[y, X].T.tofile(file.name)
        arguments = map(str, (file.name, len(y), family, ratio))
        subprocess.run(["Rscript", "-e", _CV_GLMNET.strip(), *arguments], check=True, timeout=600)
        seconds, *values = np.fromfile(file.name)
    fits = np.reshape(values, (-1, X.shape[1] + 2))
    return seconds, len(y) * fits[:, 0], fits[:, 2:], fits[:, 1]


def adelie(python, X, y, family, ratio, lambdas, intercept, size=1):
    """The best time of a fit and of five folds with a refit, each with the fits, from another interpreter."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/in.npz", X, y, family, ratio, lambdas, intercept, size)
        subprocess.run([python, __file__, folder], check=True, timeout=600)
        seconds, *fits = np.load(f"{folder}/out.npz").values()
    return {"adelie": (seconds[0], fits), "adelie 5-fold": (seconds[1], fits)}


def _adelie(folder):
    import adelie

    X, y, family, ratio, lambdas, intercept, size = np.load(f"{folder}/in.npz").values()
    options = {"alpha": float(ratio), "intercept": bool(intercept), "early_exit": False, "progress_bar": False}

    def fit(X, y, lambdas):
        glm, groups = getattr(adelie.glm, str(family))(y), np.arange(0, X.shape[1], size)
        return adelie.grpnet(np.asfortranarray(X), glm, groups=groups, lmda_path=lambdas / len(y), **options)

    runs = lambda: fit(X, y, lambdas), lambda: five_fold(fit, X, y, lambdas)
    seconds, state = [min(timeit.repeat(run, number=1, repeat=2)) for run in runs], runs[0]()
    np.savez(f"{folder}/out.npz", seconds, state.betas.toarray(), state.intercepts)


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
