"""The keywords of the path functions, checked and turned into a job; and the job's path, as the user gets it back."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import metrics
from alojax._core import checks
from alojax._core.backend import cores
from alojax._core.control import concrete, namespace, readable, take, tracing
from alojax._core.memory import require_matrix
from alojax._core.status import Status
from alojax._core.tolerances import tolerances
from alojax._core.traced import Spec, trace_elementwise
from alojax._leave_out.approximate import Request
from alojax._leave_out.exact import STEPPED_ROWS
from alojax._leave_out.packs import pack
from alojax._leave_out.risk import Scoring
from alojax._pipeline import Goal, Job, Plan, run
from alojax._problem import inputs, sharding
from alojax._problem.problem import Data, prepare
from alojax._problem.sparse import Sparse
from alojax._result import Path, warn
from alojax._solve import grid
from alojax._solve.face import Method
from alojax._solve.newton import Budget
from alojax._tuned.choice import lasso_top
from alojax.losses._custom import CustomLoss

_SOLVER_LIMIT = 1024  # Beyond this many directions, where X is sparse or probes are asked for, iterating is cheaper.
_SPARSE_LIMIT = 8192  # A Gram matrix of this size takes 0.5 GB, which a sparse X gives no reason to expect.
_SPARSE_GRAM_WORK = 2**25
_BATCH_ENTRIES = 2**27
_LANE_ENTRIES = 2**23
_ROW_PACK = 1024


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords, as given. Their defaults here are for the functions that lack them."""

    constraint: Any
    fit_intercept: Any
    weights: Any
    offset: Any
    tol: Any
    max_iter: Any
    schedule: Any
    batch_size: Any
    progress: Any
    n_lambdas: Any = 50
    min_ratio: Any = None
    metric: Any = None
    groups: Any = None
    smoothing: Any = 0.0
    diagnose: Any = False
    probes: Any = None
    key: Any = None
    framework: Any = "auto"
    polish: Any = True
    given: Any = None


def compute(goal: Goal, X: Any, y: Any, loss: Any, regularizer: Any, lambdas: Any, options: Options) -> Path:
    """Check everything, run, and warn of any bad status."""
    X, loss = inputs.features(X), inputs.as_loss(loss)
    dtype, n = inputs.working_dtype(X), X.shape[0]
    returned = jax.dtypes.canonicalize_dtype(dtype)
    wide = jax.enable_x64(True) if dtype != returned else contextlib.nullcontext()
    with wide, sharding.automatic_scope(), jax.default_matmul_precision("highest"):
        # A user's function may close over an array with an entry for each row, so it rules out added rows.
        pads = not (tracing() or isinstance(loss, CustomLoss) or options.metric not in _PLAIN_METRICS)
        pads = pads and isinstance(X, np.ndarray) and readable(y, options.weights, options.offset)
        data, valid = inputs.read(
            X,
            y,
            loss,
            regularizer,
            options.constraint,
            options.fit_intercept,
            options.weights,
            options.offset,
            inputs.padded_rows(n) if pads else n,
        )
        job, order = _job(goal, data, n, lambdas, options)
        # On several devices one program keeps every array where it is.
        whole = tracing() or any(map(sharding.spread_out, jax.tree.leaves(job)))
        path = sharding.call_automatically(_program, job, valid) if whole and not job.plan.progress else run(job)
        path = take(path, namespace(order).argsort(order))
        path = _delivered(path, data.shape, n, returned)
    warn(path, stacklevel=3)
    return path


_PLAIN_METRICS = (None, *(getattr(metrics, name) for name in metrics.__all__))


@jax.jit
def _program(job: Job, valid: Array) -> Path:
    """The whole job as one program, with the checks of values inside it."""
    valid = valid & inputs.in_range(job.data, job.lambdas)
    budget = dataclasses.replace(job.budget, max_iter=jnp.where(valid, job.budget.max_iter, -1))
    with jax.default_matmul_precision("highest"):
        path = run(dataclasses.replace(job, budget=budget))
    risks = {
        name: jnp.where(valid, getattr(path, name), jnp.inf) for name in ("risk", "risk_se") if path.risk is not None
    }
    return dataclasses.replace(path, status=jnp.where(valid, path.status, jnp.int32(Status.INVALID_INPUT)), **risks)


def _delivered(path: Path, shape: tuple[int, ...], n: int, dtype: Any) -> Path:
    def deliver(leaf: Any) -> Array:
        leaf = leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

    coef = path.coef.reshape(-1, *shape)
    path = jax.tree.map(lambda leaf: leaf[:, :n] if leaf.ndim == 2 else leaf, path)
    return jax.tree.map(deliver, dataclasses.replace(path, coef=coef))


