"""Fit plus ALO beside the peers' fits: `python benchmarks/speed.py [--adelie PYTHON] [--pcmac FILE] [part ...]`.

It prints the rows behind docs/speed.md and writes docs/speed.png. alojax runs on whatever backend JAX finds. A peer
that is not installed is left out. adelie needs NumPy 1, so it runs in the environment of the Python given.

Each side's accuracy is the largest violation of the optimality conditions along the path, relative to λ.
"""

import argparse
import functools
import pathlib

import designs
import harness
import kinks
import large
import matplotlib.pyplot as plt
import numpy as np
import peers
import scipy.sparse
import scipy.special
import startup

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


def compare(row, work, ours, rivals, accuracy, repeats=3, timed_apart=None):
    """Race `ours` against the rivals that are installed, and print a row for each."""
    rivals = {name: run for name, run in rivals.items() if peers.installed(name)}
    (_, warm, path), *results = harness.race(ours, *rivals.values(), repeats=repeats)
    assert harness.converged(path)
    cells = work, warm, accuracy(path.coef, path.intercept)
    timed = {name: result[1:] for name, result in zip(rivals, results, strict=True)} | (timed_apart or {})
    for name, (seconds, fits) in timed.items():
        row(*cells, name, seconds, accuracy(*fits), warm / seconds)
        RATIOS[work, name], cells = warm / seconds, ("",) * 3
    if not timed:
        row(*cells, *[""] * 4)


