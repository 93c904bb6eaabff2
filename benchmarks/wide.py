"""More columns than rows: `python benchmarks/wide.py [--seeds 3] [--no-regret] [model ...]`.

Two times, each beside its peer's. *The formula* is `repair=False`, beside one fit of python-glmnet, as in the paper's
Table 1. *The default call* is beside that peer's 10-fold cross-validation on the same 50 λ, each with the regret of its
choice. Times are warm, and medians over the seeds; regrets are the worst.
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
from alojax import losses, regularizers

SIZES = [(200, 800), (150, 300), (60, 2000), (100, 5000)]
MODELS = {
    "lasso": (losses.squared(), regularizers.l1(), "gaussian", 1.0),
    "elastic-net": (losses.squared(), regularizers.elastic_net(0.5), "gaussian", 0.5),
    "logistic-lasso": (losses.logistic(), regularizers.l1(), "binomial", 1.0),
}
STRIDE = 3


def exact_risks(table, lambdas, choices):
    """At every third λ, and then at those near the least and at the choices. All would take minutes."""

    def at(index):
        return np.asarray(alojax.loo_path(*table.arguments, lambdas[index]).risk)

    risk, index = np.full(lambdas.size, np.inf), np.arange(lambdas.size)
    risk[::STRIDE] = at(index[::STRIDE])
    near = index[(abs(index - risk.argmin()) < STRIDE) | np.isin(index, choices)]
    risk[near] = at(near)
    return risk


def measure(table, with_regret):
    lambdas = np.asarray(alojax.fit_path(*table.arguments, min_ratio=0.01).lambdas)
    ours = functools.partial(alojax.alo_path, *table.arguments, lambdas)
    fit = functools.partial(peers.glmnet, table.X, table.y, table.family, table.ratio, lambdas, True)
    runs = functools.partial(ours, repair=False), fit, ours, functools.partial(peers.ten_fold, table, lambdas)
    _, seconds, (_, _, path, (_, index)) = zip(*harness.race(*runs, repeats=1), strict=True)
    choices, regrets = [alojax.select(path), index], [np.nan, np.nan]
    if with_regret:
        risk = exact_risks(table, lambdas, choices)
        regrets = risk[choices] / risk.min() - 1
    return *seconds, *regrets, "choice is in doubt" in repr(path)


def main(models, seeds, with_regret):
    times = "formula, s", "one fit, s", "default, s", "10-fold, s", "default over 10-fold"
    row = harness.table("model", "n × p", *times, "default's regret", "10-fold's", "in doubt")
    for name in models:
        for n, p in SIZES:
            problems = (designs.toeplitz(n, p, seed, MODELS[name][2]) for seed in range(seeds))
            found = np.array([measure(tables.Table(*problem, *MODELS[name]), with_regret) for problem in problems])
            regrets = (f"{regret:.1%}" if with_regret else "" for regret in found[:, 4:6].max(0))
            ratio = np.median(found[:, 2] / found[:, 3])
            row(name, f"{n} × {p}", *np.median(found[:, :4], axis=0), ratio, *regrets, int(found[:, 6].sum()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(MODELS)}")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument(
        "--no-regret", action="store_true", help="skip exact leave-one-out, which takes most of the time"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    harness.machine()
    main(arguments.models or MODELS, arguments.seeds, not arguments.no_regret)