def _job(goal: Goal, data: Data, n: int, lambdas: Any, options: Options) -> tuple[Job, Any]:
    """The job, and the order of the given λ in it."""
    dtype = np.dtype(data.weights.dtype)
    tol = tolerances(dtype).optimality if options.tol is None else checks.parameter("tol", options.tol, 0, 0, 1, True)
    budget = Budget(inputs.to(tol, dtype), np.array(min(checks.whole("max_iter", options.max_iter), 2**20), np.int32))  # type: ignore[arg-type]
    count, ratio = checks.whole("n_lambdas", options.n_lambdas), options.min_ratio
    if lambdas is not None:
        if ratio is not None or count != Options.n_lambdas:
            raise ValueError("n_lambdas and min_ratio shape the default grid, so they cannot be combined with lambdas.")
        lambdas = _lambdas(lambdas, dtype)
        count = len(lambdas)
    plan = _plan(goal, data, count, sharding.partitioned(lambdas), options)
    groups = _groups(options.groups, data, n)
    request = _request(goal, data, groups, options)
    scoring = None if goal == "fit" else _scoring(data, groups, options.metric, options.probes)
    job = Job(data, lambdas, None, budget, request, scoring, plan)
    if lambdas is None:
        ratio = None if ratio is None else float(checks.parameter("min_ratio", ratio, 0, 0, 1, True))
        lambdas = grid.grid(*_default_range(job), count, ratio).astype(dtype)
    # Chunks solved side by side need no order if there is only one, and sorting would undo a sharding of λ.
    order = (
        np.arange(count)
        if plan.solver_chunk == count and goal != "refine"
        else namespace(lambdas).argsort(-lambdas, stable=True)
    )
    given = None if options.given is None else take(_given(options.given, count, data.shape, dtype), order)
    ordered = lambdas if plan.solver_chunk == count and goal != "refine" else take(lambdas, order)
    return dataclasses.replace(job, lambdas=ordered, given=given), order


def _lambdas(lambdas: Any, dtype: np.dtype) -> Any:
    array = checks.finite("lambdas", lambdas)
    array = array.reshape(1) if array.ndim == 0 else array
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"lambdas must be one-dimensional and not empty, but has shape {array.shape}.")
    if readable(array):
        checks.reject("lambdas", np.asarray(array), np.asarray(array) < 0, "must not be negative")
    return inputs.to(array, dtype)


def _default_range(job: Job) -> tuple[float, float]:
    data, path = job.data, job.tuned
    if tracing() or not readable(job):
        raise ValueError(
            "lambdas must be given inside jit, vmap or grad, and across processes: the default grid reads the data."
        )
    if path is not None and path.model == "lasso" and (top := lasso_top(data, path)) > 0:
        return grid.null_range(top, int(np.count_nonzero(data.weights)), data.X.shape[1], data.X.dtype)
    return grid.default_range(prepare(data), job.budget, dataclasses.replace(job.plan.solver, batched=False))


def _given(given: tuple[Any, Any], count: int, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any]:
    coef, intercept = checks.finite("coef", given[0]), given[1]
    if coef.shape != (count, *shape) and (count, coef.shape) != (1, shape):
        hint = "; transpose it" if coef.shape == (*shape, count) else ""
        raise ValueError(f"coef must have shape {(count, *shape)}, a row for each λ, but has shape {coef.shape}{hint}.")
    intercept = checks.numbers("intercept", 0.0 if intercept is None else intercept)
    if intercept.dtype == bool:
        raise TypeError("intercept holds the fitted values, or is None for a model without one; it is not a flag.")
    if intercept.shape not in ((), (count,)):
        raise ValueError(f"intercept must have shape {(count,)}, a value for each λ, but has shape {intercept.shape}.")
    intercept = namespace(intercept).broadcast_to(checks.finite("intercept", intercept), (count,))
    return inputs.to(coef.reshape(count, -1), dtype), inputs.to(intercept, dtype)


