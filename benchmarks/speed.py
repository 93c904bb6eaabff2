"""Fit plus ALO beside the peers' fits: `python benchmarks/speed.py [--adelie PYTHON] [part ...]`.

It prints the tables of docs/speed.md and writes docs/speed.png. alojax runs on whatever backend JAX finds. A peer that
is not installed is left out. adelie needs NumPy 1, so it runs in the environment of the interpreter given.

Each side's accuracy is the largest violation of the optimality conditions along the path, relative to λ.
"""

import argparse
import functools
import pathlib
import subprocess
import sys
import tempfile

import designs
import harness
import matplotlib.pyplot as plt
import numpy as np
import peers
import scipy.special

import alojax
from alojax import losses, regularizers

HERE = pathlib.Path(__file__).parent
GLM_SIZES = [(800, 800), (400, 1600), (4000, 300)]
FAMILIES = {
    "gaussian": (losses.squared(), lambda u: u),
    "binomial": (losses.logistic(), scipy.special.expit),
    "poisson": (losses.poisson(), np.exp),
}
RATIOS = {}
COLUMNS = "work", "fit + ALO, s", "first call, s", "accuracy", "peer", "peer, s", "its accuracy", "ratio"


def violation(X, y, mean, prox, lambdas, coef, intercept):
    """The gradient mapping at a short step, which is the distance from the optimality conditions."""
    worst = 0.0
    for lam, beta, level in zip(lambdas, np.asarray(coef), np.asarray(intercept), strict=False):
        step = 1e-3 / np.mean(np.sum(X**2, axis=0))
        image = prox(beta - step * (mean(X @ beta + level) - y) @ X, step * lam)
        worst = max(worst, np.abs(beta - image).max() / step / lam)
    return f"{worst:.0e}"


def compare(row, work, ours, rivals, accuracy, repeats=5, timed_apart=None):
    """Race `ours` against the rivals that are installed, and print a row for each."""
    rivals = {name: run for name, run in rivals.items() if peers.installed(name)}
    (first, warm, path), *results = harness.race(ours, *rivals.values(), repeats=repeats)
    assert harness.converged(path)
    cells = work, warm, first, accuracy(path.coef, path.intercept)
    timed = {name: result[1:] for name, result in zip(rivals, results, strict=True)} | (timed_apart or {})
    for name, (seconds, fits) in timed.items():
        row(*cells, name, seconds, accuracy(*fits), warm / seconds)
        RATIOS[work, name], cells = warm / seconds, ("",) * 4
    if not timed:
        row(*cells, *[""] * 4)


def glm(row, adelie, work, X, y, family, ratio, lambdas, intercept):
    loss, mean = FAMILIES[family]
    penalty = regularizers.l1() if ratio == 1 else regularizers.elastic_net(ratio)
    problem = X, y, family, ratio, lambdas, intercept
    rivals = {} if family == "poisson" else {"glmnet": lambda: peers.glmnet(*problem)}  # python-glmnet has no Poisson.
    accuracy = functools.partial(violation, X, y, mean, lambda z, t: alojax.prox.elastic_net(z, t, ratio), lambdas)
    ours = lambda: alojax.alo_path(X, y, loss, penalty, lambdas, fit_intercept=intercept)
    apart = {"adelie": peers.adelie_apart(adelie, *problem)} if adelie else None
    compare(row, f"{work} {X.shape[0]} × {X.shape[1]}", ours, rivals, accuracy, 7 if work == "lasso" else 4, apart)


def lasso(row, adelie):
    for n, p in designs.TABLE_1:
        X, y, lambdas = designs.table_1(n, p)
        glm(row, adelie, "lasso", X, y, "gaussian", 1.0, lambdas, False)


def glms(row, adelie):
    for work, family, ratio in [
        ("logistic lasso", "binomial", 1.0),
        ("elastic net", "gaussian", 0.5),
        ("Poisson lasso", "poisson", 1.0),
    ]:
        for n, p in GLM_SIZES:
            X, y = designs.toeplitz(n, p, family=family)
            y = y / y.std() if family == "gaussian" else y  # glmnet scales y, which would change its ridge part.
            glm(
                row,
                adelie,
                work,
                X,
                y,
                family,
                ratio,
                designs.falling(np.abs(X.T @ (y - y.mean())).max() / ratio, 2, 50),
                True,
            )


def ridge(row, _):
    from sklearn.linear_model import RidgeCV

    lambdas = np.geomspace(1e3, 1e-2, 100)
    for n, p in [(4000, 300), (1600, 800), (400, 1600)]:
        X, y = designs.toeplitz(n, p)
        (first, warm, path), (_, seconds, peer) = harness.race(
            functools.partial(alojax.alo_path, X, y, losses.squared(), regularizers.ridge(), lambdas),
            functools.partial(RidgeCV(lambdas).fit, X, y),
            repeats=2 if n > p else 15,  # RidgeCV takes seconds for a tall X.
        )
        accuracy = functools.partial(violation, X, y, lambda u: u, alojax.prox.ridge)
        theirs = accuracy([peer.alpha_], [peer.coef_], [peer.intercept_])
        row(
            f"ridge {n} × {p}",
            warm,
            first,
            accuracy(lambdas, path.coef, path.intercept),
            "RidgeCV",
            seconds,
            theirs,
            warm / seconds,
        )
        RATIOS[f"ridge {n} × {p}", "RidgeCV"] = warm / seconds


