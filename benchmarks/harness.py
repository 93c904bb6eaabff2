"""Timing, peak memory and tables, shared by the benchmarks."""

import json
import os
import platform
import subprocess
import sys
import time
import warnings

import jax
import numpy as np

import alojax

jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
# Paths that end in saturation are part of the designs; each benchmark checks convergence itself.
warnings.simplefilter("ignore", alojax.StatusWarning)


def once(function):
    """Seconds for one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(*functions, repeats=5):
    """Each function's first time, best warm time and result. They take turns, so that a drift in speed hits all."""
    firsts, results = zip(*map(once, functions), strict=True)
    times = np.zeros((repeats, len(functions)))
    for index in np.ndindex(times.shape):
        time.sleep(0.1)  # The last contestant's BLAS threads spin for a while.
        times[index] = once(functions[index[1]])[0]
    return list(zip(firsts, times.min(0), results, strict=True))


def converged(path):
    return not np.any(np.asarray(path.status) == alojax.Status.NOT_CONVERGED)


def violation(X, y, mean, prox, lambdas, coef, intercept):
    """The gradient mapping at a short step, which is the distance from the optimality conditions."""
    worst, step = 0.0, 1e-3 / np.mean(np.sum(X**2, axis=0))
    for lam, beta, level in zip(lambdas, np.asarray(coef), np.asarray(intercept), strict=False):
        image = prox(beta - step * (mean(X @ beta + level) - y) @ X, step * lam)
        worst = max(worst, np.abs(beta - image).max() / step / lam)
    return f"{worst:.0e}"


def peak_gb():
    """The peak resident memory of this process."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e9


def apart(script, *arguments, python=sys.executable, timeout=900):
    """The JSON on the last line that a script prints in a process of its own."""
    done = subprocess.run([python, script, *map(str, arguments)], capture_output=True, text=True, timeout=timeout)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return json.loads(done.stdout.splitlines()[-1])


def machine():
    device = jax.devices()[0]
    print(
        f"{device.platform} ({device.device_kind}), {os.cpu_count()} cores, {platform.machine()}, JAX {jax.__version__}"
    )


def table(*columns):
    """Print a Markdown header, and return the function that prints a row."""

    def row(*cells):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
            flush=True,
        )

    print()
    row(*columns)
    print("|---" * len(columns) + "|")
    return row