def glm(row, options, work, X, y, family, ratio, lambdas, intercept, size=1):
    loss, mean = FAMILIES[family]
    penalty = regularizers.l1() if ratio == 1 else regularizers.elastic_net(ratio)
    penalty = penalty if size == 1 else regularizers.group_lasso(np.arange(X.shape[1]) // size)
    problem = X, y, family, ratio, lambdas, intercept
    # python-glmnet has neither groups nor the Poisson family.
    rivals = {} if family == "poisson" or size > 1 else {"glmnet": lambda: peers.glmnet(*problem)}
    accuracy = functools.partial(harness.violation, X, y, mean, penalty.prox, lambdas)
    ours = functools.partial(alojax.alo_path, X, y, loss, penalty, lambdas, fit_intercept=intercept)
    apart = peers.adelie(options.adelie, *problem, size) if options.adelie else None
    compare(row, f"{work} {X.shape[0]} × {X.shape[1]}", ours, rivals, accuracy, 1 if family == "poisson" else 3, apart)
    if np.asarray(ours().exact).all(1).any():  # The call has refitted whole λ, which the peers' fits do not.
        plain = functools.partial(ours, repair=False)
        compare(row, f"{work} {X.shape[0]} × {X.shape[1]}, repair=False", plain, rivals, accuracy, 2, apart)


def lasso(row, options):
    for n, p in designs.TABLE_1:
        X, y, lambdas = designs.table_1(n, p)
        glm(row, options, "lasso", X, y, "gaussian", 1.0, lambdas, False)
    X, y, lambdas = designs.table_1(800, 800)
    runs = (
        functools.partial(alojax.alo_path, x, y, losses.squared(), regularizers.l1(), lambdas)
        for x in (X.astype("f4"), X)
    )
    (_, narrow, _), (_, wide, _) = harness.race(*runs)
    row("float32 lasso 800 × 800", narrow, "", "alojax in float64", wide, "", narrow / wide)


def glms(row, options):
    for work, family, ratio, size in [
        ("logistic lasso", "binomial", 1.0, 1),
        ("elastic net", "gaussian", 0.5, 1),
        ("group lasso", "gaussian", 1.0, 10),
        ("Poisson lasso", "poisson", 1.0, 1),
    ]:
        for n, p in GLM_SIZES:
            X, y = designs.toeplitz(n, p, family=family)
            y = y / y.std() if family == "gaussian" else y  # glmnet scales y, which would change its ridge part.
            top = np.linalg.norm((X.T @ (y - y.mean())).reshape(-1, size), axis=1).max() / ratio / size**0.5
            glm(row, options, work, X, y, family, ratio, designs.falling(top, 2, 50), True, size)


def text(row, options):
    if not options.pcmac:
        return
    parts = np.load(options.pcmac)
    counts = np.log1p(parts["data"].astype(float)), parts["indices"], parts["indptr"]
    X, y = scipy.sparse.csr_matrix(counts, tuple(parts["shape"])), 1.0 * (parts["y"] == parts["y"].max())
    lambdas = designs.falling(np.abs(X.T @ (y - y.mean())).max(), 2.5, 50)
    ours = functools.partial(alojax.alo_path, X, y, losses.logistic(), regularizers.l1(), lambdas)
    rivals = {"glmnet 5-fold": functools.partial(peers.glmnet, X, y, "binomial", 1.0, lambdas, True, 5)}
    accuracy = functools.partial(harness.violation, X.toarray(), y, scipy.special.expit, alojax.prox.l1, lambdas)
    compare(row, "sparse logistic lasso, PCMAC", ours, rivals, accuracy, 1)
    compare(row, "the same, repair=False", functools.partial(ours, repair=False), rivals, accuracy)


def large_tables(row, _):
    for cells in large.rows():
        row(*cells)
        if cells[-1]:
            RATIOS[cells[0], cells[3]] = cells[-1]


def ridge(row, _):
    from sklearn.linear_model import RidgeCV

    lambdas = np.geomspace(1e3, 1e-2, 100)
    for n, p in [(4000, 300), (1600, 800), (400, 1600)]:
        X, y = designs.toeplitz(n, p)
        (_, warm, path), (_, seconds, peer) = harness.race(
            functools.partial(alojax.alo_path, X, y, losses.squared(), regularizers.ridge(), lambdas),
            functools.partial(RidgeCV(lambdas).fit, X, y),
            repeats=1 if n > p else 5,  # RidgeCV takes seconds for a tall X.
        )
        accuracy = functools.partial(harness.violation, X, y, lambda u: u, alojax.prox.ridge)
        theirs = accuracy([peer.alpha_], [peer.coef_], [peer.intercept_])
        row(
            f"ridge {n} × {p}",
            warm,
            accuracy(lambdas, path.coef, path.intercept),
            "RidgeCV",
            seconds,
            theirs,
            warm / seconds,
        )
        RATIOS[f"ridge {n} × {p}", "RidgeCV"] = warm / seconds


def slope(row, _):
    (X, y), weights = designs.toeplitz(300, 600), scipy.special.ndtri(1 - 0.1 * np.arange(1, 601) / 1200)
    lambdas = designs.falling(np.max(np.cumsum(-np.sort(-np.abs(X.T @ y))) / np.cumsum(weights)), 2, 20)
    penalty, rivals = (
        regularizers.slope(weights),
        {"sortedl1": functools.partial(peers.sortedl1, weights, X, y, lambdas)},
    )
    ours = functools.partial(alojax.alo_path, X, y, losses.squared(), penalty, lambdas, fit_intercept=False)
    accuracy = functools.partial(harness.violation, X, y, lambda u: u, penalty.prox, lambdas)
    compare(row, "SLOPE 300 × 600", ours, rivals, accuracy, 1)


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
    compare(row, "SVM 1000 × 4955", ours, rivals, accuracy, 2)


def kinked(*_):
    RATIOS.update(kinks.beside_peers())
    kinks.exact()
    kinks.processes()


def first_calls(*_):
    """A table of its own, so it comes last."""
    for (work, peer), ratio in startup.table().items():
        RATIOS[work, peer] = ratio


def draw():
    works = list(dict.fromkeys(work for work, _ in RATIOS))
    figure, ax = plt.subplots(figsize=(7.5, 0.24 * len(works) + 1.6), layout="constrained")
    kinds = {"the fastest peer's cross-validation": "s", "the fastest peer's one fit": "o", "starting JAX": "^"}
    kind = lambda peer: 0 if "fold" in peer or "CV" in peer else 2 if peer == "JAX" else 1
    for index, (label, marker) in enumerate(kinds.items()):
        points = {}
        for (work, peer), ratio in RATIOS.items():
            if kind(peer) == index:
                points[works.index(work)] = max(ratio, points.get(works.index(work), 0))
        ax.scatter(points.values(), points.keys(), marker=marker, label=label, zorder=2)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="alojax's fit + risk curve, over the other's time (left of 1 is faster)")
    ax.set_xticks(ticks := [0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50], map(str, ticks))
    ax.set_yticks(range(len(works)), works)
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(HERE.parent / "docs" / "speed.png", dpi=110)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lasso, glms, text, large_tables, ridge, slope, svm, kinked, first_calls)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all of them also write the picture")
    parser.add_argument("--adelie", help="the Python of an environment with adelie")
    parser.add_argument("--pcmac", help="scikit-feature's PCMAC as an .npz of its CSR parts, its shape and y")
    arguments = parser.parse_args()
    harness.machine()
    square = harness.jax.numpy.ones((2000, 2000))
    print(f"Matrix product: {16 / harness.race(lambda: square @ square)[0][1]:.0f} GFLOP/s")
    row = harness.table(*large.COLUMNS)
    for name in arguments.parts or parts:
        parts[name](row, arguments)
    if not arguments.parts:
        draw()