def structured(row, _):
    X, y = designs.toeplitz(300, 600)
    groups, weights = np.arange(600) // 10, scipy.special.ndtri(1 - 0.1 * np.arange(1, 601) / 1200)
    group_top = np.linalg.norm((X.T @ y).reshape(-1, 10), axis=1).max() / np.sqrt(10)
    slope_top = np.max(np.cumsum(-np.sort(-np.abs(X.T @ y))) / np.cumsum(weights))
    for work, penalty, top, name, fit in [
        ("group lasso", regularizers.group_lasso(groups), group_top, "skglm", peers.skglm_groups),
        ("SLOPE", regularizers.slope(weights), slope_top, "sortedl1", functools.partial(peers.sortedl1, weights)),
    ]:
        lambdas = designs.falling(top, 2, 20)
        rivals = {
            name: functools.partial(fit, X, y, lambdas),
            f"{name} 5-fold": functools.partial(peers.five_fold, fit, X, y, lambdas),
        }
        ours = functools.partial(alojax.alo_path, X, y, losses.squared(), penalty, lambdas, fit_intercept=False)
        compare(
            row,
            f"{work} 300 × 600",
            ours,
            rivals,
            functools.partial(violation, X, y, lambda u: u, penalty.prox, lambdas),
            2,
        )


def svm(row, _):
    (X, y), lambdas = designs.mnist_products(), np.geomspace(1e4, 1, 20)
    ours = functools.partial(alojax.alo_path, X, y, losses.hinge(), regularizers.ridge(), lambdas)

    def objective(coef, intercept):
        margins = (2 * y - 1) * (np.asarray(coef) @ X.T + np.asarray(intercept)[:, None])
        return np.maximum(1 - margins, 0).sum(1) + lambdas * np.sum(np.square(coef), axis=1) / 2

    @functools.cache
    def least():
        return objective(*peers.libsvm(X, y, lambdas, folds=0, tol=1e-10))

    # A hinge has no gradient, so this is the excess of the objective over that of libsvm at a tight tolerance.
    accuracy = lambda *fits: f"{max(np.max(objective(*fits) / least() - 1), 0):.0e}"
    rivals = {
        name: functools.partial(peers.libsvm, X, y, lambdas, folds)
        for name, folds in (("libsvm", 0), ("libsvm 5-fold", 5))
    }
    compare(row, "SVM 1000 × 4955", ours, rivals, accuracy, 3)


def startup(row, _):
    if not peers.installed("glmnet"):
        return
    X, y, lambdas = designs.table_1(800, 800)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/data.npz", X=X, y=y, lambdas=lambdas)
        load = f"import numpy; X, y, lambdas = numpy.load({folder + '/data.npz'!r}).values(); "
        scripts = [
            "from alojax import *; alo_path(X, y, losses.squared(), regularizers.l1(), lambdas, fit_intercept=False)",
            "from glmnet import ElasticNet; "
            "ElasticNet(lambda_path=lambdas / 800, n_splits=5, standardize=False, fit_intercept=False).fit(X, y)",
        ]
        runs = (functools.partial(subprocess.check_call, [sys.executable, "-c", load + script]) for script in scripts)
        (_, ours, _), (_, theirs, _) = harness.race(*runs, repeats=2)
    row("new process, lasso 800 × 800", "", ours, "", "glmnet 5-fold", theirs, "", ours / theirs)
    RATIOS["new process, lasso 800 × 800", "glmnet 5-fold"] = ours / theirs


def draw():
    works = list(dict.fromkeys(work for work, _ in RATIOS))
    figure, ax = plt.subplots(figsize=(7.5, 0.24 * len(works) + 1.6), layout="constrained")
    kinds = {"the peer's fit": "o", "adelie's fit": "^", "the peer's 5-fold CV": "s"}
    kind = lambda peer: (
        "the peer's 5-fold CV" if "fold" in peer else "adelie's fit" if peer == "adelie" else "the peer's fit"
    )
    for label, marker in kinds.items():
        points = [(ratio, works.index(work)) for (work, peer), ratio in RATIOS.items() if kind(peer) == label]
        if points:
            ax.scatter(*zip(*points, strict=True), marker=marker, label=label, zorder=2)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="alojax's fit + risk curve, over the peer's time (left of 1 is faster)")
    ax.set_xticks(ticks := [0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20], map(str, ticks))
    ax.set_yticks(range(len(works)), works)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(HERE.parent / "docs" / "speed.png", dpi=110)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lasso, glms, ridge, structured, svm, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all of them also write the picture")
    parser.add_argument("--adelie", help="the Python of an environment with adelie")
    arguments = parser.parse_args()
    harness.machine()
    square = harness.jax.numpy.ones((2000, 2000))
    print(f"Matrix product: {16 / harness.race(lambda: square @ square)[0][1]:.0f} GFLOP/s")
    row = harness.table(*COLUMNS)
    for name in arguments.parts or parts:
        parts[name](row, arguments.adelie)
    if not arguments.parts:
        draw()