def _plan(goal: Goal, data: Data, count: int, sharded_lambdas: bool, options: Options) -> Plan:
    (n, p), sparse = data.X.shape, isinstance(data.X, Sparse)
    framework = checks.one_of("framework", options.framework, "auto", "primal", "dual", "proximal")
    if framework != "auto":
        side, other = (n, "primal") if framework == "dual" else (p, "dual")
        require_matrix(
            side, side, f"The system of framework={framework!r}", f"Use framework={other!r}, or the default."
        )
    schedule = checks.one_of("schedule", options.schedule, "auto", "sequential", "batched")
    accelerated = jax.default_backend() != "cpu"
    batched = schedule == "batched" or (schedule == "auto" and (accelerated or sharded_lambdas))
    if options.batch_size is not None:
        size = min(checks.whole("batch_size", options.batch_size), count)
    elif batched or accelerated:
        size = count if sharded_lambdas else int(np.clip(_BATCH_ENTRIES // (4 * n * p), 1, count))
        size = math.ceil(count / math.ceil(count / size))
    else:
        size = 1  # On a CPU a loop of factorizations beats a batch of them.
    limit = _SOLVER_LIMIT if sparse or options.probes is not None else Method.limit
    if isinstance(data.X, Sparse):  # Each column of a Gram matrix costs as much as a step of conjugate gradients.
        limit = min(limit, max(_SPARSE_GRAM_WORK // max(data.X.values.size, n, p), 64))
    solver = Method(limit=limit, batched=batched)
    kernel = Method(framework, _SPARSE_LIMIT if sparse and options.probes is None else limit, size > 1)
    # Large products use all cores by themselves, and two at once would double the memory.
    alone = batched or accelerated or data.lazy or n * p > _LANE_ENTRIES
    # A user's prox may hold batched factorizations, which are not safe side by side (see `lapack`).
    lanes = 1 if alone or not all(term.operator.structured for term in data.all_terms) else cores()
    progress = bool(options.progress)
    if progress and tracing():
        raise ValueError("progress=True needs the host, so it cannot be used inside jit, vmap or grad.")
    return Plan(goal, solver, kernel, size if batched else 1, size, lanes, bool(options.polish), progress)


def _groups(groups: Any, data: Data, n: int) -> np.ndarray | None:
    if groups is None:
        return None
    index = checks.labels("groups", groups)[1]
    if index.size != n:
        raise ValueError(f"groups has {index.size} labels, but X has {n} rows; their lengths must match.")
    present = index[np.asarray(data.weights)[:n] > 0] if readable(data.weights) else index
    if np.unique(present).size < 2:
        raise ValueError("groups has one group only, and leaving it out leaves nothing to fit; give at least two.")
    return index


def _request(goal: Goal, data: Data, groups: np.ndarray | None, options: Options) -> Request:
    (rows, p), dtype = data.X.shape, np.dtype(data.weights.dtype)
    smoothing = checks.parameter("smoothing", options.smoothing, 0, low=0)
    bandwidth = None if concrete(smoothing) and smoothing == 0 else inputs.to(smoothing, dtype)
    whole_steps = {
        "groups": groups is not None,
        "diagnose": bool(options.diagnose),
        "constraint": data.constraint is not None,
    }
    key = options.key
    if options.probes is None and key is not None:
        raise ValueError("key seeds the random probes, so it needs probes= too.")
    if options.probes is not None:
        checks.whole("probes", options.probes, least=4)
        if not isinstance(key, Array | np.ndarray):
            raise ValueError("probes needs a key, such as key=jax.random.key(0).")
        key = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
        for name, asked in (whole_steps | {"framework": options.framework != "auto"}).items():
            if asked:
                raise ValueError(f"probes estimates leverages alone, so it cannot be combined with {name}; drop one.")
    packs = None
    if goal != "fit" and (goal != "alo" or any(whole_steps.values())):
        index = np.arange(rows) if groups is None else groups
        if goal != "loo":
            way_out = "Use smaller groups, or loo_path."
            require_matrix(int(np.bincount(index).max()), rows + p, "The step of the largest group", way_out)
        packs = pack(index, rows, rows + p, _ROW_PACK if goal == "alo" else min(STEPPED_ROWS, -(-len(index) // 4)))
    return Request(packs, bandwidth, key, options.probes, groups is not None, bool(options.diagnose), goal == "loo")


def _scoring(data: Data, groups: np.ndarray | None, metric: Any, probes: int | None) -> Scoring:
    rows, dtype = data.X.shape[0], np.dtype(data.weights.dtype)
    if metric is not None:
        if not callable(metric):
            raise TypeError(f"metric must be a function (u, y), such as alojax.metrics.zero_one, but is {metric!r}.")
        specs = (Spec((rows,), dtype), Spec(data.y.shape, dtype))
        form = "a function (u, y) that returns one value for each row, not their mean"
        metric = inputs.cast(trace_elementwise("metric", metric, specs, form), dtype)
    elif getattr(data.loss, "value", True) is None:
        raise ValueError("loss has no value to serve as the metric; pass metric=, or value= to losses.from_prox.")
    if groups is None:
        return Scoring(data.loss, metric, data.y, data.weights, probes=probes)
    index = np.pad(groups, (0, rows - groups.size)).astype(np.int32)
    return Scoring(data.loss, metric, data.y, data.weights, index, int(groups.max()) + 1)  # type: ignore[arg-type]
