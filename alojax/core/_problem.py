"""A problem in the form that the solver takes, with the way back to the user's units; and its risk."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from alojax import _checks as checks
from alojax import metrics
from alojax._input import cancelled, inputs
from alojax._input.data import Data
from alojax._input.metric import traced_metric
from alojax._input.units import Units
from alojax._jax import sharding
from alojax._jax.backend import compiled, loops_over_batches
from alojax._jax.kernels import folded
from alojax._jax.pytree import pytree
from alojax._jax.scope import rescoped, scope
from alojax._jax.traced import Spec
from alojax.constraints._base import Constraint
from alojax.core._prepared import Prepared, prepare
from alojax.core._risk import Scoring
from alojax.core._solve.face import Method
from alojax.core._solve.schedule import limits
from alojax.losses._base import Loss, Response
from alojax.losses._survival import holds_survival
from alojax.regularizers._base import Regularizer


@pytree
class Problem:
    """Rows, loss, regularizer and constraint, from `problem`. A pytree without public fields."""

    _data: Data
    _prepared: Prepared | None
    _units: Units
    _y: Any  # As a metric sees it
    _valid: Array
    _limit: Array | None  # The size of the predictions from which float32 does not resolve the residuals

    def __repr__(self) -> str:
        return f"Problem(rows={self._data.weights.shape[-1]}, coefficients={self._data.shape})"

    @property
    def _inner(self) -> Prepared:
        """On the host it is made when it is needed, since it holds a copy of X and most faster routes do without."""
        return prepare(self._data) if self._prepared is None else self._prepared

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(self._data.weights.dtype)

    @property
    def _methods(self) -> tuple[Method, Method]:
        """The solver's and the kernel's."""
        solver, kernel = limits(self._data)
        return Method(limit=solver), Method(limit=kernel)

    def _into(self, coef: Array, intercept: Array) -> tuple[Array, Array]:
        """One of the user's models, flat and in the units of the data."""
        coef, intercept = self._units.into(coef.reshape(1, -1), intercept[None])
        return coef[0], intercept[0]

    def _out_of(self, coef: Array, intercept: Array) -> tuple[Array, Array, Array]:
        """The way back; and what that has taken from all intercepts, so that they sum to zero if the loss allows."""
        if (centres := self._data.centres) is not None:
            intercept = -coef @ centres.overall
        coef, intercept, _ = self._units.out_of(coef[None], intercept[None], self._dtype)
        level = jnp.where(self._data.ignores_level(), intercept.mean(), 0)
        return coef.reshape(self._data.shape), intercept[0] - level, level


def posed(data: Data, valid: Array) -> Problem:
    """The problem of data that a path function has read, which keeps the way back to the user's units itself."""
    return Problem(data, None, Units(None, None, None, ()), None, valid, None)


def run(program: Callable[..., Any], *arguments: Any, apart: bool = False) -> Any:
    """A compiled function of the core, under the settings that it is written for.

    Members of a batch are `apart` if each has factorizations of its own.
    """
    program = rescoped(program, apart and loops_over_batches())
    with scope(), sharding.automatic_scope():
        return sharding.call_automatically(program, *jax.tree.map(sharding.automatic, arguments))


