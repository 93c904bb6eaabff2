"""Large and sparse X, and growth with size: `python benchmarks/size.py [name ...]`.

Each row has a process of its own. Times are warm, but for the sparse X, which hardly compiles. `growth` is the default
call of a logistic lasso on 30,000 and 300,000 rows, and `millions` the same on 3 million, which takes about 8 GB.
"""

import json
import sys

import designs
import harness
import numpy as np
import scipy.sparse
import scipy.special

import alojax

# name: rows, columns, share of entries filled, number of λ, decades of λ
CASES = {
    "tall/10": (20_000, 300, 1, 30, 2),
    "tall": (200_000, 300, 1, 30, 2),
    "wide/10": (200, 20_000, 1, 30, 1),
    "wide": (200, 200_000, 1, 30, 1),
    "sparse": (20_000, 200_000, 0.0005, 10, 1),
}
GROWTH = {"growth": (30_000, 300_000), "millions": (3_000_000,)}


def problem(n, p, filled, count, decades):
    rng = np.random.default_rng(0)
    if filled == 1:
        X, true = rng.standard_normal((n, p)), min(n, p) // 10
    else:
        X, true = (
            scipy.sparse.random_array((n, p), density=filled, format="csc", rng=rng, data_sampler=rng.standard_normal),
            1000,
        )
    y = X[:, :true] @ rng.choice([-1.0, 1.0], true) + 0.5 * rng.standard_normal(n)
    return X, y, designs.falling(np.abs(X.T @ y).max(), decades, count)


def measure(name, who):
    X, y, lambdas = problem(*CASES[name])
    if who == "alojax":
        model = alojax.losses.squared(), alojax.regularizers.l1(), lambdas
        run = lambda: alojax.alo_path(X, y, *model, fit_intercept=False)
        seconds, path = harness.once(run) if name == "sparse" else harness.race(run, repeats=1)[0][1:]
        assert harness.converged(path)
        return [seconds, harness.peak_gb(), int(np.count_nonzero(path.coef[-1])), int(np.isfinite(path.risk).sum())]
    import celer

    return [harness.once(lambda: celer.celer_path(X, y, "lasso", alphas=lambdas / len(y))[1])[0], harness.peak_gb()]


def default_call(n, p=20):
    """Its seconds, and the gigabytes of the process before it, at its peak, and of X and the result."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    y = rng.random(n) < scipy.special.expit(X @ np.where(np.arange(p) < p // 2, 0.3, 0))
    run = lambda: alojax.alo_path(X, y, alojax.losses.logistic(), alojax.regularizers.l1(), standardize=True)
    before, (seconds, path) = harness.peak_gb() - X.nbytes / 1e9, harness.once(run)
    assert harness.converged(path)
    peak, held = harness.peak_gb(), sum(array.nbytes for array in [X, *harness.jax.tree.leaves(path)]) / 1e9
    del path
    return [harness.once(run)[0] if n < 10**6 else seconds, before, peak, held]  # By then compiling does not count.


def growth(sizes):
    row = harness.table("X", "default call, s", "µs a row", "peak GB", "of which the imports", "X and the result")
    for n in sizes:
        seconds, before, peak, held = harness.apart(__file__, n, "rows")
        row(f"{n:,} × 20", seconds, 1e6 * seconds / n, peak, before, held)


def beside_celer(names):
    row = harness.table(
        "X", "λ", "fit + ALO, s", "peak GB", "last face", "λ with a risk", "celer's fit, s", "celer's GB"
    )
    for name in names:
        n, p, filled, count, _ = CASES[name]
        label = f"{'dense' if filled == 1 else 'sparse'} {n:,} × {p:,}"
        row(label, count, *harness.apart(__file__, name, "alojax"), *harness.apart(__file__, name, "celer"))


if __name__ == "__main__":
    if sys.argv[-1] in ("alojax", "celer"):
        print(json.dumps(measure(*sys.argv[1:])))
    elif sys.argv[-1] == "rows":
        print(json.dumps(default_call(int(sys.argv[1]))))
    else:
        harness.machine()
        names = sys.argv[1:] or [*CASES, "growth"]
        if cases := [name for name in names if name not in GROWTH]:
            beside_celer(cases)
        if sizes := [n for name in names for n in GROWTH.get(name, ())]:
            growth(sizes)
