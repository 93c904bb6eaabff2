"""The last stage of a call: the path in the user's units, dtype and place."""

import dataclasses
from typing import Any

import jax
import numpy as np

from alojax._call.door import Call
from alojax._input import cancelled
from alojax._input.folds import Folds
from alojax._input.units import Units
from alojax._jax.control import namespace
from alojax._jax.memory import shareable
from alojax._results.curves import Baseline
from alojax._results.path import Path
from alojax.losses._base import Response


def delivered(path: Path, call: Call, folds: Folds | None) -> Path:
    """The path without added rows, in the user's units and dtype."""
    units, n, xp = call.units, len(call.rows.y), namespace(path, call.units)
    coef = xp.cumsum(xp.asarray(path.coef), axis=1) if call.summed else xp.asarray(path.coef)
    path = dataclasses.replace(path, coef=coef, intercept=xp.asarray(path.intercept))
    if (y := call.rows.survival) is not None and (centres := call.data.centres) is not None:
        centring = -path.coef @ centres.overall  # Also for coefficients that were given with another intercept
        path = dataclasses.replace(path, intercept=centring, _baseline=Baseline.of(y, call.data, path.coef, centring))
        if call.data is not call.problem._data and path.predictions is not None:
            levels = cancelled.scores(call.data, coef) - cancelled.scores(call.problem._data, coef)
            path = dataclasses.replace(path, predictions=xp.asarray(path.predictions) + levels)
    by_row: dict[str, Any] = {name: getattr(path, name) for name in ("predictions", "leverage", "exact", "leaves_face")}
    by_row = jax.tree.map(lambda leaf: leaf if leaf.shape[1] == n else xp.asarray(leaf)[:, :n], by_row)
    with np.errstate(over="ignore"):
        if call.problem._data.loss.coupled and call.problem._data.intercept:
            level = call.level(units.out_of(path.coef, path.intercept, path.coef.dtype)[1])
            units = dataclasses.replace(units, shift=-level[:, None], levels=(*units.levels, -level))
        coef, intercept, remainder = units.out_of(path.coef, path.intercept, call.dtype)
        if path.predictions is not None and units.shift is not None and (xp is not np or np.any(units.shift)):
            by_row["predictions"] = _shifted(xp.asarray(by_row["predictions"]), xp.asarray(units.shift))
        if xp is np and path.coef.dtype != call.dtype:
            _require_range(path, units, call.dtype)
        private = {"_remainder": remainder, "_columns": call.names, "_classes": call.rows.classes}
        private["_link"] = call.problem._data.loss.response.link
        private["_labelled"] = call.problem._data.loss.response in (Response.LABEL, Response.PROPORTION)
        if folds is not None:
            tested = np.zeros(folds.n, bool)
            tested[folds.by_case(np.arange(folds.n))[folds.case_folds < folds.count]] = True
            private |= {
                "_folds": folds.fingerprint(),
                "_tested": None if tested[:n].all() else np.packbits(tested).tobytes(),
            }
        coef = coef.reshape(-1, *call.problem._data.shape)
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
