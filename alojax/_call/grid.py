"""The λ that a call gives, checked and in the order in which they are solved."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._call.options import Options
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.routes.general import Given
from alojax._input import inputs
from alojax._input.data import Data
from alojax._input.units import Units
from alojax._jax import sharding
from alojax._jax.control import namespace, readable, take


class Grid(NamedTuple):
    """`lambdas` fall, unless all are solved side by side."""

    lambdas: Array
    given: Given | None = None
    fits: Fits | None = None  # If the search for the default grid has found them


def read_lambdas(lambdas: Any, data: Data, options: Options) -> tuple[Any, Any]:
    """The distinct λ, and the place among them of each that was given. Both are `None` for the default grid."""
    count = checks.whole("n_lambdas", options.n_lambdas)
    if lambdas is None:
        return None, None
    if options.min_ratio is not None or count != Options.n_lambdas:
        raise ValueError("n_lambdas and min_ratio shape the default grid, so they cannot be combined with lambdas.")
    lambdas = _lambdas(lambdas, np.dtype(data.weights.dtype))
    return (lambdas, slice(None)) if options.given is not None else _distinct(lambdas)


def in_order(lambdas: Array, data: Data, units: Units, plan: Plan, options: Options) -> tuple[Grid, Any]:
    """Their grid, and the place in it of each."""
    # Chunks solved side by side need no order if there is only one, and sorting would undo a sharding of λ.
    if plan.solver_chunk == (count := len(lambdas)):
        order = np.arange(count)
    else:
        order = namespace(lambdas).argsort(-lambdas, stable=True)
        lambdas = take(lambdas, order)
    given = None
    if options.given is not None:
        models = take(_given(options.given, count, data, np.dtype(data.weights.dtype)), order)
        given = Given(*units.into(*models), bool(options.polish))
    return Grid(lambdas, given), namespace(order).argsort(order)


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
