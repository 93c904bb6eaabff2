"""The cost of exact leave-one-out for the lasso, and of refining: `python benchmarks/exact.py`."""

import functools
import subprocess
import sys

import designs
import harness
import numpy as np
import peers

import alojax

BBAI_SECONDS = 40


def call(function, X, y, lambdas, **options):
    model = alojax.losses.squared(), alojax.regularizers.l1(), lambdas
    return functools.partial(function, X, y, *model, fit_intercept=False, **options)


def bbai(n, p):
    """bbai follows every row's whole path, down to λ = 0, and picks the best λ; it takes no grid."""
    try:
        return harness.apart(__file__, n, p, timeout=BBAI_SECONDS)
    except subprocess.TimeoutExpired:
        return f"> {BBAI_SECONDS}"
    except RuntimeError:
        return "failed"


def cost():
    row = harness.table("n × p", "loo_path, s", "n glmnet fits, s", "ratio", "bbai, s")
    for n, p in [(800, 200), (200, 800), (400, 800)]:
        X, y, lambdas = designs.table_1(n, p)
        ((_, seconds, path),) = harness.race(call(alojax.loo_path, X, y, lambdas), repeats=2)
        assert not np.any(path.status)
        refits = n * harness.race(functools.partial(peers.glmnet, X, y, "gaussian", 1.0, lambdas, False))[0][1]
        row(f"{n} × {p}", seconds, refits, seconds / refits, bbai(n, p) if peers.installed("bbai") else "")


def refining(seeds=4):
    row = harness.table(
        "n × p", "worst regret of ALO", "worst regret, refined", "λ refitted", "mean cost", "worst cost"
    )
    for n, p in [(300, 300), (400, 800), (100, 1000), (60, 2000)]:
        X, y, lambdas = designs.table_1(n, p)
        call(alojax.alo_path, X, y, lambdas, refine=True)()
        found = []
        for seed in range(10, 10 + seeds):
            X, y, lambdas = designs.table_1(n, p, seed)
            whole, exact = harness.once(call(alojax.loo_path, X, y, lambdas))
            part, refined = harness.once(call(alojax.alo_path, X, y, lambdas, refine=True))
            regrets = [
                exact.risk[alojax.select(path)] / exact.risk.min() - 1
                for path in (call(alojax.alo_path, X, y, lambdas)(), refined)
            ]
            found.append([*regrets, refined.exact.all(1).sum(), part / whole])
        mean, worst = np.mean(found, axis=0), np.max(found, axis=0)
        row(f"{n} × {p}", f"{worst[0]:.1%}", f"{worst[1]:.2%}", mean[2], mean[3], worst[3])


if __name__ == "__main__":
    if sys.argv[1:]:
        from bbai.glm import Lasso

        X, y = designs.toeplitz(*map(int, sys.argv[1:]))
        print(harness.once(lambda: Lasso(fit_intercept=False).fit(X, y) and None)[0])
    else:
        harness.machine()
        cost()
        refining()
