"""A call's `metric`, `groups` and `folds`, as the folds that leave and the scoring of their cases."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from alojax import metrics
from alojax._call.plan import Options
from alojax._jax.control import namespace, readable
from alojax._jax.pytree import pytree
from alojax._jax.traced import Spec, Traced, trace, trace_elementwise
from alojax._problem import inputs
from alojax._problem.folds import Folds
from alojax._problem.pairs import Outcomes, comparable_pairs, misranked, pair_folds
from alojax._problem.problem import Data
from alojax._problem.splits import read_folds
from alojax._problem.translation import of_difference
from alojax._review.risk import Scoring
from alojax.losses._base import JointLoss, Loss
from alojax.losses._risk_sets import timeline

BUILT_IN_METRICS = (None, *(getattr(metrics, name) for name in metrics.__all__))


@pytree
class _OverRowsOfPairs(Scoring):
    """A U-statistic of degree 2: each row stands for the whole of its pairs, not for half of each."""

    def standard_error(self, values: Array) -> Array:
        return 2 * Scoring.standard_error(self, values)


def folds_and_scoring(data: Data, rows: inputs.Rows, options: Options) -> tuple[Folds, Scoring]:
    """Both, checked."""
    n, padded = len(rows.y), data.weights.size
    present = np.asarray(data.weights) > 0 if readable(data.weights) else np.arange(padded) < n
    folds = read_folds(options.groups, options.folds, present, n)
    if options.metric is metrics.discordance:
        return _of_pairs(data, rows, folds, present, within=options.groups is not None or options.folds is not None)
    scoring = Scoring(data.loss, _metric(data, rows, options.metric), data.y, data.weights, outputs=data.outputs)
    if folds.single:
        return folds, dataclasses.replace(scoring, probes=options.probes)
    weights = folds.by_case(data.weights) * (folds.case_folds < folds.count)
    scoring = dataclasses.replace(scoring, y=folds.by_case(data.y), weights=weights)
    if isinstance(data.loss, JointLoss) and options.metric is None:  # Rows that are not predicted are not at risk.
        scoring = dataclasses.replace(scoring, loss=data.loss.weighted(weights.reshape(-1, padded)))
    elif folds.case_rows is not None:
        layered: Any = Partial(_by_layer, data.loss, scoring.metric, data.y)
        scoring = dataclasses.replace(scoring, metric=layered)
    return folds, _with_units(scoring, folds)


def _over_rows(folds: Folds) -> bool:
    """The standard error is over the folds; but over the rows if those recur, or if there is only one fold."""
    return folds.case_rows is not None or folds.count == 1


def _with_units(scoring: Scoring, folds: Folds) -> Scoring:
    if _over_rows(folds):
        return dataclasses.replace(scoring, groups=folds.case_rows, count=folds.n)
    return dataclasses.replace(scoring, groups=np.minimum(folds.case_folds, folds.count - 1), count=folds.count)


def _metric(data: Data, rows: inputs.Rows, metric: Any) -> Any:
    """The user's, traced for the rows. It sees their own y, and u on the scale of that."""
    dtype, size = np.dtype(data.weights.dtype), data.weights.size
    if metric is None:
        if getattr(data.loss, "value", True) is None:
            raise ValueError("loss has no value to serve as the metric; pass metric=, or value= to losses.from_prox.")
        return None
    if (given := rows.survival) is not None and metric in BUILT_IN_METRICS:
        raise ValueError(f"metric is {metric.__name__}, which knows nothing of censoring; use metrics.discordance.")
    traced = traced_metric(metric, Spec(data.offset.shape, dtype), Spec(data.y.shape, data.y.dtype), given)
    if rows.units.shift is None or of_difference(metric, Spec((size,), dtype)):
        return traced
    return Partial(_unshifted, traced, *(_padded(x, data) for x in (rows.units.shift, rows.given_y)))


def traced_metric(metric: Any, u: Spec, y: Spec, given: Any = None) -> Traced:
    """It has a value for each row, or for each output of each. It sees a `given` y in place of the solver's."""
    if not callable(metric):
        raise TypeError(f"metric must be a function (u, y), such as alojax.metrics.zero_one, but is {metric!r}.")
    function = metric if given is None else lambda u, _: metric(u, given)
    form = (
        "a function (u, y) that returns one value for each row, not their mean (for the AUC or the concordance, use "
        "alojax.metrics.discordance)"
    )
    if u.ndim > 1:
        with contextlib.suppress(ValueError):
            return inputs.cast(trace("metric", function, (u, y), u.shape, form), u.dtype)
    return inputs.cast(trace_elementwise("metric", function, (u, y), form), u.dtype)


