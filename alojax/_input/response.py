"""y, as each kind of loss takes it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from alojax import _checks as checks
from alojax._jax.control import namespace, readable
from alojax._jax.kernels import anywhere, extremes
from alojax._jax.sharding import automatic
from alojax.losses._base import Loss, Response
from alojax.losses._survival import Survival, as_survival, holds_survival
from alojax.losses._vector import Vector


class Target(NamedTuple):
    y: Any  # As numbers: two labels other than ±1 as 0 and 1, and K classes as their positions.
    outputs: tuple[int, ...]
    valid: Any = True  # Whether y is valid, if it cannot be read here.
    classes: tuple[Any, ...] | None = None


def response(y: Any, loss: Loss, n: int, weights: Any, intercept: bool) -> Target:
    """y, checked."""
    target = _read(y, loss, n, weights)
    return target._replace(valid=target.valid & _bounded(target, loss.response, weights)) if intercept else target


def _bounded(target: Target, kind: Response, weights: Any) -> Any:
    """Raise if the intercept of some output would run off to infinity. For traced values, whether none would."""
    if not (target.outputs or readable(weights)):  # Such a fit runs off, and says so itself.
        weights = np.ones(len(weights))
    xp = namespace(target.y, weights)
    y = xp.asarray(target.y).reshape(len(weights), -1)
    if kind is Response.COUNT:
        needed, fault = [y > 0], "is zero in every row that has weight, so a model with the log link"
    elif kind is Response.CLASS:
        needed, fault = [y == xp.arange(target.outputs[0])], "marks no row that has weight, so the multinomial model"
    elif kind in (Response.LABEL, Response.PROPORTION) and target.outputs:
        needed, fault = [y > 0, y < 1], "has one class only in the rows that have weight, so a classifier"
    else:
        return True
    bounded = xp.stack([(rows & (xp.asarray(weights) > 0)[:, None]).any(0) for rows in needed]).all(0)
    if readable(bounded) and not bounded.all():
        name = f"y's column {np.argmin(bounded)}" if target.outputs else "y"
        raise ValueError(
            f"{name} {fault} has no finite intercept for it." + " Drop that column." * bool(target.outputs)
        )
    return bounded.all()


def _read(y: Any, loss: Loss, n: int, weights: Any) -> Target:
    if holds_survival(y):
        raise ValueError("y holds survival times, so loss must be losses.cox().")
    array, kind = automatic(checks.as_array("y", y)), loss.response
    if kind is not Response.ANY and array.ndim == 2 and array.shape[1] == 1:
        y = array = array[:, 0]
    if array.ndim == 0 or len(array) != n:
        raise ValueError(f"y has shape {array.shape}, but X has {n} rows; their lengths must match.")
    if kind is Response.ANY:
        return Target(checks.finite("y", array), (loss.outputs,) if isinstance(loss, Vector) else ())
    if array.ndim > 2 or 0 in array.shape:
        raise ValueError(f"y must have shape (rows,) or (rows, outputs), but has shape {array.shape}.")
    if array.ndim == 2 and loss.kinked:
        raise ValueError(
            f"y has shape {array.shape}, but several outputs need a smooth loss, such as huber or squared_hinge. "
            "Under a loss with kinks y must be one-dimensional; use jax.vmap for several responses."
        )
    if kind is Response.CLASS:
        return _one_hot(array) if array.ndim == 2 else _many_classes(y, weights)
    outputs = array.shape[1:]
    if kind in (Response.LABEL, Response.PROPORTION):
        if not readable(array):
            labels, valid = _traced_classes(array, kind)
            return Target(labels, outputs, valid)
        if outputs:
            y, weights = np.asarray(array).ravel(), namespace(weights).repeat(weights, outputs[0])
        return Target(_classes(y, kind, weights).reshape(array.shape), outputs)
    array = checks.finite("y", array)
    if kind is Response.REAL:
        return Target(array, outputs)
    if not readable(array):
        return Target(array, outputs, jnp.all(array > 0 if kind is Response.POSITIVE else array >= 0))
    counts = np.asarray(array)
    if kind is Response.POSITIVE:
        checks.reject("y", counts, counts <= 0, "must be positive for the gamma loss (tweedie allows zeros)")
    checks.reject(
        "y", counts, counts < 0, "holds counts or amounts for a loss with the log link and must not be negative"
    )
    return Target(array, outputs)


def events(y: Any, n: int, weights: Any) -> tuple[Survival, Any]:
    """The y of a survival model, checked; and whether it is valid, if it cannot be read here."""
    y = as_survival(y)
    if len(y) != n:
        raise ValueError(f"y has {len(y)} rows, but X has {n}; their lengths must match.")
    if readable(y.event, weights) and not np.any(np.asarray(y.event) & (np.asarray(weights) > 0)):
        raise ValueError("y has no event in the rows that have weight, so the partial likelihood says nothing of X.")
    return y, y.valid(weights)


def _many_classes(y: Any, weights: Any) -> Target:
    if not readable(y):
        raise ValueError(
            "y is traced, but its number of classes is a shape. Close over y, or pass it one-hot, of shape (rows, K)."
        )
    names, index = checks.labels("y", y)
    if names.dtype.kind == "f":
        checks.finite("y", y)
    present = np.unique(index[np.asarray(weights) > 0] if readable(weights) else index)
    if present.size == 1:
        raise ValueError(f"y has one class only ({names[present[0]]}), but a classification loss needs two classes.")
    if present.size == index.size:
        raise ValueError("y has another label in every row, but the multinomial loss needs classes.")
    positions = np.minimum(np.searchsorted(present, index), present.size - 1)
    return Target(positions.astype(np.int32), (present.size,), True, tuple(names[present].tolist()))


def _one_hot(y: Any) -> Target:
    y = checks.finite("y", y)
    y = namespace(y).asarray(y)
    valid = ((y == 0) | (y == 1)).all() & (y.sum(1) == 1).all()
    if readable(y) and not valid:
        raise ValueError(f"y has shape {y.shape}, so it must be one-hot: a single 1 in each row, and else zeros.")
    return Target(y.argmax(1).astype(np.int32), y.shape[1:], valid, tuple(range(y.shape[1])))


def _classes(y: Any, kind: Response, weights: Any) -> np.ndarray:
    names, index = checks.labels("y", y)
    numeric = all(isinstance(name, int | float | np.number | np.bool_) for name in names[[0, -1]])
    if numeric:
        checks.finite("y", y)
    present = np.unique(index[np.asarray(weights) > 0] if readable(weights) else index)
    shown = ", ".join(repr(name) for name in names[present][:5].tolist()) + ", ..." * (present.size > 5)
    if present.size == 1:
        raise ValueError(f"y has one class only ({shown}), but a classification loss needs two classes.")
    if kind is Response.PROPORTION and numeric and names[0] >= 0 and names[-1] <= 1:
        return names[index].astype(float)
    if present.size > 2:
        raise ValueError(
            f"y has {present.size} classes ({shown}), but a classification loss needs two classes"
            + (", or proportions in [0, 1]" if kind is Response.PROPORTION else "")
            + ". losses.multinomial() fits several, and alojax.sklearn.ALOClassifier each against the rest."
        )
    return np.where(index == present[1], 1.0, -1.0 if names[present].tolist() == [-1, 1] else 0.0)


def _traced_classes(y: Any, kind: Response) -> tuple[Any, Any]:
    y = y * 1.0
    low, high = extremes(y)
    proportions = jnp.logical_and(kind is Response.PROPORTION, (low >= 0) & (high <= 1))
    valid = (low < high) & jnp.isfinite(high - low) & (proportions | ~anywhere((y != low) & (y != high)))
    return jnp.where(proportions | ((low == -1) & (high == 1)), y, y == high), valid
