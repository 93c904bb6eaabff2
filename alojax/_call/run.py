"""One call of a path function: the scope that it runs in, and the form in which its result comes back."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._call.keywords import build
from alojax._call.pipeline import Job, failed, run
from alojax._call.plan import Goal, Options
from alojax._call.scoring import BUILT_IN_METRICS
from alojax._fast.differences import in_differences, is_fused_lasso
from alojax._input import cancelled, inputs
from alojax._input.data import Data
from alojax._input.units import Units
from alojax._jax import sharding
from alojax._jax.backend import compiled, default_device, platform
from alojax._jax.control import namespace, readable, take, tracing
from alojax._jax.memory import shareable
from alojax._jax.scope import allowing, rescoped, scope
from alojax._results.curves import Baseline
from alojax._results.path import Path
from alojax._results.report import warn
from alojax.core._status import Status
from alojax.losses._base import Response

T = TypeVar("T")

_WIDENED_ENTRIES = 2**26  # A float64 copy of this size takes 0.5 GB.
# Rows are padded only up to this many predictions, since cutting the padding off copies the result.
_PADDED_ENTRIES = 2**17


def compute(goal: Goal, X: Any, y: Any, loss: Any, regularizer: Any, lambdas: Any, options: Options) -> Path:
    """Check everything, run, and warn of any bad status."""
    program = rescoped(_program)
    with opened(goal, X, y, loss, regularizer, lambdas, options, summing=True) as call:
        job, rows = call.job, call.rows
        path = sharding.call_automatically(program, job, rows.valid) if call.whole else run(job)
        if job.data.weights.dtype == np.float32 and (not readable(rows.coarse) or rows.coarse):
            path = sharding.call_automatically(_mark_coarse, path, job.data, rows.coarse, rows.limit)
        if not readable(call.places) or not np.array_equal(call.places, np.arange(len(job.lambdas))):
            path = take(path, call.places)
        path = _delivered(path, call)
        warn(path, stacklevel=3)
    return path


class Call(NamedTuple):
    """A job, with what it takes to return its results in the user's terms."""

    job: Job
    places: Any  # For each λ given, its place in the job
    rows: inputs.Rows
    units: Units
    dtype: Any
    names: tuple[str, ...] | None
    device: Any  # That of an X that is committed to one
    summed: bool  # Whether the job's coefficients are the differences of the user's
    data: Data  # With the columns that cancel from the job's

    @property
    def whole(self) -> bool:
        """Whether to run as one program, which on several devices keeps every array where it is."""
        return (tracing() or any(map(sharding.spread_out, jax.tree.leaves(self.job)))) and not self.job.plan.progress

    def level(self, intercepts: Array) -> Array:
        """What to take from each model's K intercepts so that they sum to zero, if the loss allows that."""
        ignored = self.job.data.ignores_level()
        return namespace(intercepts, ignored).where(ignored, intercepts.mean(-1, keepdims=True), 0)

    def placed(self, tree: T) -> T:
        """On the device of X, and in the dtype of the results."""

        def place(leaf: Any) -> Array:
            if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.dtype != self.dtype:
                leaf = (np.asarray(leaf) if sharding.on_host(leaf) else leaf).astype(self.dtype)
            return jax.device_put(leaf, self.device) if sharding.on_host(leaf) else leaf

        return jax.tree.map(place, tree)


