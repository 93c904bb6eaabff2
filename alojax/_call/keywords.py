"""The keywords of a call, checked and turned into a job."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax import metrics
from alojax._call.cases import class_leaves, too_large
from alojax._call.default_grid import with_default_grid
from alojax._call.plan import Goal, Options, make_plan
from alojax._call.scoring import folds_and_scoring
from alojax._fast.job import Job
from alojax._input import inputs
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax import sharding
from alojax._jax.control import concrete, namespace, readable, take, tracing
from alojax._repair.work import steps_are_dearer
from alojax.core._leave_out.approximate import Request
from alojax.core._leave_out.packs import packs_for
from alojax.core._leave_out.patches import patches_for
from alojax.core._solve.newton import Budget
from alojax.losses._base import Response


def build(goal: Goal, data: Data, rows: inputs.Rows, lambdas: Any, options: Options) -> tuple[Job, Any]:
    """The job, and the place in it of each given λ."""
    dtype = np.dtype(data.weights.dtype)
    budget = Budget.of(options.tol, options.max_iter, dtype)
    count, ratio = checks.whole("n_lambdas", options.n_lambdas), options.min_ratio
    if lambdas is not None:
        if ratio is not None or count != Options.n_lambdas:
            raise ValueError("n_lambdas and min_ratio shape the default grid, so they cannot be combined with lambdas.")
        lambdas = _lambdas(lambdas, dtype)
        lambdas, places = (lambdas, slice(None)) if options.given is not None else _distinct(lambdas)
        count = len(lambdas)
    folds, scoring = (None, None) if goal == "fit" else folds_and_scoring(data, rows, options, budget.tol)
    stepped, waiting = None, None
    # With `repair=False`, and to diagnose them, the steps themselves are asked for.
    if folds is not None and options.repair and options.polish and not options.diagnose:
        large = too_large(folds, len(rows.y)) & (options.folds is not None)
        cases, plain = np.append(large, False)[folds.case_folds], options.unsmoothed and options.probes is None
        if 2 * cases.sum() > np.sum(folds.case_folds < folds.count) or (plain and steps_are_dearer(data, folds, count)):
            goal = "loo"
        elif large.any():
            stepped, waiting = ~large, cases
    plan = make_plan(goal, data, count, sharding.partitioned(lambdas), options)
    if folds is not None and class_leaves(data, rows, folds, ranked := options.metric is metrics.discordance):
        # Its intercept runs off. Or else its pairs, which may be all, are ranked by what is left of the full fit.
        runs_off = data.loss.response is Response.CLASS and data.intercept
        unranked = ranked and (goal != "loo" or options.folds is None)
        plan = dataclasses.replace(plan, lone_class=runs_off or unranked, repairable=False)
    request = _request(goal, data, folds, stepped, options)
    job = Job(data, lambdas, None, budget, request, scoring, folds, plan, unstepped=waiting)
    if lambdas is None:
        if tracing() or not readable(job):
            raise ValueError(
                "lambdas must be given inside jit, vmap or grad, and across processes: the default grid reads the "
                "data. alojax.core.lambda_grid(alojax.core.problem(X, y, loss, regularizer)) gives a grid there."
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
    return dataclasses.replace(job, lambdas=lambdas, given=given), namespace(order).argsort(order)[places]


def _lambdas(lambdas: Any, dtype: np.dtype) -> Any:
    array = checks.finite("lambdas", lambdas)
    array = array.reshape(1) if array.ndim == 0 else array
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"lambdas must be one-dimensional and not empty, but has shape {array.shape}.")
    if readable(array):
        checks.reject("lambdas", np.asarray(array), np.asarray(array) < 0, "must not be negative")
    return inputs.to(array, dtype)


def _distinct(lambdas: Any) -> tuple[Any, Any]:
    """The λ without repeats, and the place of each among those. A repeat would pass for a neighbour that agrees."""
    if not sharding.on_host(lambdas):
        return lambdas, slice(None)
    distinct, places = np.unique(lambdas, return_inverse=True)
    return (distinct, places) if distinct.size < places.size else (lambdas, slice(None))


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


def _request(goal: Goal, data: Data, folds: Folds | None, stepped: np.ndarray | None, options: Options) -> Request:
    dtype, grouped = np.dtype(data.weights.dtype), folds is not None and not folds.single
    automatic = isinstance(options.smoothing, str) and bool(checks.one_of("smoothing", options.smoothing, "auto"))
    smoothing = 0 if automatic else checks.parameter("smoothing", options.smoothing, 0, low=0)
    bandwidth = None if concrete(smoothing) and smoothing == 0 else inputs.to(smoothing, dtype)
    whole_steps = {
        "groups, folds or discordance": grouped,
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
    diagnose = bool(options.diagnose)
    blocks = folds is not None and not folds.of_one_row
    request = Request(None, bandwidth, key, options.probes, blocks, diagnose, goal == "loo", automatic)
    if folds is None or goal == "loo" or not any(whole_steps.values()):
        return request
    request = dataclasses.replace(request, case_rows=folds.case_rows)
    stepped = np.ones(folds.count, bool) if stepped is None else stepped
    # Patches read a few entries of the hat matrix, where packs would move all coefficients once for each fold's row.
    if folds.overlap and sum(whole_steps.values()) == 1 and not (data.loss.kinked or data.lazy):
        return dataclasses.replace(request, patches=patches_for(folds, stepped))
    return dataclasses.replace(request, packs=packs_for(data, folds, diagnose, stepped))
