"""Piecewise-linear losses on public tables, beside the peers: `python benchmarks/kinks.py [part ...]`.

Each side's accuracy is the largest relative excess of its objective over the least that any side reached. liblinear
has no hinge with the ℓ1 norm, so it fits the squared hinge, and its accuracy shows how far that is from the model.
"""

import functools
import shutil
import subprocess
import sys
import tempfile
import warnings

import harness
import numpy as np
import peers
import scipy.optimize
import survey
import tables

import alojax
from alojax import losses, regularizers

QUANTILE = {
    "hprice2": ("wooldridge/hprice2", "lprice", ["price"]),
    "CPS1985": ("AER/CPS1985", "wage", []),
    "beauty": ("wooldridge/beauty", "lwage", ["wage"]),
}
CLASSES = {"Pima": ("MASS/Pima.te", "type", []), "SwissLabor": ("AER/SwissLabor", "participation", [])}
KINKED = {
    "hinge": lambda y: losses.hinge(),
    "median": lambda y: losses.quantile(0.5),
    "ε-insensitive": lambda y: losses.epsilon_insensitive(float(y.std()) / 4),
}

_QUANTREG = """
suppressMessages(library(quantreg)); given <- commandArgs(TRUE)
values <- readBin(given[1], "double", file.size(given[1]) / 8)
count <- as.integer(given[3]); lambdas <- values[1:count]; A <- matrix(values[-(1:count)], as.integer(given[2]))
y <- A[, 1]; X <- cbind(1, A[, -1]); p <- ncol(X); folds <- seq_along(y) %% 5; best <- Inf
fit <- function(method, rows, lambda) suppressWarnings(method(
    rbind(X[rows, ], cbind(0, diag(2 * lambda, p - 1))), c(y[rows], rep(0, p - 1)), tau = 0.5))$coefficients
for (method in list(rq.fit.br, rq.fit.fnb)) {
    seconds <- system.time({
        for (k in 0:4) for (lambda in lambdas) X[folds == k, ] %*% fit(method, folds != k, 0.8 * lambda)
        whole <- sapply(lambdas, function(lambda) fit(method, TRUE, lambda))
    })[[3]]
    if (seconds < best) { best <- seconds; fits <- whole }
}
writeBin(c(best, fits), given[1])
"""
_SIMULATION = (
    "import numpy as np; r = np.random.default_rng(0); X = r.normal(size=(20000, 20)); "
    "y = X[:, :5].sum(1) + r.standard_t(3, 20000); "
    "signal = np.repeat(2 * r.normal(size=10), 100) + r.normal(size=1000); "
    "from alojax import alo_path, losses, regularizers as R; "
)
PROCESSES = {
    "median lasso 20,000 × 20": "X, y, losses.quantile(0.5), R.l1()",
    "SVM 20,000 × 20": "X, y > 0, losses.hinge(), R.ridge()",
    "fused lasso of 1,000 points": "np.eye(1000), signal, losses.squared(), R.fused_lasso()",
}


def loaded(source, response, drop):
    X, y, _ = tables.columns(source, response, drop)
    return X, y.astype(float) if y.dtype.kind in "fi" else 1.0 * (y == y[0])


def highs(X, y, lam, hinge):
    """By the dual program, which has only two constraints for each column. β is their multipliers' difference."""
    signs = 2 * y - 1
    targets, bounds = (signs, np.sort(np.c_[0 * y, signs], axis=1)) if hinge else (y, (-0.5, 0.5))
    found = scipy.optimize.linprog(
        -targets, np.vstack([X.T, -X.T]), np.full(2 * X.shape[1], lam), np.ones((1, len(y))), [0], bounds
    )
    above, below = np.split(found.ineqlin.marginals, 2)
    return below - above, -found.eqlin.marginals[0]


def liblinear(X, y, lam, _):
    from sklearn.svm import LinearSVC

    with warnings.catch_warnings(action="ignore"):
        model = LinearSVC(penalty="l1", C=1 / lam, dual=False).fit(X, y)
    return model.coef_[0], model.intercept_[0]


def five_fold(fit, X, y, lambdas, hinge):
    """The seconds of the cross-validation with the fits to all rows, and those fits."""

    def run():
        for kept in np.arange(len(y)) % 5 != np.arange(5)[:, None]:
            for lam in lambdas:
                fit(X[kept], y[kept], 0.8 * lam, hinge)
        return [fit(X, y, lam, hinge) for lam in lambdas]

    seconds, fits = harness.once(run)
    return seconds, *map(np.array, zip(*fits, strict=True))


def quantreg(X, y, lambdas):
    """The same by the faster of its simplex and its interior-point method, with the penalty as further rows."""
    with tempfile.NamedTemporaryFile() as file:
        np.r_[lambdas, np.c_[y, X].T.ravel()].tofile(file.name)
        arguments = map(str, (file.name, len(y), len(lambdas)))
        subprocess.run(["Rscript", "-e", _QUANTREG.strip(), *arguments], check=True, timeout=600)
        seconds, *values = np.fromfile(file.name)
    fits = np.reshape(values, (len(lambdas), -1))
    return seconds, fits[:, 1:], fits[:, 0]


