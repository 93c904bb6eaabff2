"""The cost of exact leave-one-out, and of refining: `python benchmarks/exact.py`."""

import functools
import subprocess
import sys

import designs
import harness
import numpy as np
import peers
import tables

import alojax
from alojax import losses, regularizers

BBAI_SECONDS = 40
SAMPLED_ROWS = 20


def call(function, X, y, lambdas, **options):
    model = losses.squared(), regularizers.l1(), lambdas
    return functools.partial(function, X, y, *model, fit_intercept=False, **options)


def bbai(n, p):
    """bbai follows every row's whole path, down to λ = 0, and picks the best λ; it takes no grid."""
    try:
        return harness.apart(__file__, n, p, timeout=BBAI_SECONDS)
    except subprocess.TimeoutExpired:
        return f"> {BBAI_SECONDS}"
    except RuntimeError:
        return "failed"


def glmnet_refits(X, y, lambdas):
    for row in range(SAMPLED_ROWS):
        peers.glmnet(np.delete(X, row, 0), np.delete(y, row), "gaussian", 1.0, lambdas, False)


def cost():
    """glmnet refits a sample of the rows: the best time of a single short fit would not feel the machine's drift."""
    row = harness.table("n × p", "loo_path, s", "n glmnet fits, s", "ratio", "bbai, s")
    for n, p in [(800, 200), (200, 800), (400, 800)]:
        X, y, lambdas = designs.table_1(n, p)
        (_, seconds, path), (_, sample, _) = harness.race(
            call(alojax.loo_path, X, y, lambdas), functools.partial(glmnet_refits, X, y, lambdas)
        )
        assert not np.any(path.status)
        refits = sample * n / SAMPLED_ROWS
        row(f"{n} × {p}", seconds, refits, seconds / refits, bbai(n, p) if peers.installed("bbai") else "")


def tall():
    """One λ on the Ames houses, in units of the product XXᵀ."""
    row = harness.table("penalty", "loo_path at one λ, s", "XXᵀ, s", "products")
    X, y, variable = tables.columns("modeldata/ames", "Sale_Price")
    for name, penalty in [
        ("elastic net", regularizers.elastic_net()),
        ("group lasso", regularizers.group_lasso(variable)),
    ]:
        problem = X, np.log(y), losses.squared(), penalty
        path = alojax.alo_path(*problem)
        run = functools.partial(alojax.loo_path, *problem, [path.lambdas[alojax.select(path)]])
        (_, seconds, exact), (_, product, _) = harness.race(run, lambda: X @ X.T, repeats=3)
        assert not np.any(exact.status)
        row(name, seconds, product, seconds / product)


def repairs():
    """What the default call costs beyond the formula."""
    row = harness.table("table and model", "repair=False, s", "default, s", "ratio", "rows refitted")
    for name in ["Ames prices, lasso", "Ames prices, elastic net", "speech, logistic lasso"]:
        run = functools.partial(alojax.alo_path, *tables.TABLES[name]().arguments)
        (_, formula, _), (_, default, path) = harness.race(functools.partial(run, repair=False), run)
        row(name, formula, default, default / formula, int(path.exact.sum()))


def refining(seeds=4):
    row = harness.table(
        "n × p",
        "worst regret of ALO",
        "worst regret, refined",
        "λ refitted",
        "mean cost",
        "worst cost",
    )
    for n, p in [(300, 300), (400, 800), (100, 1000), (60, 2000)]:
        found = []
        for seed in range(10, 10 + seeds):
            X, y, lambdas = designs.table_1(n, p, seed)
            runs = call(alojax.loo_path, X, y, lambdas), call(alojax.alo_path, X, y, lambdas, refine=True)
            (_, whole, exact), (_, part, refined) = harness.race(*runs, repeats=2)
            regrets = [
                exact.risk[alojax.select(path)] / exact.risk.min() - 1
                for path in (call(alojax.alo_path, X, y, lambdas, repair=False)(), refined)
            ]
            found.append([*regrets, refined.exact.all(1).sum(), part / whole])
        mean, worst = np.mean(found, axis=0), np.max(found, axis=0)
        row(
            f"{n} × {p}",
            f"{worst[0]:.1%}",
            f"{worst[1]:.2%}",
            mean[2],
            mean[3],
            worst[3],
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cost, tall, repairs, refining)}
    if sys.argv[1:] and sys.argv[1] not in parts:
        from bbai.glm import Lasso

        X, y = designs.toeplitz(*map(int, sys.argv[1:]))
        print(harness.once(lambda: Lasso(fit_intercept=False).fit(X, y) and None)[0])
    else:
        harness.machine()
        for name in sys.argv[1:] or parts:
            parts[name]()
