"""Every model on the device that JAX finds, against the CPU: `python tests/reference.py [word ...]`.

It then times three sweeps on both, and prints tables to send with a report. On a CPU it runs the choices of an
accelerator. Words select models and sweeps by name.
"""

import os
import sys
import time
from typing import NamedTuple

import jax
import numpy as np
import sweeps
from catalogue import CONSTRAINTS, LOSSES, REGULARIZERS
from samples import N, sample

import alojax

LAMBDAS = np.array([1.3, 5.0])
TOLERANCE = 1e-3
MODELS = [(loss, "ridge", None) for loss in LOSSES]
MODELS += [("squared", name, None) for name in REGULARIZERS if name != "ridge"]
MODELS += [("squared", "ridge", name) for name in CONSTRAINTS]
MODELS += [("multinomial", "l1", None), ("cox", "l1", None)]


class Result(NamedTuple):
    path: alojax.Path
    error: float  # Of the predictions, absolute or relative as `numpy.allclose` takes them together
    scratch: int
    compile_seconds: float
    seconds: float


def label(names):
    return "-".join(filter(None, names))


def model(names, dtype, **options):
    """A function of X, y and λ, and those arrays."""
    penalty, constraint = REGULARIZERS[names[1]], CONSTRAINTS.get(names[2])
    if names[0] == "multinomial":
        loss, (X, y) = alojax.losses.multinomial(), sample()
        y = np.eye(3)[np.digitize(y, [-0.5, 1])]
    elif names[0] == "cox":
        loss, (X, y) = alojax.losses.cox(), sample()
        times = alojax.survival(np.ceil(3 * np.exp(-y / 3)), np.arange(N) % 4 > 0)
    else:
        loss, (X, y) = LOSSES[names[0]].loss, sample(LOSSES[names[0]].kind)

    def run(X, y, lambdas):
        y = times if names[0] == "cox" else y
        return alojax.alo_path(
            X, y, loss, penalty.operator, lambdas, constraint=constraint and constraint.operator, **options
        )

    return run, [array.astype(dtype) for array in (X.reshape(N, *(constraint or penalty).shape), y, LAMBDAS)]


def compared(names):
    """One float32 program on the batched schedule, against a plain call in float64 on the CPU."""
    with jax.enable_x64(True), jax.default_device("cpu"):
        run, arrays = model(names, np.float64, repair=False)
        want = np.asarray(run(*arrays).predictions)
    with jax.enable_x64(False):
        run, arrays = model(names, np.float32, repair=False, schedule="batched")
        start = time.perf_counter()
        program = jax.jit(run).lower(*arrays).compile()
        compiled, path = time.perf_counter(), jax.block_until_ready(program(*arrays))
        first, _ = time.perf_counter(), jax.block_until_ready(program(*arrays))
        seconds = time.perf_counter() - first
    error = np.max(np.abs(np.asarray(path.predictions) - want) / (1 + np.abs(want)))
    return Result(path, error, program.memory_analysis().temp_size_in_bytes, compiled - start, seconds)


if __name__ == "__main__":
    print(
        f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, {os.cpu_count()} cores, alojax {alojax.__version__}\n"
    )
    print("| model | error | scratch, kB | compiling, s | a call, ms | verdict |\n" + "|---" * 6 + "|")
    failures = 0
    for names in MODELS:
        if all(word in label(names) for word in sys.argv[1:]):
            try:
                result = compared(names)
                cells = f"{result.error:.0e} | {result.scratch / 1e3:.0f} | {result.compile_seconds:.1f} | "
                cells += f"{result.seconds * 1e3:.1f}"
                verdict = "ok" if result.error <= TOLERANCE else "WRONG"
            except Exception as error:  # The other models may still run.
                cells, verdict = " | | | ", f"{type(error).__name__}: {str(error).splitlines()[0]}"
            failures += verdict != "ok"
            print(f"| {label(names)} | {cells} | {verdict} |", flush=True)
    if chosen := [name for name in sweeps.SWEEPS if all(word in f"sweep {name}" for word in sys.argv[1:])]:
        print("\n| sweep | compiling, s | warm, s | on the CPU, s | ratio | error of the risk | verdict |")
        print("|---" * 7 + "|")
    for name in chosen:
        first, warm, plain, error = sweeps.timed(name)
        failures += (verdict := "ok" if error <= sweeps.TOLERANCE else "WRONG") != "ok"
        cells = f"{first - warm:.1f} | {warm:.3g} | {plain:.3g} | {warm / plain:.2g} | {error:.0e}"
        print(f"| {name} | {cells} | {verdict} |", flush=True)
    sys.exit(failures > 0)
