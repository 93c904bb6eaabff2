"""Large and sparse X, and growth with size: `python benchmarks/size.py [name ...]`.

Each row has a process of its own. Times are warm, but for the sparse X, which hardly compiles.
"""

import json
import sys

import designs
import harness
import numpy as np
import scipy.sparse

import alojax

# name: rows, columns, share of entries filled, number of λ, decades of λ
CASES = {
    "tall/10": (20_000, 300, 1, 30, 2),
    "tall": (200_000, 300, 1, 30, 2),
    "wide/10": (200, 20_000, 1, 30, 1),
    "wide": (200, 200_000, 1, 30, 1),
    "sparse": (20_000, 200_000, 0.0005, 10, 1),
}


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


if __name__ == "__main__":
    if sys.argv[-1] in ("alojax", "celer"):
        print(json.dumps(measure(*sys.argv[1:])))
    else:
        harness.machine()
        row = harness.table(
            "X", "λ", "fit + ALO, s", "peak GB", "last face", "λ with a risk", "celer's fit, s", "celer's GB"
        )
        for name in sys.argv[1:] or CASES:
            n, p, filled, count, _ = CASES[name]
            label = f"{'dense' if filled == 1 else 'sparse'} {n:,} × {p:,}"
            row(label, count, *harness.apart(__file__, name, "alojax"), *harness.apart(__file__, name, "celer"))
