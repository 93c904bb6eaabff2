"""The two schedules on a logistic lasso, and the steadiness of repeated calls: `python benchmarks/schedules.py`."""

import functools
import gc
from unittest import mock

import designs
import harness
import jax
import numpy as np

import alojax
from alojax import _routes, losses, regularizers
from alojax._routes import general

N, P, COUNT = 400, 200, 32


def steps_of(run):
    """The Newton steps at each λ, which only the solver sees."""
    solve_path, seen = general.solve_path, []
    general.solve_path = lambda *arguments: seen.append(solve_path(*arguments)) or seen[0]
    try:
        path = run()
    finally:
        general.solve_path = solve_path
    return np.asarray(seen[0].steps), np.count_nonzero(path.coef, axis=1) + 1


@mock.patch.object(_routes, "ROUTES", [general.ROUTE])
def schedules():
    """Of the general route. This model has a faster route, which the sequential schedule would take."""
    X, y = designs.toeplitz(N, P, family="binomial")
    lambdas = designs.falling(np.abs(X.T @ (y - y.mean())).max(), 2, COUNT)
    row = harness.table("schedule", "steps in sequence", "GFLOP", "share in matrix-matrix products", "seconds")
    for schedule, size in (("sequential", 1), ("batched", 8), ("batched", COUNT)):
        run = functools.partial(
            alojax.alo_path,
            X,
            y,
            losses.logistic(),
            regularizers.l1(),
            lambdas,
            schedule=schedule,
            batch_size=size,
            repair=False,
        )
        steps, faces = (array.reshape(-1, size).max(1) for array in steps_of(run))
        # Operations are counted from each chunk's steps and largest face, without padding. The products with X are
        # matrix-vector products for one λ, and matrix-matrix products for a chunk.
        gram, factor, with_x = (size * steps @ cost for cost in (2 * N * faces**2, faces**3 / 3, 0 * faces + 8 * N * P))
        total = gram + factor + with_x
        row(
            f"{schedule}, {size} λ at a time",
            int(steps.sum()),
            total / 1e9,
            f"{(gram + with_x * (size > 1)) / total:.0%}",
            harness.race(run, repeats=2)[0][1],
        )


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
    for call in range(1, 301):
        X, y = designs.toeplitz(100, 50, call)
        weights = np.random.default_rng(call).uniform(1, 2, 50)
        for penalty in (regularizers.l1(weights), regularizers.separable(lambda b, w=weights: w * (abs(b) + b**2))):
            alojax.alo_path(X, y, losses.squared(), penalty, [2.0, 1.0])
        if call in (1, 30, 300):
            row(call, sum(compiled), resident_mb())


if __name__ == "__main__":
    harness.machine()
    schedules()
    steadiness()
