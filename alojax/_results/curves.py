"""Survival curves from a path of Cox models."""

from typing import Any

import jax
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._input.data import Data
from alojax._input.sparse import Sparse
from alojax._jax import sharding
from alojax._jax.backend import compiled
from alojax._jax.control import Values, namespace, readable
from alojax._jax.pytree import pytree, static
from alojax._jax.running import sum_by
from alojax._jax.scope import scope
from alojax._results.path import Path, predict, select
from alojax.core._status import Status, remedy
from alojax.losses._cox import Cox, PartialLikelihood
from alojax.losses._survival import Survival
from alojax.losses._times import Times, as_times, rest_of

_BLOCK_ENTRIES = 2**20


@pytree
class Baseline:
    """Breslow's cumulative hazard H₀ at the time of each row that was fitted, by stratum and time."""

    time: Values
    strata: Values
    log_hazard: Values  # `(L, n)`; −∞ before a stratum's first event
    labels: tuple[Any, ...] | None = static()
    rest: Values | None = None  # What float32 lacks of `time`
    weighted: Values | None = None  # Whether the row has weight

    @staticmethod
    def of(y: Survival, data: Data, coef: Values, intercept: Values) -> "Baseline":
        """For flat coefficients in the units of `data`, which may have more rows than y."""
        n, xp = len(y), namespace(y, data.weights)
        loss = Cox("breslow").on(y, data.weights[:n])
        if sharding.on_host(data, coef, loss):
            X = data.X.to_scipy() if isinstance(data.X, Sparse) else np.asarray(data.X)
            blocks = np.array_split(np.arange(len(coef)), min(len(coef) * loss.width // _BLOCK_ENTRIES + 1, len(coef)))
            scores = ((X @ coef[block].T + intercept[block]).T + np.asarray(data.offset) for block in blocks)
            with np.errstate(all="ignore"):
                found = np.concatenate([loss.log_hazard(np.nan_to_num(u[:, :n])) for u in scores])
        else:
            found = sharding.call_automatically(_log_hazards, loss, data.X, data.offset, coef, intercept)
        time, rest = (xp.asarray(part)[:n] for part in y.clock())
        blur = 0 if y._blur is None else y._blur  # So a curve has taken its step at the time that was meant.
        rest = rest_of(time := xp.maximum(time - blur, 0)) if time.dtype == np.float64 else rest - blur
        by_row = time, xp.asarray(y.strata), rest, xp.asarray(data.weights)[:n] > 0
        time, strata, rest, weighted = (xp.asarray(part)[loss.rows.order] for part in by_row)
        return Baseline(time, strata, found, y.labels, rest, weighted)

    @property
    def count(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def fitted(self) -> Values:
        """Whether each stratum had a row. A slice of y keeps the labels of all."""
        xp = namespace(self)
        weighted = xp.ones(self.strata.shape, int) if self.weighted is None else xp.asarray(self.weighted) * 1
        return sum_by(xp.asarray(self.strata), weighted, self.count) > 0

    def times(self) -> np.ndarray:
        """With all their digits, on the host."""
        time = np.asarray(self.time)
        return time.astype(float) + (np.asarray(self.rest) if self.rest is not None and time.dtype != float else 0)

    def at(self, index: Any, times: Times) -> Values:
        """log H₀ at one λ, for each stratum and each of these times; NaN for a stratum that was not fitted."""
        xp, count, size = namespace(self, index, times.values), self.count, times.values.size
        strata, own = xp.asarray(self.strata), xp.asarray(self.time)
        keys = [xp.append(own, xp.asarray(times.values).astype(own.dtype))]
        if self.rest is not None and own.dtype == np.float32 and times.eps < np.finfo(np.float32).eps:
            keys.insert(0, xp.append(xp.asarray(self.rest), xp.asarray(times.rest).astype(own.dtype)))
        # The sort is stable, so a row comes before a time that equals its own.
        merged = xp.lexsort(keys)
        earlier = xp.cumsum(merged >= own.size)[xp.argsort(merged)]
        passed = sum_by(strata * (size + 1) + earlier[: own.size], xp.ones_like(strata), count * (size + 1))
        passed = xp.cumsum(passed.reshape(count, -1), axis=1)[:, earlier[own.size :] - 1]
        last = xp.searchsorted(strata, xp.arange(count))[:, None] + passed - 1
        found = xp.where(passed > 0, xp.asarray(self.log_hazard)[index][last], -np.inf)
        return xp.where(xp.asarray(self.fitted)[:, None], found, np.nan)

    def codes(self, strata: Any, m: int) -> np.ndarray:
        """The position of each new row's stratum among those fitted."""
        if self.labels is None:
            if strata is not None:
                raise ValueError("strata is given, but the model was fitted without strata.")
            return np.zeros(m, int)
        if strata is None:
            raise ValueError("strata is needed for the new rows, since the model was fitted with strata.")
        if isinstance(strata, tuple):  # It is one label if the labels are tuples, unless it holds tuples itself.
            one = isinstance(self.labels[0], tuple) and not all(isinstance(part, tuple) for part in strata)
        else:
            one = not isinstance(strata, list) and np.ndim(strata) == 0
        names, index = checks.labels("strata", [strata] * m if one else strata)
        if index.size != m:
            raise ValueError(f"strata has {index.size} labels, but X has {m} rows; their lengths must match.")
        fitted = np.flatnonzero(self.fitted) if readable(self) else range(self.count)
        known = {checks.label_key(self.labels[code]): code for code in fitted}
        # 0.2.0 kept dates and durations in nanoseconds as the integers that `tolist` gives.
        found = [
            known.get(checks.label_key(name), known.get(raw)) for name, raw in zip(names, names.tolist(), strict=True)
        ]
        if None in found:
            name = checks.as_python(names)[found.index(None)]
            raise ValueError(
                f"strata has the label {name!r}, of which no row was fitted, so it has no baseline hazard."
            )
        return np.array(found)[index]


@compiled
def _log_hazards(loss: PartialLikelihood, X: Array | Sparse, offset: Array, coef: Array, intercept: Array) -> Array:
    n = len(loss.survival)
    return jax.lax.map(lambda fit: loss.log_hazard((X @ fit[0] + fit[1] + offset)[:n]), (coef, intercept))


def baseline_of(path: Path) -> Baseline:
    """That of a path of Cox models."""
    if not isinstance(path, Path) or path._baseline is None:
        raise ValueError("path has no baseline hazard; it must come from a path function with losses.cox().")
    if path.lambdas.ndim != 1:
        raise ValueError("path is a stack of paths; call this under jax.vmap too.")
    return path._baseline


@scope()
def predict_survival(
    path: Path, X: Any, times: Any, *, index: int | None = None, strata: Any = None, offset: Any = None
) -> Array:
    """The probability that each of m new rows survives each of T times: exp(−H₀(t) exp u), of shape `(m, T)`.

    H₀ is Breslow's estimate of the cumulative baseline hazard, under either rule for ties. It is a step function, and
    stays level after the last event.

    Args:
        path: A result of any path function with `losses.cox`.
        X: `(m, *shape)`, as for `predict`.
        times: `(T,)` in any order, in the unit of the fit. Durations are converted to days.
        index: The position of the λ to use. The default is that of least risk, or the only one.
        strata: `(m,)` labels, or one for all rows. Needed if the model was fitted with strata.
        offset: `(m,)`, added to each row's score.

    Examples:
        >>> from alojax import fit_path, losses, regularizers, survival
        >>> y = survival([1.0, 2.0, 3.0, 4.0], [True, True, False, True])
        >>> path = fit_path([[1.0], [0.0], [1.0], [0.0]], y, losses.cox(), regularizers.l1(), [10.0])
        >>> [round(float(p), 4) for p in predict_survival(path, [[1.0]], [0.5, 1.0])[0]]  # 1 and exp(−1/4)
        [1.0, 0.7788]
    """
    baseline, count = baseline_of(path), len(path.lambdas)
    if index is None:
        if path.risk is None and count > 1:
            raise ValueError("index is needed, since path holds fits alone and no risk to select a λ by.")
        index = 0 if count == 1 else select(path)
    elif readable(index):
        index = checks.whole("index", np.asarray(index)[()], -count)
        if index >= count:
            raise ValueError(f"index is {index}, but path has only {count} λ.")
    times = as_times("times", times if np.ndim(times) else [times])
    if readable(values := times.values):
        checks.reject("times", values, values < 0, "must not be negative")
    scores = predict(path, X, offset)
    xp = namespace(path, scores, index, values)
    status, u = xp.asarray(path.status)[index], xp.asarray(scores)[index]
    failed = (status == Status.NOT_CONVERGED) | (status == Status.INVALID_INPUT)
    if readable(failed) and failed:
        row = -1 if path._unsolvable is None else int(np.asarray(path._unsolvable)[index])
        raise ValueError(f"path has the status {Status(status).name} at index {index}: {remedy(status, row)}.")
    with np.errstate(over="ignore"):
        hazards = xp.exp(baseline.at(index, times)[baseline.codes(strata, len(u))] + u[:, None])
    curves = xp.where(failed, np.nan, xp.exp(-hazards)).astype(scores.dtype)
    return jax.device_put(curves, sharding.committed_device(scores)) if xp is np else curves
