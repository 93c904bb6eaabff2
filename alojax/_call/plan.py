"""The keywords of a call, and how its work is laid out on the machine: schedule, chunks, threads and limits."""

import dataclasses
from typing import Any

from alojax import _checks as checks
from alojax._fast.job import Goal, Plan
from alojax._input.data import Data
from alojax._jax.backend import cores, platform
from alojax._jax.control import tracing
from alojax._jax.memory import available_bytes, require_bytes, require_matrix
from alojax.core._solve.face import Method
from alojax.core._solve.newton import MAX_ITER
from alojax.core._solve.schedule import chunks, fold_batch, limits, scratch_bytes

_THREADED_ENTRIES = 2**23


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords, as given. Their defaults here are for the functions that lack them."""

    constraint: Any
    fit_intercept: Any
    weights: Any
    offset: Any = None
    tol: Any = None
    max_iter: Any = MAX_ITER
    schedule: Any = "auto"
    batch_size: Any = None
    progress: Any = False
    standardize: Any = False
    n_lambdas: Any = 50
    min_ratio: Any = None
    metric: Any = None
    groups: Any = None
    folds: Any = None
    smoothing: Any = 0.0
    diagnose: Any = False
    probes: Any = None
    key: Any = None
    framework: Any = "auto"
    polish: Any = True
    repair: Any = False
    given: Any = None
    thorough: bool = False  # Whether to refit for intervals too. An estimator stored before 0.3.0 keeps those it had.

    @property
    def coordinate_free(self) -> bool:
        """Whether the result is the same in any coordinates of β, and the call leaves the method to the library."""
        names = (self.framework, self.schedule)
        usual = all(isinstance(name, str) for name in names) and names in (("auto", "auto"), ("auto", "sequential"))
        return usual and self.given is None and self.unsmoothed

    @property
    def unsmoothed(self) -> bool:
        return isinstance(self.smoothing, int | float) and self.smoothing == 0

    @classmethod
    def named_in(cls, arguments: dict[str, Any]) -> "Options":
        """From a path function's arguments."""
        return cls(
            **{field.name: arguments[field.name] for field in dataclasses.fields(cls) if field.name in arguments}
        )


def make_plan(goal: Goal, data: Data, count: int, sharded_lambdas: bool, options: Options) -> Plan:
    """The plan for `count` values of λ."""
    n, p = data.X.shape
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
    progress = bool(options.progress)
    if progress and tracing():
        raise ValueError("progress=True needs the host, so it cannot be used inside jit, vmap or grad.")
    # Exact refits must not be mixed with ALO steps from coefficients that are not the solution.
    polish = bool(options.polish)
    repair = checks.flag("repair", options.repair) and polish
    # Refits take the path's own chunks if those are nearly full, and so need no program of their own.
    lambdas, folds = (size, size if room / 2 < size <= room else room) if batched else (1, 1)
    many = min(fold_batch(each, available_bytes()), n) if batched else 1
    return Plan(goal, solver, kernel, lambdas, size, folds, many, threads, polish, progress, repair, repairable=polish)
