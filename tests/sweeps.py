"""Sweeps of a realistic size: as one float32 program on the device that JAX finds, and as plain calls on the CPU."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import alojax
from alojax import losses, regularizers

TOLERANCE = 1e-2
TOGETHER = 25  # Responses
OWN = lambda u, y: jnp.where(y > u, 0.8, 0.2) * (y - u) ** 2, regularizers.separable(lambda b: abs(b) + b**2 / 1000)
# The rows, columns and responses, and the model.
SWEEPS = {
    "logistic lasso, 2000 × 1000": ((2000, 1000, 1), losses.logistic(), regularizers.l1()),
    "own pair, 800 × 800": ((800, 800, 1), *OWN),
    "lasso, 500 × 200, 1000 responses": ((500, 200, 1000), losses.squared(), regularizers.l1()),
}


def problem(name, shrink=1):
    """X, a row for each response, and 50 λ."""
    (n, p, count), rng = (-(-size // shrink) for size in SWEEPS[name][0]), np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    Y = X[:, : p // 10].sum(1) * (10 / p) ** 0.5 + rng.standard_normal((count, n))
    Y = 1.0 * (Y > 0) if name.startswith("logistic") else Y
    return [x.astype(np.float32) for x in (X, Y, abs((Y[0] - Y[0].mean()) @ X).max() * np.geomspace(0.9, 0.03, 50))]


def seconds(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, np.asarray(result)


def timed(name, shrink=1):
    """The seconds of the program's first and second call and of the warm plain calls, and the risks' largest error."""
    X, Y, lambdas = problem(name, shrink)

    def risk(X, y, schedule="batched"):
        return alojax.alo_path(X, y, *SWEEPS[name][1:], lambdas, repair=False, schedule=schedule).risk

    program, placed = (
        jax.jit(lambda X, Y: jax.lax.map(lambda y: risk(X, y), Y, batch_size=TOGETHER)),
        jax.device_put((X, Y)),
    )
    (first, _), (warm, got) = (seconds(lambda: program(*placed)) for _ in range(2))
    with jax.enable_x64(True), jax.default_device("cpu"):
        risk(X.astype(float), Y[0], "auto")
        plain, want = seconds(lambda: [risk(X.astype(float), y, "auto") for y in Y])
    return first, warm, plain, np.max(abs(got / want - 1))