def objectives(X, y, hinge, lambdas, coef, intercept, kept=1):
    u = np.asarray(coef) @ X.T + np.asarray(intercept)[:, None]
    values = np.maximum(1 - (2 * y - 1) * u, 0) if hinge else np.abs(u - y) / 2
    return np.sum(kept * values, axis=1) + lambdas * np.abs(coef).sum(1)


def beside_peers():
    """Print the table, and return the ratios by work and peer."""
    row, ratios = harness.table("default call", "alojax, s", "accuracy", "peer", "peer, s", "accuracy", "ratio"), {}
    for name, table in (QUANTILE | CLASSES).items():
        (X, y), hinge = loaded(*table), name in CLASSES
        loss = losses.hinge() if hinge else losses.quantile(0.5)
        _, warm, path = harness.race(functools.partial(alojax.alo_path, X, y, loss, regularizers.l1()), repeats=2)[0]
        lambdas, sides = np.asarray(path.lambdas), {"alojax": (warm, path.coef, path.intercept)}
        sides["HiGHS 5-fold"] = five_fold(highs, X, y, lambdas, hinge)
        if hinge and peers.installed("sklearn"):
            sides["liblinear 5-fold"] = five_fold(liblinear, X, y, lambdas, hinge)
        if not hinge and shutil.which("Rscript"):
            sides["quantreg 5-fold"] = quantreg(X, y, lambdas)
        values = np.array([objectives(X, y, hinge, lambdas, *side[1:]) for side in sides.values()])
        excess = [f"{worst:.0e}" for worst in np.max(values / values.min(0) - 1, axis=1)]
        work = f"{'ℓ1 SVM' if hinge else 'median lasso'}, {name} {X.shape[0]} × {X.shape[1]}"
        cells = work, warm, excess[0]
        for (peer, (seconds, *_)), accuracy in list(zip(sides.items(), excess, strict=True))[1:]:
            row(*cells, peer, seconds, accuracy, warm / seconds)
            ratios[work, peer], cells = warm / seconds, ("",) * 3
    return ratios


def exact():
    """Exact leave-one-out of the median lasso at a thirtieth of the largest λ, checked on every twentieth row."""
    row = harness.table("exact leave-one-out", "s", "in HiGHS fits", "excess over HiGHS's objectives")
    for name, table in QUANTILE.items():
        (X, y), model = loaded(*table), (losses.quantile(0.5), regularizers.l1())
        lam = float(alojax.fit_path(X, y, *model, n_lambdas=1).lambdas[0]) / 30
        runs = functools.partial(alojax.loo_path, X, y, *model, [lam]), functools.partial(highs, X, y, lam, False)
        (_, seconds, _), (_, one, _) = harness.race(*runs, repeats=3)
        models, rows = alojax.left_out_models(X, y, *model, lam, exact=True), np.arange(0, len(y), 20)
        kept = np.arange(len(y)) != rows[:, None]
        theirs = map(np.array, zip(*(highs(X[mask], y[mask], lam, False) for mask in kept), strict=True))
        ours = np.asarray(models.coef)[rows], np.asarray(models.intercept)[rows]
        excess = np.divide(*(objectives(X, y, False, lam, *fits, kept) for fits in (ours, theirs))) - 1
        row(f"{name} {X.shape[0]} × {X.shape[1]}", seconds, seconds / one, f"{np.abs(excess).max():.0e}")


def processes():
    """A new process's first path, beside one that only starts JAX."""

    def seconds(script):
        return harness.once(lambda: subprocess.check_call([sys.executable, "-c", script]))[0]

    row = harness.table("first path", "process, s", "over starting JAX")
    start = min(seconds("import jax.numpy as jnp; jnp.ones(3).sum().block_until_ready()") for _ in range(3))
    for name, call in PROCESSES.items():
        whole = seconds(f"{_SIMULATION}alo_path({call}).risk.block_until_ready()")
        row(name, whole, whole / start)


def random_tables(count=16, seed=11):
    """The default call on tables drawn as in `survey.py`, with the nearest kinked loss, against exact leave-one-out."""
    row = harness.table("table and model", "n × p", "warm, s", "λ refitted", "regret", "median error of the curve")
    for index in range(count):
        name, X, y, family, penalty, variable = survey.draw(seed, index, most_rows=1000)
        if family == "multinomial":
            continue
        loss = "hinge" if family == "logistic" else "median" if index % 3 else "ε-insensitive"
        problem = X, y, KINKED[loss](y), survey.PENALTIES[penalty](variable)
        _, warm, path = harness.race(functools.partial(alojax.alo_path, *problem), repeats=1)[0]
        risk = np.asarray(alojax.loo_path(*problem, path.lambdas).risk)
        errors = risk[alojax.select(path)] / risk.min() - 1, np.median(np.abs(path.risk / risk - 1))
        cells = "{} × {}".format(*X.shape), warm, int(path.exact.all(1).sum()), *(f"{error:.1%}" for error in errors)
        row(f"{name}, {loss} {penalty}", *cells)


PARTS = {part.__name__: part for part in (beside_peers, exact, processes, random_tables)}

if __name__ == "__main__":
    harness.machine()
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
