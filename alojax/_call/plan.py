"""How a call's work is laid out on the machine: schedule, chunks, threads and limits."""

import numpy as np

from alojax import _checks as checks
from alojax._call.options import Options
from alojax._fast.plan import CHOICE, Plan
from alojax._input.data import Data
from alojax._jax.backend import cores, platform
from alojax._jax.memory import available_bytes, require_bytes, require_matrix
from alojax.core._solve.face import Method
from alojax.core._solve.newton import Budget
from alojax.core._solve.schedule import chunks, fold_batch, limits, scratch_bytes

_THREADED_ENTRIES = 2**23


def make_plan(data: Data, count: int, sharded_lambdas: bool, options: Options) -> Plan:
    """The plan for `count` values of λ."""
    (n, p), budget = data.X.shape, Budget.of(options.tol, options.max_iter, np.dtype(data.weights.dtype))
    framework = checks.one_of("framework", options.framework, "auto", "primal", "dual", "proximal")
    if framework != "auto":
        side, other = (n, "primal") if framework == "dual" else (p, "dual")
        require_matrix(
            side, side, f"The system of framework={framework!r}", f"Use framework={other!r}, or the default."
        )
    schedule = checks.one_of("schedule", options.schedule, "auto", "sequential", "batched")
    accelerated = platform() != "cpu"
    batched = schedule == "batched" or (schedule == "auto" and (accelerated or sharded_lambdas))
    limit, factored = limits(data, options.probes is not None)
    each = scratch_bytes(data, factored)
    even, room = chunks(count, each, available_bytes())
    if options.batch_size is not None:
        size = min(checks.whole("batch_size", options.batch_size), count)
    elif batched or accelerated:
        size = count if sharded_lambdas else even
    else:
        size = 1  # On a CPU a loop of factorizations beats a batch of them.
    if size > 1 and not (sharded_lambdas or data.sharded):
        require_bytes(size * each, f"A chunk of {size} λ", "Pass a smaller batch_size.")
    solver = Method(limit=limit, batched=batched)
    kernel = Method(framework, factored, size > 1)
    # Large products use all cores by themselves, and two at once would double the memory.
    alone = batched or accelerated or data.lazy or n * p > _THREADED_ENTRIES
    # A user's prox may hold batched factorizations, which are not safe side by side (see `lapack`).
    threads = 1 if alone or not all(term.operator.structured for term in data.all_terms) else cores()
    # Refits take the path's own chunks if those are nearly full, and so need no program of their own.
    lambdas, folds = (size, size if room / 2 < size <= room else room) if batched else (1, 1)
    many = min(fold_batch(each, available_bytes()), n) if batched else 1
    free = options.given is None and framework == "auto"
    return Plan(budget, solver, kernel, lambdas, size, folds, many, threads, bool(options.progress), free, CHOICE.get())
