"""The door: the user's arrays and functions, checked and converted once."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._input.centres import Centres
from alojax._input.data import Data
from alojax._input.response import events, response
from alojax._input.sparse import Sparse
from alojax._input.translation import loss_of_difference
from alojax._input.units import Units, centred, levelled, standardized, unresolved
from alojax._jax.backend import has_float64
from alojax._jax.control import namespace, readable
from alojax._jax.kernels import anywhere, sums
from alojax._jax.memory import require_matrix, shareable
from alojax._jax.pytree import pytree, static
from alojax._jax.sharding import automatic, may_be_partitioned, on_host
from alojax._jax.traced import Spec, Traced, trace_elementwise
from alojax.constraints._base import Constraint
from alojax.constraints._polyhedral import Box
from alojax.losses._base import Loss, Response
from alojax.losses._cox import Cox
from alojax.losses._custom import CustomLoss
from alojax.losses._survival import Survival
from alojax.regularizers._base import as_regularizer


def features(X: Any) -> Any:
    """X as a checked array of at least two dimensions, or a SciPy sparse matrix."""
    if checks.is_sparse(X := checks.scipy_if_sparse("X", X)):
        entries = X.tocoo()
        checks.numbers("X", entries.data)
        if X.ndim == 2 and not np.isfinite(entries.data).all():
            k = np.argmax(~np.isfinite(entries.data))
            where = f"row {entries.row[k]}, column {entries.col[k]}"
            raise ValueError(f"X must be finite, without NaN or infinity, but has {entries.data[k]} at {where}.")
    else:
        X = checks.finite("X", X)
    if X.ndim < 2:
        raise ValueError(f"X must have shape (rows, columns), but has shape {X.shape}; for one column use X[:, None].")
    if 0 in X.shape:
        raise ValueError(f"X is empty: it has shape {X.shape}.")
    return X


def working_dtype(X: Any, widen: bool = False) -> np.dtype:
    """Float32 stays float32, unless asked to `widen`. All else is float64 wherever that is available."""
    narrow = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize < 8 and not widen
    return np.dtype(np.float32 if narrow or not has_float64() else np.float64)


def cast(tree: Any, dtype: np.dtype) -> Any:
    """All leaves as arrays, the floats among them in `dtype`."""

    def convert(leaf: Any) -> Any:
        leaf = np.asarray(leaf) if not isinstance(leaf, Array) else leaf
        return to(leaf, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def to(array: Any, dtype: Any) -> Any:
    """`array` in `dtype`, on the host if it is held by one device."""
    return np.asarray(array, dtype) if on_host(array) else jnp.asarray(automatic(array), dtype)


def precise(array: Any, dtype: Any) -> Any:
    """`array` as floats with all its digits: float64 on the host, else its own dtype if that is wider than `dtype`."""
    wide = on_host(array) or array.dtype == np.float64
    return to(array, np.float64 if wide else dtype)


def flattened(X: Any, dtype: Any) -> Any:
    """X from `features` as `(n, p)`, with all its digits. A dense one on the host is not copied."""
    if checks.is_sparse(X):
        return Sparse.from_scipy(X, np.float64)
    X = X if on_host(X) else precise(X, dtype)
    return X if X.ndim == 2 else X.reshape(len(X), -1)


def per_row(name: str, value: Any, n: int, default: float, dtype: np.dtype) -> Any:
    """A finite number for each row, as `precise` gives it; one number serves for all."""
    array = checks.finite(name, default if value is None else value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim and array.shape != (n,):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n} rows; their lengths must match.")
    return precise(array if array.ndim else namespace(array).full(n, array), dtype)


def per_prediction(name: str, value: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """An offset, in the shape of u. With K outputs, one number for each row serves for all of them."""
    if len(shape) == 1:
        return per_row(name, value, shape[0], 0.0, dtype)
    array = checks.finite(name, 0.0 if value is None else value)
    if array.shape not in ((), shape[:1], (shape[0], 1), shape):
        raise ValueError(f"{name} has shape {array.shape}, but the predictions have shape {shape}; they must match.")
    return precise(namespace(array).broadcast_to(array.reshape(-1, *array.shape[1:] or (1,)), shape), dtype)


def as_loss(loss: Any) -> Loss:
    """A loss as it is, or a plain function as one."""
    checks.no_subclass("loss", loss, "a plain function (u, y), losses.from_prox or losses.vector")
    return loss if isinstance(loss, Loss) else CustomLoss(checks.plain_function("loss", loss, "losses", "(u, y)"), None)


@pytree
class Rows:
    """What is given for each row, in the solver's units but not yet in its dtype."""

    y: Any
    offset: Any
    weights: Any
    given_y: Any
    units: Units
    intercept: bool
    valid: Any  # Whether y is valid, if it is traced and could not be checked.
    classes: tuple[Any, ...] | None = static()
    coarse: Any  # Whether y keeps a level that float32 cannot carry.
    limit: Any  # The size of u from which that level costs accuracy.
    survival: Survival | None = None  # Then y is its event indicator.


