"""y, as each kind of loss takes it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from alojax import _checks as checks
from alojax._jax.control import readable
from alojax._problem.sharding import automatic
from alojax.losses._base import Response


def response(y: Any, kind: Response, n: int, weights: Any) -> tuple[Any, Any]:
    """y as numbers, with labels other than ±1 as 0 and 1; and whether it is valid, if it cannot be read here."""
    array = automatic(checks.as_array("y", y))
    if kind is not Response.ANY and array.ndim == 2 and array.shape[1] == 1:
        y = array = array[:, 0]
    if array.ndim == 0 or len(array) != n:
        raise ValueError(f"y has shape {array.shape}, but X has {n} rows; their lengths must match.")
    if kind is not Response.ANY and array.ndim != 1:
        raise ValueError(f"y must be one-dimensional, but has shape {array.shape}; use jax.vmap for several responses.")
    if kind in (Response.LABEL, Response.PROPORTION):
        return _classes(y, kind, weights) if readable(array) else _traced_classes(array, kind)
    array = checks.finite("y", array)
    if kind is not Response.COUNT:
        return array, True
    if not readable(array):
        return array, jnp.all(array >= 0) & jnp.any(array > 0)
    counts = np.asarray(array)
    checks.reject("y", counts, counts < 0, "holds counts for the Poisson loss and must not be negative")
    if not counts.any():
        raise ValueError("y is zero in every row, so the Poisson model has no finite solution.")
    return array, True


def _classes(y: Any, kind: Response, weights: Any) -> tuple[np.ndarray, bool]:
    names, index = checks.labels("y", y)
    numeric = all(isinstance(name, int | float | np.number | np.bool_) for name in names[[0, -1]])
    if numeric:
        checks.finite("y", y)
    present = np.unique(index[np.asarray(weights) > 0] if readable(weights) else index)
    shown = ", ".join(repr(name) for name in names[present][:5].tolist()) + ", ..." * (present.size > 5)
    if present.size == 1:
        raise ValueError(f"y has one class only ({shown}), but a classification loss needs two classes.")
    if kind is Response.PROPORTION and numeric and names[0] >= 0 and names[-1] <= 1:
        return names[index].astype(float), True
    if present.size > 2:
        raise ValueError(
            f"y has {present.size} classes ({shown}), but a classification loss needs two classes"
            + (", or proportions in [0, 1]" if kind is Response.PROPORTION else "")
            + ". alojax.sklearn.ALOClassifier fits several, one against the rest."
        )
    return np.where(index == present[1], 1.0, -1.0 if names[present].tolist() == [-1, 1] else 0.0), True


def _traced_classes(y: Any, kind: Response) -> tuple[Any, Any]:
    y = y * 1.0
    low, high = jnp.min(y), jnp.max(y)
    proportions = jnp.logical_and(kind is Response.PROPORTION, (low >= 0) & (high <= 1))
    valid = (low < high) & jnp.isfinite(high - low) & (proportions | jnp.all((y == low) | (y == high)))
    return jnp.where(proportions | ((low == -1) & (high == 1)), y, y == high), valid
