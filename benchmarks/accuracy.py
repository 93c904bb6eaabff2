"""ALO (plain, smoothed, refined) and 5-fold against exact leave-one-out: `python benchmarks/accuracy.py [--seeds N]`.

The models are the paper's, at sizes where exact leave-one-out is affordable for all. A curve's error is the median over
λ of its relative distance from the exact one. Regret is the exact risk at the chosen λ over the least, minus 1. Both
are means over seeds.
"""

import argparse

import designs
import harness
import numpy as np

import alojax

ROWS, COLUMNS, COUNT = 80, (36, 144), 10


def lasso(rng, n, p, count):
    X, y = designs.toeplitz(n, p, rng.integers(1000))
    return designs.Model(
        X,
        y,
        alojax.losses.squared(),
        alojax.regularizers.l1(),
        designs.falling(0.9 * np.abs(X.T @ y).max(), 1.5, count),
    )


def measure(model):
    """Error and regret of each estimate, and ALO's errors with whether each λ was in doubt."""
    exact = alojax.loo_path(*model.arguments, **model.options)
    assert harness.converged(exact)
    exact, plain = np.asarray(exact.risk), alojax.alo_path(*model.arguments, **model.options)
    refined = alojax.alo_path(*model.arguments, refine=True, **model.options)
    folds = np.zeros(COUNT)
    for fold in range(5):  # As usual in k-fold, λ is scaled with the number of rows.
        out = np.arange(ROWS) % 5 == fold
        fits = alojax.fit_path(*model[:4], 0.8 * model.lambdas, weights=~out, **model.options)
        folds += np.sum(model.loss.metric(alojax.predict(fits, model.X[out]), model.y[out]), axis=1) / ROWS
    smoothed = alojax.alo_path(*model.arguments, smoothing="auto", **model.options)
    curves = [plain.risk, smoothed.risk, refined.risk, folds]
    errors = np.abs(np.array(curves) / exact - 1)
    scores = [
        (np.median(error), exact[np.argmin(curve)] / exact.min() - 1)
        for error, curve in zip(errors, curves, strict=True)
    ]
    return scores, np.column_stack([errors[0], plain.in_doubt])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    harness.machine()
    names = [f"{name} {score}" for name in ("ALO", "smoothed", "refined", "5-fold") for score in ("error", "regret")]
    row, doubts = harness.table("model", "n × p", *names), []
    for make in (lasso, *designs.PAPER):
        for p in COLUMNS:
            scores, flags = zip(
                *(measure(make(np.random.default_rng(seed), ROWS, p, COUNT)) for seed in seeds), strict=True
            )
            scores, label = np.mean(scores, axis=0), (make.__name__.replace("_", " "), f"{ROWS} × {p}")
            row(*label, *(f"{score:.1%}" for score in scores.ravel()))
            doubts += flags
            harness.jax.clear_caches()
    errors, flagged = np.concatenate(doubts).T
    row = harness.table("λ", "count", "median error", "95th percentile", "largest")
    for label, chosen in (("not in doubt", flagged == 0), ("in doubt", flagged == 1)):
        row(
            label,
            int(chosen.sum()),
            *(f"{value:.1%}" for value in np.quantile(errors[chosen], [0.5, 0.95, 1], method="nearest")),
        )
