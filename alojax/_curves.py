"""Survival curves from a path of Cox models."""

from typing import Any

import jax
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._jax.backend import compiled
from alojax._jax.control import Values, namespace, readable
from alojax._jax.pytree import pytree, static
from alojax._jax.running import sum_by
from alojax._jax.scope import scope
from alojax._problem import sharding
from alojax._problem.problem import Data
from alojax._problem.sparse import Sparse
from alojax._result import Path, predict, select
from alojax._status import Status
from alojax.losses._cox import Cox, PartialLikelihood
from alojax.losses._survival import Survival, as_times

_BLOCK_ENTRIES = 2**20


@pytree
class Baseline:
    """Breslow's cumulative hazard H₀ at the time of each row that was fitted, by stratum and time."""

    time: Values
    strata: Values
    log_hazard: Values  # `(L, n)`; −∞ before a stratum's first event
    labels: tuple[Any, ...] | None = static()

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
        return Baseline(xp.asarray(y.time)[loss.rows.order], xp.asarray(y.strata)[loss.rows.order], found, y.labels)

    def at(self, index: Any, times: Values) -> Values:
        """log H₀ at one λ, for each stratum and each of these times."""
        xp, count = namespace(self, index, times), 1 if self.labels is None else len(self.labels)
        strata, times = xp.asarray(self.strata), xp.asarray(times).astype(self.time.dtype)
        order = xp.argsort(times)
        places = strata * (times.size + 1) + xp.searchsorted(times[order], xp.asarray(self.time))
        passed = sum_by(places, xp.ones_like(strata), count * (times.size + 1)).astype(strata.dtype).reshape(count, -1)
        passed = xp.cumsum(passed, axis=1)[:, xp.argsort(order)]
        last = xp.searchsorted(strata, xp.arange(count))[:, None] + passed - 1
        return xp.where(passed > 0, xp.asarray(self.log_hazard)[index][last], -np.inf)

    def codes(self, strata: Any, m: int) -> np.ndarray:
        """The position of each new row's stratum among those fitted."""
        if self.labels is None:
            if strata is not None:
                raise ValueError("strata is given, but the model was fitted without strata.")
            return np.zeros(m, int)
        if strata is None:
            raise ValueError("strata is needed for the new rows, since the model was fitted with strata.")
        names, index = checks.labels("strata", [strata] * m if np.isscalar(strata) else strata)
        if index.size != m:
            raise ValueError(f"strata has {index.size} labels, but X has {m} rows; their lengths must match.")
        known = {self.labels[code]: code for code in range(len(self.labels))}
        if unseen := [name for name in names.tolist() if name not in known]:
            raise ValueError(f"strata has the label {unseen[0]!r}, which was not fitted and so has no baseline hazard.")
        return np.array([known[name] for name in names.tolist()])[index]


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
    times = as_times("times", times if np.ndim(times) else [times])[0]
    if readable(times):
        checks.reject("times", times, times < 0, "must not be negative")
    scores = predict(path, X, offset)
    xp = namespace(path, scores, index, times)
    status, u = xp.asarray(path.status)[index], xp.asarray(scores)[index]
    failed = (status == Status.NOT_CONVERGED) | (status == Status.INVALID_INPUT)
    if readable(failed) and failed:
        raise ValueError(f"path has the status {Status(status).name} at index {index}: {Status(status).remedy}.")
    with np.errstate(over="ignore"):
        hazards = xp.exp(baseline.at(index, times)[baseline.codes(strata, len(u))] + u[:, None])
    curves = xp.where(failed, np.nan, xp.exp(-hazards)).astype(scores.dtype)
    return jax.device_put(curves, sharding.committed_device(path.coef)) if xp is np else curves
