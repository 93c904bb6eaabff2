"""Buffers and pairs: `python benchmarks/folds.py`. It prints the tables of docs/choosing.md."""

import functools

import harness
import numpy as np
import scipy.signal
import scipy.special

import alojax
from alojax import losses, metrics, regularizers

MODELS = {"ridge": regularizers.ridge(), "lasso": regularizers.l1()}


def drifting(n, p, seed):
    """Columns and noise that are autoregressive, with a correlation of 0.9 between neighbours."""
    rng = np.random.default_rng(seed)
    series = scipy.signal.lfilter([0.19**0.5], [1, -0.9], rng.standard_normal((n + 50, p + 1)), axis=0)[50:]
    return series[:, :p], series[:, :5].sum(1) / 2 + series[:, p]


def choices():
    row = harness.table("400 × 60", "seed", "rows alone: risk, true risk", "buffer of 10: risk, true risk", "regret")
    for name, penalty in MODELS.items():
        for seed in range(3):
            (X, y), (new, truth) = drifting(400, 60, seed), drifting(20_000, 60, 100 + seed)
            problem, folds = (X, y, losses.squared(), penalty), alojax.buffered(np.arange(400), 10)
            paths = alojax.alo_path(*problem), alojax.alo_path(*problem, folds=folds)
            true = [np.mean((np.asarray(alojax.predict(p, new))[alojax.select(p)] - truth) ** 2) for p in paths]
            exact = np.asarray(alojax.loo_path(*problem, paths[1].lambdas, folds=folds).risk)
            cells = (f"{path.risk.min():.2f}, {risk:.2f}" for path, risk in zip(paths, true, strict=True))
            row(name, seed, *cells, f"{exact[alojax.select(paths[1])] / exact.min() - 1:.1%}")


def times():
    row, (X, y) = harness.table("5,000 × 100", "rows alone, s", "buffer of 10, s", "ratio"), drifting(5000, 100, 0)
    models = {name: (y, losses.squared(), penalty) for name, penalty in MODELS.items()}
    for name, model in (models | {"logistic lasso": (y > 0, losses.logistic(), MODELS["lasso"])}).items():
        plain = functools.partial(alojax.alo_path, X, *model)
        buffer = functools.partial(plain, folds=alojax.buffered(np.arange(5000), 10))
        (_, alone, _), (_, seconds, _) = harness.race(plain, buffer, repeats=2)
        row(name, alone, seconds, seconds / alone)


def pairs():
    row = harness.table("logistic ridge 44 × 20, seed", "largest error of the step over 10 λ")
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((44, 20))
        y = rng.random(44) < scipy.special.expit(X[:, :3].sum(1))
        problem, options = (
            (X, y, losses.logistic(), MODELS["ridge"], np.geomspace(1e3, 0.3, 10)),
            {"metric": metrics.discordance},
        )
        errors = alojax.alo_path(*problem, repair=False, **options).risk - alojax.loo_path(*problem, **options).risk
        row(seed, float(np.abs(errors).max()))


if __name__ == "__main__":
    harness.machine()
    choices()
    times()
    pairs()
