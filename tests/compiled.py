"""Every model through the compiler of a GPU or a TPU, which need not be there: `compiled.py gpu|tpu [word ...]`.

Each is compiled plain, under `grad`, and with its rows sharded over four chips. Nothing runs. `.ci/accelerators`
installs the compilers, and starts this without a network.
"""

import functools
import multiprocessing
import sys
import time

import jax
import numpy as np
from jax.experimental import topologies
from reference import MODELS, label, model
from samples import pretend

WAYS = "plain", "grad", "sharded"
# From NVIDIA's H100 white paper (the SXM5 board), and the CUDA guide's limits for compute capability 9.0.
HOPPER = """
platform_name: "CUDA"
device_description_str: "H100"
runtime_version { major: 13 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 minor: 0 }
  device_memory_size: 80000000000  memory_bandwidth: 3352000000000  l2_cache_size: 52428800
  clock_rate_ghz: 1.98  core_count: 132  fpus_per_core: 128
  shared_memory_per_core: 233472  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  threads_per_core_limit: 2048  threads_per_block_limit: 1024  threads_per_warp: 32
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""


def chips(platform):
    """Four of them."""
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    return topologies.get_topology_desc(platform="cuda", topology="1x1x4", target_config=HOPPER).devices


def compiled(platform, names, way):
    """The text of the program."""
    run, (X, y, lambdas) = model(names, np.float32, repair=False, schedule="batched")
    devices = chips(platform)[: 4 if way == "sharded" else 1]
    mesh = jax.sharding.Mesh(devices, ("rows",), (jax.sharding.AxisType.Explicit,))
    rows = jax.P("rows") if way == "sharded" else jax.P()
    specs = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=jax.NamedSharding(mesh, spec))
        for x, spec in ((X, rows), (y, rows), (lambdas, jax.P()))
    ]
    risk = lambda *arrays: run(*arrays).risk.sum()
    return jax.jit(jax.grad(risk, 2) if way == "grad" else risk).lower(*specs).compile().as_text()


def row(platform, names):
    """The cells of one model, and whether it compiles in every way."""
    pretend(platform)
    cells, sound = [], True
    for way in WAYS:
        start = time.perf_counter()
        try:
            text = compiled(platform, names, way)
            if way == "sharded" and "all-reduce" not in text:
                raise AssertionError("the chips exchange nothing")
            cells.append(
                f"{text.count(' fusion(') + text.count(' custom-call(')} in {time.perf_counter() - start:.0f} s"
            )
        except Exception as error:  # The other models may still compile.
            cells, sound = [*cells, f"{type(error).__name__}: {str(error).splitlines()[0]}"], False
    return cells, sound


if __name__ == "__main__":
    platform, failures = sys.argv[1], 0
    chosen = [names for names in MODELS if all(word in label(names) for word in sys.argv[2:])]
    print(f"| kernels for a {platform} | {' | '.join(WAYS)} |\n" + "|---" * 4 + "|")
    # The TPU's library takes a lock for its process, and each new process frees the last one's programs.
    # A `ProcessPoolExecutor` would hang once it had retired its first processes.
    with multiprocessing.get_context("spawn").Pool(1 if platform == "tpu" else 2, maxtasksperchild=4) as pool:
        for names, (cells, sound) in zip(chosen, pool.imap(functools.partial(row, platform), chosen), strict=True):
            print(f"| {label(names)} | {' | '.join(cells)} |", flush=True)
            failures += not sound
    sys.exit(failures > 0 or not chosen)
