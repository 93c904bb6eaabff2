"""The door: the user's arrays and functions, checked and converted once."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._core import checks
from alojax._core.control import concrete, namespace, readable, tracing
from alojax._core.memory import require_matrix
from alojax._core.traced import Spec
from alojax._problem.fusion import fuse
from alojax._problem.problem import Data
from alojax._problem.response import response
from alojax._problem.sharding import automatic, may_be_partitioned, spread_out
from alojax._problem.sparse import Sparse
from alojax.constraints._base import Constraint
from alojax.losses._base import Loss
from alojax.losses._custom import CustomLoss
from alojax.regularizers._base import as_regularizer

_ALIGNMENT = 64  # JAX takes a host buffer without copying it if it is aligned to this many bytes.


def features(X: Any) -> Any:
    """X as a checked array of at least two dimensions, or a SciPy sparse matrix."""
    if checks.is_sparse(X):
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


def working_dtype(X: Any) -> np.dtype:
    """Float32 stays float32. All else is float64 wherever that is available."""
    narrow = jnp.issubdtype(X.dtype, jnp.floating) and X.dtype.itemsize < 8
    # A scope with x64 on cannot open inside a transformation that runs without it.
    unavailable = (tracing() and not jax.enable_x64.value) or jax.default_backend() == "tpu"
    return np.dtype(np.float32 if narrow or unavailable else np.float64)


def cast(tree: Any, dtype: np.dtype) -> Any:
    """All leaves as arrays, the floats among them in `dtype`."""

    def convert(leaf: Any) -> Any:
        leaf = np.asarray(leaf) if not isinstance(leaf, Array) else leaf
        return to(leaf, dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def to(array: Any, dtype: Any) -> Any:
    """`array` in `dtype`, on the host if it is held by one device."""
    return (
        jnp.asarray(automatic(array), dtype) if spread_out(array) or not concrete(array) else np.asarray(array, dtype)
    )


def per_row(name: str, value: Any, n: int, default: float, dtype: np.dtype) -> Any:
    """A finite number for each row; one number serves for all."""
    array = checks.finite(name, default if value is None else value)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim and array.shape != (n,):
        raise ValueError(f"{name} has shape {array.shape}, but X has {n} rows; their lengths must match.")
    return to(array if array.ndim else namespace(array).full(n, array), dtype)


def as_loss(loss: Any) -> Loss:
    """A loss as it is, or a plain function as one."""
    if isinstance(loss, Loss):
        return loss
    if getattr(loss, "__module__", "").startswith("alojax.losses"):
        raise TypeError(f"loss is the factory itself; call it: losses.{loss.__name__}().")
    if not callable(loss) or type(loss).__module__.startswith("alojax."):
        raise TypeError(f"loss must come from alojax.losses or be a function (u, y), but is {type(loss).__name__}.")
    return CustomLoss(loss, None)


def read(
    X: Any,
    y: Any,
    loss: Loss,
    regularizer: Any,
    constraint: Any,
    intercept: Any,
    weights: Any,
    offset: Any,
    padded: int,
) -> tuple[Data, Any]:
    """The problem with dropped rows added up to `padded`, and whether traced labels are valid. X is from `features`."""
    n, shape, dtype = X.shape[0], tuple(X.shape[1:]), working_dtype(X)
    if not isinstance(intercept, bool | np.bool_):
        raise TypeError(f"fit_intercept must be True or False, but is {intercept!r}.")
    weights, offset = per_row("weights", weights, n, 1.0, dtype), per_row("offset", offset, n, 0.0, dtype)
    if readable(weights):
        checks.reject("weights", np.asarray(weights), np.asarray(weights) < 0, "must not be negative")
        if np.count_nonzero(weights) < 2:
            raise ValueError(
                f"X needs at least 2 rows with weights above zero, but has {np.count_nonzero(weights)} sample(s)."
            )
    y, valid = response(y, loss.response, n, weights)
    y = to(y, dtype)
    loss = loss.bind(Spec((n,), dtype), y)

    beta = Spec(shape, dtype)
    terms = as_regularizer(regularizer).terms(beta)
    if constraint is not None and not isinstance(constraint, Constraint):
        raise TypeError(
            "constraint must come from calling a factory of alojax.constraints; wrap a projection of your own in "
            f"constraints.from_projection. It is {type(constraint).__name__}."
        )
    loss, terms, constraint = cast((loss, terms, None if constraint is None else constraint.bind(beta)), dtype)
    if padded > n:
        y, weights, offset = (
            np.pad(y, (0, padded - n), "edge"),
            *(np.pad(x, (0, padded - n)) for x in (weights, offset)),
        )
    data = Data(
        _matrix(X, padded, dtype),
        y,
        weights,
        offset,
        loss,
        terms,
        constraint,
        shape,
        bool(intercept),
        may_be_partitioned(X),
    )
    further = sum(beta.size if term.matrix is None else len(term.matrix) for term in fuse(data.all_terms)[1])
    if further and not data.lazy:
        way_out = "Use a single penalty, or a sum with a closed prox (l1 or ridge with group_lasso or a box)."
        require_matrix(n + further, beta.size, "X with the rows of the further penalty terms", way_out)
    return data, valid


def _matrix(X: Any, rows: int, dtype: np.dtype) -> Array | Sparse:
    n, p = X.shape[0], math.prod(X.shape[1:])
    if checks.is_sparse(X):
        return Sparse.from_scipy(X, dtype)
    if isinstance(X, Array):
        return jnp.asarray(automatic(X), dtype).reshape(n, p)
    buffer = np.empty(rows * p * dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    matrix = buffer[start : start + rows * p * dtype.itemsize].view(dtype).reshape(rows, p)
    matrix[:n], matrix[n:] = X.reshape(n, p), 0
    return jax.device_put(matrix)


def padded_rows(n: int) -> int:
    """n rounded up, by about a sixteenth at most, so that a fold or a bootstrap sample mostly compiles nothing new."""
    unit = 1 << max(n.bit_length() - 5, 3)
    return max(n + -n % unit, 64)


def in_range(data: Data, lambdas: Array) -> Array:
    """The checks of values, for those that were traced when they came."""
    arrays = jax.tree.leaves((data.X, data.y, data.weights, data.offset, lambdas, [term.matrix for term in data.terms]))
    operators: list[Any] = [data.loss, *(term.operator for term in data.all_terms)]
    tests = [jnp.isfinite(array).all() for array in arrays] + [jnp.all(operator.valid()) for operator in operators]
    return jnp.stack([*tests, (data.weights >= 0).all(), jnp.sum(data.weights > 0) >= 2, (lambdas >= 0).all()]).all()
