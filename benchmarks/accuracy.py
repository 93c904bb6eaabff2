"""How good the chosen λ is, against exact leave-one-out: `python benchmarks/accuracy.py [public] [simulated]`.

Regret is the exact risk at the chosen λ over the least on the grid, minus 1. A curve's error is the median over λ of
its relative distance from the exact one. Times are warm.
"""

import argparse
import functools
import warnings

import designs
import harness
import numpy as np
import peers
import tables

import alojax

ROWS, COLUMNS, COUNT, SEEDS = 80, (36, 144), 10, 3
CALLS = {"formula": {"repair": False}, "default": {}, "refined": {"refine": True}}


def regret(exact, index):
    return (exact[index] - exact.min()) / abs(exact.min())


def percent(share):
    return f"{share:.1%}" if np.isfinite(share) else "no λ"


def public(word=""):
    """Public tables with the default grid. The peer's 10-fold runs on the same λ."""
    names = [f"{call}{score}" for call in (*CALLS, "10-fold") for score in ("", ", s")]
    row = harness.table("table and model", "n × p", *names, "peer", "choice in doubt")
    for name in [name for name in tables.TABLES if word in name]:
        table = tables.TABLES[name]()
        runs = [functools.partial(alojax.alo_path, *table.arguments, **options) for options in CALLS.values()]
        results = harness.race(*runs, repeats=1)
        lambdas = np.asarray(results[0][2].lambdas)
        exact = alojax.loo_path(*table.arguments, lambdas)
        assert harness.converged(exact)
        exact, cells = np.asarray(exact.risk), []
        for _, seconds, path in results:
            cells += [percent(regret(exact, alojax.select(path)) if np.isfinite(path.risk).any() else np.inf), seconds]
        with warnings.catch_warnings(action="ignore"):
            seconds, (peer, index) = harness.once(functools.partial(peers.ten_fold, table, lambdas))
        cells += ["", ""] if peer is None else [percent(regret(exact, index)), seconds]
        default = results[1][2]
        row(name, "{} × {}".format(*table.X.shape), *cells, peer or "", "yes" * ("choice is in doubt" in repr(default)))


def lasso(rng, n, p, count):
    X, y = designs.toeplitz(n, p, rng.integers(1000))
    lambdas = designs.falling(0.9 * np.abs(X.T @ y).max(), 1.5, count)
    return designs.Model(X, y, alojax.losses.squared(), alojax.regularizers.l1(), lambdas)


def measure(model):
    """Error and regret of each estimate."""
    exact = alojax.loo_path(*model.arguments, **model.options)
    assert harness.converged(exact)
    exact, run = np.asarray(exact.risk), functools.partial(alojax.alo_path, *model.arguments, **model.options)
    formula, folds = functools.partial(run, repair=False), np.zeros(COUNT)
    for fold in range(5):  # As usual in k-fold, λ is scaled with the number of rows.
        out = np.arange(ROWS) % 5 == fold
        fits = alojax.fit_path(*model[:4], 0.8 * model.lambdas, weights=~out, **model.options)
        folds += np.sum(model.loss.metric(alojax.predict(fits, model.X[out]), model.y[out]), axis=1) / ROWS
    curves = np.array([formula().risk, formula(smoothing="auto").risk, run().risk, folds])
    return [(np.median(np.abs(curve / exact - 1)), regret(exact, np.argmin(curve))) for curve in curves]


def simulated():
    """The paper's models, at sizes where exact leave-one-out is affordable for all. Means over seeds."""
    names = [
        f"{name} {score}" for name in ("formula", "smoothed", "default", "5-fold") for score in ("error", "regret")
    ]
    row = harness.table("model", "n × p", *names)
    for make in (lasso, *designs.PAPER):
        for p in COLUMNS:
            draws = [measure(make(np.random.default_rng(seed), ROWS, p, COUNT)) for seed in range(SEEDS)]
            row(make.__name__.replace("_", " "), f"{ROWS} × {p}", *map(percent, np.mean(draws, axis=0).ravel()))


if __name__ == "__main__":
    parts = {"public": public, "simulated": simulated}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--table", default="", help="only the public tables whose name holds this")
    arguments = parser.parse_args()
    parts["public"] = functools.partial(public, arguments.table)
    harness.machine()
    for name in arguments.parts or parts:
        parts[name]()