def _padded(by_row: Any, data: Data) -> Any:
    return inputs.to(inputs.with_rows(by_row, data.weights.size), data.weights.dtype)


def _unshifted(metric: Any, shift: Array, y: Array, u: Array, _: Array) -> Array:
    return metric(u + shift, y)


def _by_layer(loss: Loss, metric: Any, y: Array, u: Array, _: Array) -> Array:
    """A metric knows only the shape of the rows, and may close over an array with an entry for each."""
    values = jax.vmap(loss.metric if metric is None else metric, (0, None))(u.reshape(-1, len(y), *u.shape[1:]), y)
    return values.reshape(len(u), *values.shape[2:])


def _of_pairs(data: Data, rows: inputs.Rows, folds: Folds, present: np.ndarray, within: bool) -> tuple[Folds, Scoring]:
    """Each comparable pair leaves by itself, or else is compared `within` the user's folds.

    A case's value is the mean over its pairs, and its weight their sum. So the mean over cases is that over pairs.
    """
    source = folds.by_case(np.arange(folds.n))
    outcomes = Outcomes(*(inputs.with_rows(field, folds.n)[source] for field in _outcomes(data, rows, present)))
    blocks = outcomes.block + (outcomes.block.max() + 1) * folds.case_folds.astype(np.int64) * within
    pairs = comparable_pairs(
        outcomes._replace(block=np.where(present[source] & (folds.case_folds < folds.count), blocks, -1))
    )
    if not pairs.size:
        where = " within a group or test fold; make those larger" if within else ""
        raise ValueError(f"metric is discordance, but y has no comparable pair of rows{where}.")
    if not within:
        if present.sum() < 3:
            raise ValueError("metric is discordance, which leaves out pairs of rows, so X needs at least 3 rows.")
        folds, pairs = pair_folds(pairs, folds.n), np.arange(pairs.size).reshape(-1, 2)
    xp, count = namespace(data.weights), folds.case_folds.size
    weights = xp.asarray(folds.by_case(data.weights))[pairs].prod(1)
    totals = xp.bincount(pairs.ravel(), xp.repeat(weights, 2), **{"minlength" if xp is np else "length": count})
    shift = None if rows.units.shift is None else folds.by_case(_padded(rows.units.shift, data))
    totals = totals.astype(weights.dtype)
    metric: Any = Partial(_discordant, pairs.astype(np.int32), weights, totals, shift)
    kind = Scoring if within and not _over_rows(folds) else _OverRowsOfPairs
    return folds, _with_units(kind(data.loss, metric, folds.by_case(data.y), totals, outputs=data.outputs), folds)


def _outcomes(data: Data, rows: inputs.Rows, present: np.ndarray) -> Outcomes:
    y = rows.given_y if rows.survival is None else rows.survival
    if not readable(y):
        raise ValueError("metric is discordance, whose pairs follow from y, so y cannot be traced; close over it.")
    if rows.survival is not None:
        y = timeline(y).ranked(y)
        start = np.full(len(y), -np.inf) if y.start is None else y.start
        return Outcomes(*map(np.asarray, (y.time, y.event, start, y.strata)))
    levels = np.unique(np.asarray(y)[present[: len(y)]])
    if len(y.shape) != 1 or levels.size != 2 or data.outputs not in ((), (2,) * (rows.classes is not None)):
        raise ValueError(
            f"metric is discordance, which needs one score for two classes or for survival, but y has {levels.size} "
            f"distinct values and the predictions have shape {rows.offset.shape}."
        )
    return Outcomes.of_classes(np.asarray(y) == levels[1])


def _discordant(pairs: Array, weights: Array, totals: Array, shift: Array | None, u: Array, _: Array) -> Array:
    u = u if shift is None else u + shift
    scores = u if u.ndim == 1 else u[:, 1] - u[:, 0]
    wrong = weights * misranked(scores[pairs[:, 0]], scores[pairs[:, 1]])
    return jnp.zeros_like(totals).at[pairs].add(wrong[:, None]) / jnp.where(totals > 0, totals, 1)