def read_rows(y: Any, loss: Loss, n: int, intercept: Any, weights: Any, offset: Any, dtype: np.dtype) -> Rows:
    """y, the weights and the offset, checked and freed of their levels."""
    intercept = checks.flag("fit_intercept", intercept)
    weights = to(per_row("weights", weights, n, 1.0, dtype), dtype)
    if readable(weights):
        checks.reject("weights", np.asarray(weights), np.asarray(weights) < 0, "must not be negative")
        if np.count_nonzero(weights) < 2:
            raise ValueError(
                f"X needs at least 2 rows with weights above zero, but has {np.count_nonzero(weights)} sample(s)."
            )
    if loss.response is Response.SURVIVAL:  # It has no intercept to fit, and no level to take out.
        (survival, valid), offset = events(y, n, weights), per_row("offset", offset, n, 0.0, dtype)
        event, units = to(survival.event, dtype), Units(None, None, None, ())
        return Rows(event, offset, weights, event, units, False, valid, None, False, None, survival)
    given, outputs, valid, classes = response(y, loss, n, weights, intercept)
    given = precise(given, dtype) if classes is None else given
    offset, u = per_prediction("offset", offset, (n, *outputs), dtype), Spec((n,), dtype)
    if (
        given.shape == (n, 1) and not outputs and _traced(loss, u, given) is None
    ):  # The loss would broadcast u against a column.
        given = given[:, 0]
    shifts = given.shape == offset.shape and not loss.coupled and loss_of_difference(loss, u)
    y, offset, units = levelled(given, offset, weights, intercept, shifts)
    coarse = False, None
    real = loss.response in (Response.REAL, Response.ANY) and not outputs
    if dtype == np.float32 and real and not (shifts and intercept):
        # A user's loss may take its target from any column of y, or from an array that it closes over.
        held = [
            x
            for x in jax.tree.leaves(_traced(loss, u, y))
            if x.shape[:1] == (n,) and jnp.issubdtype(x.dtype, jnp.number)
        ]
        coarse = unresolved([y, *held], offset, weights)
    return Rows(y, offset, weights, given, units, intercept, valid, classes, *coarse)


def _traced(loss: Loss, u: Spec, y: Any) -> Traced | None:
    """A user's loss for this y, or `None` if it gives no value for each row. Binding it will say why."""
    if not isinstance(loss, CustomLoss):
        return None
    function, specs = (loss.value, (u,)) if loss.prox_function is None else (loss.prox_function, (u, u))
    assert function is not None
    try:
        return trace_elementwise("loss", function, (*specs, Spec(y.shape, u.dtype)), "")
    except ValueError:
        return None


