"""The first stage of a call: the scope that it runs in, and the user's arguments as a problem."""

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
from alojax._call.options import Options
from alojax._call.scoring import BUILT_IN_METRICS
from alojax._fast.differences import in_differences, is_fused_lasso
from alojax._fast.plan import Plan
from alojax._input import cancelled, inputs
from alojax._input.data import Data
from alojax._input.units import Units
from alojax._jax import sharding
from alojax._jax.backend import default_device, platform
from alojax._jax.control import namespace, readable, tracing
from alojax._jax.scope import allowing, scope
from alojax.core._problem import Problem, posed
from alojax.losses._base import Response

T = TypeVar("T")

_WIDENED_ENTRIES = 2**26  # A float64 copy of this size takes 0.5 GB.
# Rows are padded only up to this many predictions, since cutting the padding off copies the result.
_PADDED_ENTRIES = 2**17


class Call(NamedTuple):
    """A problem, with what it takes to return its results in the user's terms."""

    problem: Problem
    lambdas: Any  # As given, like the options, but beside X
    options: Options
    rows: inputs.Rows
    units: Units
    dtype: Any
    names: tuple[str, ...] | None
    device: Any  # That of an X that is committed to one
    summed: bool  # Whether the problem's coefficients are the differences of the user's
    data: Data  # With the columns that cancel from the problem's

    def level(self, intercepts: Array) -> Array:
        """What to take from each model's K intercepts so that they sum to zero, if the loss allows that."""
        ignored = self.data.ignores_level()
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
    X: Any, y: Any, loss: Any, regularizer: Any, lambdas: Any, options: Options, summing: bool = False
) -> Iterator[Call]:
    """The checked call, within the settings of JAX that it needs. A caller that is `summing` can take differences."""
    if options.progress and tracing():
        raise ValueError("progress=True needs the host, so it cannot be used inside jit, vmap or grad.")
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
            free = summing and options.coordinate_free and platform() == "cpu" and not tracing()
            summed = free and is_fused_lasso(data, regularizer)
            solved = in_differences(data) if summed else cancelled.without_cancelled(data)
            yield Call(posed(solved, rows.valid), lambdas, options, rows, units, returned, names, device, summed, data)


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


def as_program(*arguments: Any, progress: bool) -> bool:
    """Whether to run as one program, which on several devices keeps every array where it is."""
    sharding.require_unchecked_map(arguments)
    return (tracing() or any(map(sharding.spread_out, jax.tree.leaves(arguments)))) and not progress


def checked(problem: Problem, lambdas: Array, plan: Plan) -> tuple[Problem, Plan]:
    """Inside a program: the problem, prepared once, and a plan that allows no step unless the values are valid."""
    valid = problem._valid & inputs.in_range(problem._data, lambdas)
    problem = dataclasses.replace(problem, _prepared=problem._inner, _valid=valid)
    return problem, dataclasses.replace(plan, budget=plan.budget.only_if(valid))


def require_readable(*arguments: Any) -> None:
    """Raise unless the default grid can read them."""
    if tracing() or not readable(arguments):
        raise ValueError(
            "lambdas must be given inside jit, vmap or grad, and across processes: the default grid reads the "
            "data. alojax.core.lambda_grid(alojax.core.problem(X, y, loss, regularizer)) gives a grid there."
        )
