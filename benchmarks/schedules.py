"""The batched schedule in float32, and the steadiness of repeated calls: `python benchmarks/schedules.py [word ...]`.

The word `responses` gives a sweep over those instead. The time on a GPU is an estimate, from the counts of
`counting.py` and the published rates below.
"""

import functools
import gc
import sys

import counting
import designs
import harness
import jax
import jax.numpy as jnp
import numpy as np
import peers

import alojax
from alojax import losses, regularizers

# NVIDIA's A100 data sheet gives 19.5 TFLOP/s in float32. We assume half of that for products, a twentieth for all else,
# 5 µs for each kernel, and 20 µs for each wait for the host.
PRODUCT_RATE, OTHER_RATE, KERNEL_SECONDS, WAIT_SECONDS = 19.5e12 / 2, 19.5e12 / 20, 5e-6, 2e-5


def problems(n):
    """Each with glmnet's family, if it has the model."""
    (X, y, lambdas), labels = designs.table_1(n, n), designs.toeplitz(n, n, family="binomial")[1]
    top = np.linalg.norm((X.T @ y).reshape(-1, 10), axis=1).max() / 10**0.5
    logistic = designs.falling(np.abs(X.T @ (labels - labels.mean())).max(), 2, 50)
    own = lambda u, y: jnp.where(y > u, 0.8, 0.2) * (y - u) ** 2, regularizers.separable(lambda b: abs(b) + b**2 / 1000)
    return {
        "lasso": (X, y, losses.squared(), regularizers.l1(), lambdas, "gaussian"),
        "logistic lasso": (X, labels, losses.logistic(), regularizers.l1(), logistic, "binomial"),
        "group lasso": (
            X,
            y,
            losses.squared(),
            regularizers.group_lasso(np.arange(n) // 10),
            designs.falling(top, 2, 50),
            None,
        ),
        "SVM": (X, labels, losses.hinge(), regularizers.ridge(), np.geomspace(100, 1, 50), None),
        "own pair": (X, y, *own, designs.falling(lambdas[0], 2, 50), None),
    }


def schedules(words):
    columns = "batched, s", "sequential, s", "over glmnet's fit", "error of the risk", "GFLOP", "in products", "kernels"
    row = harness.table("800 × 800", *columns, "waits", "scratch, MB", "GPU estimate, s")
    for name, (X, y, *model, family) in problems(800).items():
        if words and name not in words:
            continue
        narrow = X.astype(np.float32)
        runs = [
            functools.partial(alojax.alo_path, x, y, *model, schedule=s) for x, s in ((narrow, "batched"), (X, "auto"))
        ]
        runs += [functools.partial(peers.glmnet, X, y, family, 1.0, model[2], True)] * (
            bool(family) and peers.installed("glmnet")
        )
        (_, seconds, path), (_, sequential, want), *peer = harness.race(*runs, repeats=2 if family else 1)
        formula = lambda X, y=y, model=model: alojax.alo_path(X, y, *model, schedule="batched", repair=False).risk
        work, products, kernels, waits, scratch = counting.counted(formula, narrow)
        estimate = products / PRODUCT_RATE + (work - products) / OTHER_RATE
        estimate += kernels * KERNEL_SECONDS + waits * WAIT_SECONDS
        cells = seconds / peer[0][1] if peer else "", f"{np.max(np.abs(path.risk / want.risk - 1)):.0e}", work / 1e9
        counts = f"{products / work:.0%}", f"{kernels:,.0f}", f"{waits:,.0f}"
        row(name, seconds, sequential, *cells, *counts, scratch // 10**6, estimate)


def responses(count=1000, together=25):
    """The sweep of the manual, beside a loop over its responses."""
    X, y, lambdas = (x.astype(np.float32) for x in designs.table_1(500, 200))
    Y = y + np.random.default_rng(0).standard_normal((count, len(y)), np.float32)

    def risk(X, y):
        return alojax.alo_path(
            X, y, losses.squared(), regularizers.l1(), lambdas, repair=False, schedule="batched"
        ).risk

    sweep = jax.jit(lambda X, Y: jax.lax.map(functools.partial(risk, X), Y, batch_size=together)).lower(X, Y).compile()
    one = jax.jit(risk).lower(X, y).compile()
    (swept, got), (looped, want) = map(
        harness.once, (lambda: np.array(sweep(X, Y)), lambda: np.array([one(X, y) for y in Y]))
    )
    row = harness.table("lasso 500 × 200", "sweep, s", "loop, s", "ratio", "largest difference", "peak GB")
    row(f"{count:,} responses", swept, looped, swept / looped, f"{np.max(abs(got / want - 1)):.0e}", harness.peak_gb())


def resident_mb():
    gc.collect()
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) * 4096 // 10**6


def steadiness():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append("backend_compile" in event)
    )
    row = harness.table("calls with fresh data and penalties", "compilations so far", "resident MB")
    for call in range(1, 101):
        X, y = designs.toeplitz(100, 50, call)
        weights = np.random.default_rng(call).uniform(1, 2, 50)
        for penalty in (regularizers.l1(weights), regularizers.separable(lambda b, w=weights: w * (abs(b) + b**2))):
            alojax.alo_path(X, y, losses.squared(), penalty, [2.0, 1.0])
        if call in (1, 10, 100):
            row(call, sum(compiled), resident_mb())


if __name__ == "__main__":
    harness.machine()
    responses() if sys.argv[1:] == ["responses"] else schedules(sys.argv[1:])
    if not sys.argv[1:]:
        steadiness()