def read(
    X: Any, rows: Rows, loss: Loss, regularizer: Any, constraint: Any, standardize: Any, padded: int, dtype: np.dtype
) -> tuple[Data, Units]:
    """The problem, with dropped rows added up to `padded`, and the units that it is in. X is from `features`."""
    n, outputs = X.shape[0], rows.offset.shape[1:]
    shape, weights, offset = (*X.shape[1:], *outputs), to(rows.weights, dtype), to(rows.offset, dtype)
    y = to(rows.y, dtype if rows.classes is None else np.int32)
    loss = loss.bind(Spec(offset.shape, dtype), y)

    beta = Spec(shape, dtype)
    checks.no_subclass("regularizer", regularizer, "regularizers.separable, regularizers.from_prox or a plain function")
    checks.no_subclass("constraint", constraint, "constraints.from_projection")
    terms = as_regularizer(regularizer).terms(beta)
    if constraint is not None and not isinstance(constraint, Constraint):
        raise TypeError(
            "constraint must come from calling a factory of alojax.constraints; wrap a projection of your own in "
            f"constraints.from_projection. It is {type(constraint).__name__}."
        )
    if outputs and isinstance(constraint, Box):  # A bound for each column holds for all its outputs.
        constraint = jax.tree.map(lambda bound: bound[..., None] if bound.shape == shape[:-1] else bound, constraint)
    loss, terms, constraint = cast((loss, terms, None if constraint is None else constraint.bind(beta)), dtype)
    matrix, origin, scale = flattened(X, dtype), None, None
    if rows.intercept or rows.survival is not None:
        matrix, origin = centred(matrix, weights, keep_constants=False)
    if checks.flag("standardize", standardize):
        matrix, scale = standardized(matrix, weights)
    if padded > n:
        y, weights, offset = with_rows(y, padded), np.pad(weights, (0, padded - n)), with_rows(offset, padded)
    data = Data(
        _stored(matrix, X, padded, dtype),
        y,
        weights,
        offset,
        loss,
        terms,
        constraint,
        shape,
        rows.intercept,
        may_be_partitioned(X),
    )
    if rows.survival is not None:
        assert isinstance(loss, Cox)
        joint = loss.on(rows.survival.padded(padded), weights)
        data = dataclasses.replace(data, loss=joint, centres=Centres.of(data.X, weights, *joint.strata))
    if data.further_rows and not data.lazy:
        way_out = "Use a single penalty, or a sum with a closed prox (l1 or ridge with group_lasso or a box)."
        require_matrix(n + data.further_rows, beta.size, "X with the rows of the further penalty terms", way_out)
    return data, dataclasses.replace(rows.units, origin=origin, scale=scale)


def _stored(X: Any, given: Any, rows: int, dtype: np.dtype) -> Array | Sparse:
    """X in `dtype`, on the device of the X that was `given`."""
    n, p = X.shape
    if isinstance(X, Sparse):
        return cast(X, dtype)
    if isinstance(X, Array):
        return jnp.asarray(automatic(X), dtype)
    matrix = shareable((rows, p), dtype)
    matrix[:n], matrix[n:] = X, 0
    return jax.device_put(matrix, given.device if isinstance(given, Array) and given.committed else None)


def with_rows(array: Any, count: int) -> Any:
    """`array` with its last row repeated up to this count."""
    return array if len(array) == count else np.asarray(array)[np.minimum(np.arange(count), len(array) - 1)]


def padded_rows(n: int) -> int:
    """n rounded up, by about a sixteenth at most, so that a fold or a bootstrap sample mostly compiles nothing new."""
    unit = 1 << max(n.bit_length() - 5, 3)
    return max(n + -n % unit, 64)


def in_range(data: Data, lambdas: Array) -> Array:
    """The checks of values, for those that were traced when they came, and of the user's functions."""
    data = jax.lax.stop_gradient(data)
    arrays = jax.tree.leaves((data.X, data.y, data.offset, [term.matrix for term in data.terms]))
    operators: list[Any] = [data.loss, *(term.operator for term in data.all_terms)]
    tests: list[Any] = [
        ~anywhere(~jnp.isfinite(array)) for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)
    ]
    tests += [jnp.all(operator.valid()) for operator in operators] + [data.loss.convex(data.y)]
    faults, present = sums(~((data.weights >= 0) & (data.weights < np.inf)), data.weights > 0)
    return functools.reduce(
        jnp.logical_and, [*tests, faults == 0, present >= 2, ((lambdas >= 0) & (lambdas < np.inf)).all()]
    )


def level_of(data: Data, coef: Array, intercept: Array) -> Array:
    """The size of the predictions of one output, to be held against `Rows.limit`."""
    share = data.weights / data.weights.sum()
    return jnp.abs(coef @ (data.X.T @ share) + intercept) + share @ jnp.abs(data.offset)