@contextlib.contextmanager
def opened(
    goal: Goal, X: Any, y: Any, loss: Any, regularizer: Any, lambdas: Any, options: Options, summing: bool = False
) -> Iterator[Call]:
    """The checked call, within the settings of JAX that it needs. A caller that is `summing` can take differences."""
    device = sharding.committed_device(X)
    with scope(), sharding.automatic_scope(), jax.default_device(device or jax.default_device.value):
        if not (tracing() or sharding.spread_out(X)):
            y, loss, regularizer, lambdas, options = _beside_x(y, loss, regularizer, lambdas, options)
        if options.metric is loss and inputs.as_loss(loss).response is Response.ANY:  # That is the default.
            options = dataclasses.replace(options, metric=None)
        names, X, loss = checks.column_names(X), inputs.features(X), inputs.as_loss(loss)
        if platform() == "tpu" and X.dtype == np.float64:
            warnings.warn("X is float64, which a TPU lacks, so it is computed in float32.", stacklevel=5)
        returned, n = jax.dtypes.canonicalize_dtype(inputs.working_dtype(X)), X.shape[0]
        widen = _worth_widening(X, options)
        dtype = inputs.working_dtype(X, widen)
        with allowing(dtype):
            rows = inputs.read_rows(y, loss, n, options.fit_intercept, options.weights, options.offset, dtype)
        dtype = inputs.working_dtype(X, widen or (readable(rows.coarse) and bool(rows.coarse)))
        with allowing(dtype):
            # A user's function may close over an array with an entry for each row, so it rules out added rows.
            pads = not (tracing() or loss.response is Response.ANY or options.metric not in BUILT_IN_METRICS)
            pads &= rows.offset.size <= _PADDED_ENTRIES
            padded = inputs.padded_rows(n) if pads and isinstance(X, np.ndarray) and readable(rows) else n
            # Added rows must not make a wide problem look tall, since only the dual side resolves a weak penalty.
            padded = n if n <= math.prod(X.shape[1:]) < padded else padded
            data, units = inputs.read(
                X, rows, loss, regularizer, options.constraint, options.standardize, padded, dtype
            )
            summed = summing and platform() == "cpu" and options.coordinate_free and is_fused_lasso(data, regularizer)
            solved = in_differences(data) if summed else cancelled.without_cancelled(data)
            job, places = build(goal, solved, rows, lambdas, options)
            if job.given is not None:
                job = dataclasses.replace(job, given=units.into(*job.given))
            sharding.require_unchecked_map(job)
            yield Call(job, places, rows, units, returned, names, device, summed, data)


def _beside_x(y: Any, loss: Any, regularizer: Any, lambdas: Any, options: Options) -> tuple[Any, ...]:
    """The other arguments on the device that the call runs on."""
    here = functools.partial(sharding.brought, device=default_device())
    moved = {name: here(getattr(options, name)) for name in ("constraint", "weights", "offset", "key")}
    moved["given"] = options.given and tuple(map(here, options.given))
    return *map(here, (y, loss, regularizer, lambdas)), dataclasses.replace(options, **moved)


def _worth_widening(X: Any, options: Options) -> bool:
    """Whether to compute float32 input in float64, which on a CPU opens the faster routes and is the safer too."""
    sequential = not (isinstance(options.schedule, str) and options.schedule == "batched")
    on_cpu = not tracing() and platform() == "cpu" and not sharding.spread_out(X)
    return sequential and on_cpu and X.size <= _WIDENED_ENTRIES


def checked(job: Job, valid: Array) -> tuple[Job, Array]:
    """The job, allowed no step unless its traced values are valid; and whether they are."""
    valid = valid & inputs.in_range(job.data, job.lambdas)
    return dataclasses.replace(job, budget=job.budget.only_if(valid), prepared=job.problem), valid


@compiled
def _program(job: Job, valid: Array) -> Path:
    """The whole job as one program, with the checks of values inside it."""
    with jax.default_matmul_precision("highest"):
        job, valid = checked(job, valid)
        path = run(job)
    return failed(path, ~valid, Status.INVALID_INPUT)


@compiled
def _mark_coarse(path: Path, data: Data, coarse: Array, limit: Array) -> Path:
    """Fail the λ at which u has followed y to a level where float32 does not resolve their difference."""
    lost = coarse & (inputs.level_of(data, path.coef, path.intercept) > limit)
    return failed(path, lost & (path.status == Status.OK), Status.ILL_CONDITIONED)


