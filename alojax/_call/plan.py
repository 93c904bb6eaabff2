"""The keywords of a call, and how its work is laid out on the machine: schedule, chunks, threads and limits."""

import dataclasses
import math
from typing import Any

import numpy as np

from alojax import _checks as checks
from alojax._jax.backend import cores, platform
from alojax._jax.control import tracing
from alojax._jax.memory import available_bytes, require_bytes, require_matrix
from alojax._job import Goal, Plan
from alojax._problem.problem import Data
from alojax._problem.sparse import Sparse
from alojax._solve.face import Method

MAX_ITER = 1000
_SOLVER_LIMIT = 1024  # Beyond this many directions, where X is sparse or probes are asked for, iterating is cheaper.
FACTORED_LIMIT = 8192  # The largest face that is factored for a sparse X. Its Gram matrix takes 0.5 GB.
_SPARSE_GRAM_WORK = 2**25
_CHUNK = 8  # Neighbouring λ have like faces, and a chunk is factored at the size of its largest.
_PRODUCT_WIDTH = 64
_MEMORY_SHARE = 1 / 8
_COPIES = 6  # Of the design on a face, and of its factors, that a step holds at once.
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
    (n, p), sparse = data.X.shape, isinstance(data.X, Sparse)
    framework = checks.one_of("framework", options.framework, "auto", "primal", "dual", "proximal")
    if framework != "auto":
        side, other = (n, "primal") if framework == "dual" else (p, "dual")
        require_matrix(
            side, side, f"The system of framework={framework!r}", f"Use framework={other!r}, or the default."
        )
    schedule = checks.one_of("schedule", options.schedule, "auto", "sequential", "batched")
    accelerated = platform() != "cpu"
    batched = schedule == "batched" or (schedule == "auto" and (accelerated or sharded_lambdas))
    limit = _SOLVER_LIMIT if sparse or options.probes is not None else Method.limit
    if isinstance(data.X, Sparse):  # Each column of a Gram matrix costs as much as a step of conjugate gradients.
        limit = min(limit, max(_SPARSE_GRAM_WORK // max(data.X.values.size, n, p), 64))
    each, memory = _scratch_bytes(data, FACTORED_LIMIT if sparse else limit), available_bytes()
    room = int(np.clip(_MEMORY_SHARE * memory // each, 1, _CHUNK))
    if options.batch_size is not None:
        size = min(checks.whole("batch_size", options.batch_size), count)
    elif batched or accelerated:
        size = count if sharded_lambdas else math.ceil(count / math.ceil(count / room))
    else:
        size = 1  # On a CPU a loop of factorizations beats a batch of them.
    if size > 1 and not (sharded_lambdas or data.sharded):
        require_bytes(size * each, f"A chunk of {size} λ", "Pass a smaller batch_size.")
    solver = Method(limit=limit, batched=batched)
    kernel = Method(framework, FACTORED_LIMIT if sparse and options.probes is None else limit, size > 1)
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
    return Plan(goal, solver, kernel, lambdas, size, folds, threads, polish, progress, repair, repairable=polish)


def _scratch_bytes(data: Data, limit: int) -> int:
    """What a Newton step, or the leverage kernel, holds for each λ."""
    rows, columns = data.offset.size + data.further_rows, math.prod(data.shape) + math.prod(data.outputs)
    design = rows * columns if not data.lazy else _PRODUCT_WIDTH * (rows + columns)
    design += data.X.batch * data.X.values.size if isinstance(data.X, Sparse) else 0
    jacobians = sum(columns**2 for term in data.all_terms if not term.operator.structured)
    return _COPIES * (design + min(rows, columns, limit) ** 2 + jacobians) * data.weights.dtype.itemsize