def require(name: str, value: Any, kind: type, source: str) -> None:
    """Raise unless the argument is of this type of the core's."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, but is {type(value).__name__}.")


def require_problem(problem: Problem) -> None:
    require("problem", problem, Problem, "alojax.core.problem")
    if problem._data.weights.ndim != 1:
        raise ValueError("problem is a stack of problems; use jax.vmap over it.")


def shaped(name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype, single: bool = False) -> Array:
    """An array of this shape, for which a `single` number may stand."""
    array = checks.numbers(name, value)
    if array.shape != shape and not (single and array.ndim == 0):
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}.")
    return inputs.to(array, dtype) if array.shape == shape else jnp.broadcast_to(jnp.asarray(array, dtype), shape)


def problem(
    X: Any,
    y: Any,
    loss: Loss | Callable[[Array, Array], Array],
    regularizer: Regularizer | Callable[[Array], Array],
    *,
    constraint: Constraint | None = None,
    fit_intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
) -> Problem:
    """Minimize Σᵢ wᵢ ℓ(uᵢ, yᵢ) + λR(β) over β in the constraint and b₀, where uᵢ = ⟨xᵢ, β⟩ + b₀ + offsetᵢ.

    The arguments are those of `alo_path`. A NaN, a value out of range or a function that is not convex gives every
    result the status `INVALID_INPUT`. Text labels, the classes of a multinomial y, survival times and a sparse X decide
    shapes, so they are read at once, and their faults raise.

    Examples:
        >>> from alojax import losses, regularizers
        >>> problem([[1.0], [2.0], [4.0]], [0.0, 2.0, 4.0], losses.squared(), regularizers.l1())
        Problem(rows=3, coefficients=(1,))
    """
    loss, X = inputs.as_loss(loss), checks.scipy_if_sparse("X", X)
    given = {"X": X, "y": y, "weights": weights, "offset": offset}
    known = {"X": checks.is_sparse(X), "y": _decides_shapes(y, loss)}
    arrays = {name: checks.numbers(name, x) for name, x in given.items() if x is not None and not known.get(name)}

    def door(arrays: dict[str, Array]) -> tuple[Any, ...]:
        X, y, weights, offset = (given | arrays).values()
        X = inputs.features(X)
        n, dtype = X.shape[0], inputs.working_dtype(X)
        rows = inputs.read_rows(y, loss, n, fit_intercept, weights, offset, dtype)
        data, units = inputs.read(X, rows, loss, regularizer, constraint, False, n, dtype)
        limit = None if rows.limit is None else jnp.where(rows.coarse, rows.limit, jnp.inf)
        data = jax.tree.map(folded, data)
        return data, units, rows.given_y if rows.survival is None else rows.survival, rows.valid, limit

    with scope(), sharding.automatic_scope():
        # Traced even outside `jit`, so that no check can read a value, and both do the same.
        arrays = jax.tree.map(sharding.automatic, arrays)
        program, shapes = jax.make_jaxpr(door, return_shape=True)(arrays)
        found = jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(program)(*jax.tree.leaves(arrays)))
        sharding.require_unchecked_map(found)
    data, units, seen, valid, limit = found
    if not checks.is_sparse(X):
        data = dataclasses.replace(data, sharded=sharding.may_be_partitioned(arrays["X"]))
    prepared, valid = run(_prepared, data, valid)
    return Problem(data, prepared, units, seen, valid, limit)


def _decides_shapes(y: Any, loss: Loss) -> bool:
    if loss.response is Response.SURVIVAL or holds_survival(y):
        return True
    array = checks.as_array("y", y)
    labels = isinstance(array, np.ndarray) and array.dtype.kind not in "biuf"
    return labels or (loss.response is Response.CLASS and array.shape[1:] in ((), (1,)))


@compiled
def _prepared(data: Data, valid: Array) -> tuple[Prepared, Array]:
    return prepare(cancelled.without_cancelled(data)), valid & inputs.in_range(data, jnp.zeros(0))


def risk(problem: Problem, predictions: Array, metric: Callable[[Array, Any], Array] | None = None) -> Array:
    """Σᵢ wᵢ metric(uᵢ, yᵢ) / Σᵢ wᵢ, as in `Path.risk`. It is +inf unless every row with weight has a finite value.

    Args:
        problem: Gives y and the weights.
        predictions: `(..., n)`, or `(..., n, K)` for K outputs. The result has their leading axes.
        metric: A function `(u, y)` with a value for each row. The default is that of `alo_path`.

    Examples:
        >>> from alojax import losses, regularizers
        >>> line = problem([[1.0], [2.0]], [1.0, 2.0], losses.squared(), regularizers.l1())
        >>> float(risk(line, [2.0, 5.0]))
        5.0
    """
    require_problem(problem)
    data, u, traced = problem._data, checks.numbers("predictions", predictions), None
    if u.shape[u.ndim - data.offset.ndim :] != data.offset.shape:
        raise ValueError(f"predictions must end in the shape {data.offset.shape}, but has shape {u.shape}.")
    if metric is metrics.discordance:
        raise ValueError("metric is discordance, which needs models without pairs of rows; use alo_path for it.")
    if metric is None and getattr(data.loss, "value", True) is None:
        raise ValueError("loss has no value to serve as the metric; pass metric=, or value= to losses.from_prox.")
    y = data.y if metric is None or data.centres is not None else problem._y
    if metric is not None:
        survival = None if data.centres is None else problem._y
        with scope():
            traced = traced_metric(metric, Spec(data.offset.shape, problem._dtype), Spec(y.shape, y.dtype), survival)
    scoring = Scoring(data.loss, traced, y, data.weights, outputs=data.outputs)
    return run(_risk, scoring, inputs.to(u, problem._dtype), None if metric else problem._units.shift, problem._valid)


@compiled
def _risk(scoring: Scoring, predictions: Array, shift: Array | None, valid: Array) -> Array:
    found = scoring.mean(
        scoring.values(predictions if shift is None else (predictions - shift).astype(predictions.dtype))
    )
    known = jnp.isfinite(predictions).reshape(*found.shape, scoring.weights.size, -1).all(-1) | (scoring.weights == 0)
    return jnp.where(valid & known.all(-1) & jnp.isfinite(found), found, jnp.inf)