def _delivered(path: Path, call: Call) -> Path:
    """The path without added rows, in the user's units and dtype."""
    units, n, xp = call.units, len(call.rows.y), namespace(path, call.units)
    coef = xp.cumsum(xp.asarray(path.coef), axis=1) if call.summed else xp.asarray(path.coef)
    path = dataclasses.replace(path, coef=coef, intercept=xp.asarray(path.intercept))
    if (y := call.rows.survival) is not None and (centres := call.data.centres) is not None:
        centring = -path.coef @ centres.overall  # Also for coefficients that were given with another intercept
        path = dataclasses.replace(path, intercept=centring, _baseline=Baseline.of(y, call.data, path.coef, centring))
        if call.data is not call.job.data and path.predictions is not None:
            levels = cancelled.scores(call.data, coef) - cancelled.scores(call.job.data, coef)
            path = dataclasses.replace(path, predictions=xp.asarray(path.predictions) + levels)
    by_row: dict[str, Any] = {name: getattr(path, name) for name in ("predictions", "leverage", "exact", "leaves_face")}
    by_row = jax.tree.map(lambda leaf: leaf if leaf.shape[1] == n else xp.asarray(leaf)[:, :n], by_row)
    with np.errstate(over="ignore"):
        if call.job.data.loss.coupled and call.job.data.intercept:
            level = call.level(units.out_of(path.coef, path.intercept, path.coef.dtype)[1])
            units = dataclasses.replace(units, shift=-level[:, None], levels=(*units.levels, -level))
        coef, intercept, remainder = units.out_of(path.coef, path.intercept, call.dtype)
        if path.predictions is not None and units.shift is not None and (xp is not np or np.any(units.shift)):
            by_row["predictions"] = _shifted(xp.asarray(by_row["predictions"]), xp.asarray(units.shift))
        if xp is np and path.coef.dtype != call.dtype:
            _require_range(path, units, call.dtype)
        private = {"_remainder": remainder, "_columns": call.names, "_classes": call.rows.classes}
        private["_link"] = call.job.data.loss.response.link
        private["_labelled"] = call.job.data.loss.response in (Response.LABEL, Response.PROPORTION)
        if (folds := call.job.folds) is not None:
            tested = np.zeros(folds.n, bool)
            tested[folds.by_case(np.arange(folds.n))[folds.case_folds < folds.count]] = True
            private |= {
                "_folds": folds.fingerprint(),
                "_tested": None if tested[:n].all() else np.packbits(tested).tobytes(),
            }
        coef = coef.reshape(-1, *call.job.data.shape)
        return call.placed(dataclasses.replace(path, coef=coef, intercept=intercept, **by_row, **private))


def _shifted(predictions: Any, shift: Any) -> Any:
    xp = namespace(predictions, shift)
    shift = xp.where(xp.isfinite(shift), shift, 0)
    if xp is not np:
        return predictions + shift
    return np.add(predictions, shift, out=shareable(predictions.shape, np.result_type(predictions, shift)))


def _require_range(path: Path, units: Units, dtype: Any) -> None:
    """Raise if results that were computed in float64 would come back as zero or infinity."""
    coef, intercept, _ = units.out_of(path.coef, path.intercept, np.float64)
    risk = 0 if path.risk is None else path.risk.min()
    for name, values in {"lambdas": path.lambdas, "coef": coef, "intercept": intercept, "risk": risk}.items():
        size = np.max(np.abs(values))
        # An intercept may be tiny by cancellation, and then nothing is lost with it.
        if float(np.finfo(dtype).max) < size < np.inf or (0 < size < np.finfo(dtype).tiny and name != "intercept"):
            raise ValueError(
                f"The result's {name} has size {size:.2g}, beyond the range of {dtype}, in which it is returned. "
                "Rescale X and y, or pass float64 with JAX's x64 mode on."
            )
