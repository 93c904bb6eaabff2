"""The cost of exact leave-one-out, and of refining: `python benchmarks/exact.py`."""

import functools
import subprocess
import sys
from unittest import mock

import designs
import harness
import numpy as np
import peers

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


def following():
    """Following the changes of face on one factorization, against the solver's refits from the ALO step."""
    row = harness.table("model", "n × p", "following, s", "refitting, s", "ratio")
    for name, loss, penalty, family, size, lam in [
        ("elastic net", losses.squared(), regularizers.elastic_net(0.5), "gaussian", (500, 800), 0.5),
        ("logistic lasso", losses.logistic(), regularizers.l1(), "binomial", (500, 800), 0.15),
        ("quantile lasso", losses.quantile(0.3), regularizers.l1(), "gaussian", (300, 80), 0.5),
    ]:
        run = functools.partial(alojax.loo_path, *designs.toeplitz(*size, family=family), loss, penalty, [lam])
        refit = mock.patch("alojax._leave_out.exact.followable", lambda _: False)(run)
        (_, followed, path), (_, refitted, other) = harness.race(run, refit, repeats=2)
        np.testing.assert_allclose(path.predictions, other.predictions, atol=1e-6)
        row(name, f"{size[0]} × {size[1]}", followed, refitted, followed / refitted)


def refining(seeds=8):
    row = harness.table(
        "n × p",
        "worst regret of ALO",
        "worst regret, refined",
        "λ refitted",
        "mean cost",
        "worst cost",
        "draws above ⅓",
    )
    for n, p in [(300, 300), (400, 800), (100, 1000), (60, 2000)]:
        found = []
        for seed in range(10, 10 + seeds):
            X, y, lambdas = designs.table_1(n, p, seed)
            runs = call(alojax.loo_path, X, y, lambdas), call(alojax.alo_path, X, y, lambdas, refine=True)
            (_, whole, exact), (_, part, refined) = harness.race(*runs, repeats=2)
            regrets = [
                exact.risk[alojax.select(path)] / exact.risk.min() - 1
                for path in (call(alojax.alo_path, X, y, lambdas)(), refined)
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
            sum(draw[3] > 1 / 3 for draw in found),
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        from bbai.glm import Lasso

        X, y = designs.toeplitz(*map(int, sys.argv[1:]))
        print(harness.once(lambda: Lasso(fit_intercept=False).fit(X, y) and None)[0])
    else:
        harness.machine()
        cost()
        following()
        refining()
