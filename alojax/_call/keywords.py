"""The keywords of a call, checked and turned into a job."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._call.default_grid import with_default_grid
from alojax._call.plan import Goal, Options, make_plan
from alojax._jax.control import concrete, namespace, readable, take, tracing
from alojax._jax.traced import Spec, trace_elementwise
from alojax._job import Job
from alojax._leave_out.approximate import Request
from alojax._leave_out.packs import packs_for
from alojax._problem import inputs, sharding
from alojax._problem.folds import Folds
from alojax._problem.problem import Data
from alojax._review.risk import Scoring
from alojax._solve.newton import Budget
from alojax._tolerances import tolerances
from alojax.losses._base import Response


def build(goal: Goal, data: Data, n: int, lambdas: Any, options: Options) -> tuple[Job, Any]:
    """The job, and the order of the given λ in it."""
    dtype = np.dtype(data.weights.dtype)
    tol = tolerances(dtype).optimality if options.tol is None else checks.parameter("tol", options.tol, 0, 0, 1, True)
    max_iter = min(checks.whole("max_iter", options.max_iter), 2**20)
    budget = Budget(inputs.to(tol, dtype), inputs.to(max_iter, np.int32))
    count, ratio = checks.whole("n_lambdas", options.n_lambdas), options.min_ratio
    if lambdas is not None:
        if ratio is not None or count != Options.n_lambdas:
            raise ValueError("n_lambdas and min_ratio shape the default grid, so they cannot be combined with lambdas.")
        lambdas = _lambdas(lambdas, dtype)
        count = len(lambdas)
    plan = make_plan(goal, data, count, sharding.partitioned(lambdas), options)
    groups = _groups(options.groups, data, n)
    request = _request(goal, data, groups, options)
    scoring = None if goal == "fit" else _scoring(data, groups, options.metric, options.probes)
    folds = None if goal == "fit" else _folds(groups, n, data.X.shape[0])
    plan = dataclasses.replace(plan, lone_class=folds is not None and _lone_class(data, folds))
    job = Job(data, lambdas, None, budget, request, scoring, folds, plan)
    if lambdas is None:
        if tracing() or not readable(job):
            raise ValueError(
                "lambdas must be given inside jit, vmap or grad, and across processes: the default grid reads the data."
            )
        ratio = None if ratio is None else float(checks.parameter("min_ratio", ratio, 0, 0, 1, True))
        job = dataclasses.replace(job, plan=dataclasses.replace(plan, own_grid=ratio is None))
        return with_default_grid(job, count, ratio), np.arange(count)
    # Chunks solved side by side need no order if there is only one, and sorting would undo a sharding of λ.
    if plan.solver_chunk == count:
        order = np.arange(count)
    else:
        order = namespace(lambdas).argsort(-lambdas, stable=True)
        lambdas = take(lambdas, order)
    given = None if options.given is None else take(_given(options.given, count, data, dtype), order)
    return dataclasses.replace(job, lambdas=lambdas, given=given), order


def _lambdas(lambdas: Any, dtype: np.dtype) -> Any:
    array = checks.finite("lambdas", lambdas)
    array = array.reshape(1) if array.ndim == 0 else array
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"lambdas must be one-dimensional and not empty, but has shape {array.shape}.")
    if readable(array):
        checks.reject("lambdas", np.asarray(array), np.asarray(array) < 0, "must not be negative")
    return inputs.to(array, dtype)


def _given(given: tuple[Any, Any], count: int, data: Data, dtype: np.dtype) -> tuple[Any, Any]:
    coef, intercept, shape, levels = checks.finite("coef", given[0]), given[1], data.shape, (count, *data.outputs)
    if coef.shape != (count, *shape) and (count, coef.shape) != (1, shape):
        hint = "; transpose it" if coef.shape == (*shape, count) else ""
        raise ValueError(f"coef must have shape {(count, *shape)}, a row for each λ, but has shape {coef.shape}{hint}.")
    intercept = checks.numbers("intercept", 0.0 if intercept is None else intercept)
    if intercept.dtype == bool:
        raise TypeError("intercept holds the fitted values, or is None for a model without one; it is not a flag.")
    if intercept.shape not in ((), levels) and (count, intercept.shape) != (1, data.outputs):
        raise ValueError(f"intercept must have shape {levels}, a value for each λ, but has shape {intercept.shape}.")
    intercept = namespace(intercept).broadcast_to(checks.finite("intercept", intercept), levels)
    return inputs.to(coef.reshape(count, -1), dtype), inputs.to(intercept, dtype)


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


def _folds(groups: np.ndarray | None, n: int, padded: int) -> Folds:
    return Folds.of_rows(n, padded) if groups is None else Folds.of_labels(groups, padded)


def _lone_class(data: Data, folds: Folds) -> bool:
    """Whether some fold holds all the rows of a class. If y is traced, its refit will fail instead."""
    if data.loss.response is not Response.CLASS or not readable(data.y):
        return False
    present = np.asarray(data.weights) > 0 if readable(data.weights) else slice(None)
    pairs = np.unique(np.stack([np.asarray(data.y), np.asarray(folds.case_folds)])[:, present], axis=1)
    return bool(np.any(np.bincount(pairs[0]) == 1))


def _request(goal: Goal, data: Data, groups: np.ndarray | None, options: Options) -> Request:
    dtype = np.dtype(data.weights.dtype)
    automatic = isinstance(options.smoothing, str) and bool(checks.one_of("smoothing", options.smoothing, "auto"))
    smoothing = 0 if automatic else checks.parameter("smoothing", options.smoothing, 0, low=0)
    bandwidth = None if concrete(smoothing) and smoothing == 0 else inputs.to(smoothing, dtype)
    whole_steps = {
        "groups": groups is not None,
        "diagnose": bool(options.diagnose),
        "constraint": data.constraint is not None,
        "several outputs": bool(data.outputs),
        "the Cox loss": data.centres is not None,
    }
    if automatic and data.outputs:
        raise ValueError(
            'smoothing="auto" sizes the step of one output, so with several give the bandwidth as a number.'
        )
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
    if goal in ("alo", "refine") and any(whole_steps.values()):
        packs = packs_for(data, groups, bool(options.diagnose))
    return Request(
        packs, bandwidth, key, options.probes, groups is not None, bool(options.diagnose), goal == "loo", automatic
    )


def _scoring(data: Data, groups: np.ndarray | None, metric: Any, probes: int | None) -> Scoring:
    rows, dtype = data.X.shape[0], np.dtype(data.weights.dtype)
    if metric is not None:
        if not callable(metric):
            raise TypeError(f"metric must be a function (u, y), such as alojax.metrics.zero_one, but is {metric!r}.")
        specs = (Spec(data.offset.shape, dtype), Spec(data.y.shape, data.y.dtype))
        form = "a function (u, y) that returns one value for each row, not their mean"
        metric = inputs.cast(trace_elementwise("metric", _summed(metric, data), specs, form), dtype)
    elif getattr(data.loss, "value", True) is None:
        raise ValueError("loss has no value to serve as the metric; pass metric=, or value= to losses.from_prox.")
    if groups is None:
        return Scoring(data.loss, metric, data.y, data.weights, probes=probes, outputs=data.outputs)
    index = np.pad(groups, (0, rows - groups.size)).astype(np.int32)
    return Scoring(data.loss, metric, data.y, data.weights, index, int(groups.max()) + 1, None, data.outputs)  # type: ignore[arg-type]


def _summed(metric: Any, data: Data) -> Any:
    """A metric that gives a value for each output is summed over them."""

    def total(u: Array, y: Array) -> Array:
        values = jnp.asarray(metric(u, y))
        return values.sum(1) if values.shape == data.offset.shape else values

    return total if data.outputs else metric
