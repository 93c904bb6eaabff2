"""A call's `metric`, `groups` and `folds`, as the folds that leave and the scoring of their cases."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from alojax import metrics
from alojax._call.options import Options
from alojax._call.ranking import ranking
from alojax._input import inputs
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._input.metric import traced_metric
from alojax._input.splits import read_folds
from alojax._input.translation import of_difference
from alojax._jax.control import readable
from alojax._jax.pytree import pytree
from alojax._jax.traced import Spec
from alojax.core._risk import Scoring
from alojax.losses._base import JointLoss, Loss

BUILT_IN_METRICS = (None, *(getattr(metrics, name) for name in metrics.__all__))


@pytree
class _OverRowsOfPairs(Scoring):
    """A U-statistic of degree 2: each row stands for the whole of its pairs, not for half of each."""

    def standard_error(self, values: Array) -> Array:
        return 2 * Scoring.standard_error(self, values)


def folds_and_scoring(data: Data, rows: inputs.Rows, options: Options, tol: Any) -> tuple[Folds, Scoring]:
    """Both, checked."""
    n, padded = len(rows.y), data.weights.size
    present = np.asarray(data.weights) > 0 if readable(data.weights) else np.arange(padded) < n
    folds = read_folds(options.groups, options.folds, present, n)
    if options.metric is metrics.discordance:
        within = options.groups is not None or options.folds is not None
        folds, metric = ranking(data, rows, folds, present, within, tol)
        kind: Any = Scoring if within and not _over_rows(folds) else _OverRowsOfPairs
        scoring = kind(data.loss, metric, folds.by_case(data.y), metric.totals, outputs=data.outputs)
        return folds, _with_units(scoring, folds)
    scoring = _of_rows(data, rows, options.metric)
    if folds.single:
        return folds, dataclasses.replace(scoring, probes=options.probes)
    weights = folds.by_case(data.weights) * (folds.case_folds < folds.count)
    y, least = jax.tree.map(folds.by_case, (data.y, scoring.least))
    scoring = dataclasses.replace(scoring, y=y, weights=weights, least=least)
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


def _of_rows(data: Data, rows: inputs.Rows, metric: Any) -> Scoring:
    """The user's metric is traced for the rows. It sees their own y, and u on the scale of that."""
    dtype, size, y = np.dtype(data.weights.dtype), data.weights.size, data.y
    if metric is None:
        if getattr(data.loss, "value", True) is None:
            raise ValueError("loss has no value to serve as the metric; pass metric=, or value= to losses.from_prox.")
        return Scoring.of_loss(data)
    if (given := rows.survival) is not None and metric in BUILT_IN_METRICS:
        raise ValueError(f"metric is {metric.__name__}, which knows nothing of censoring; use metrics.discordance.")
    warn_of_link(metric, data.loss.response.link, stacklevel=7)
    traced: Any = traced_metric(metric, Spec(data.offset.shape, dtype), Spec(y.shape, y.dtype), given)
    if rows.units.shift is not None and not of_difference(metric, Spec((size,), dtype)):
        y = _padded(rows.given_y, data)
        traced = Partial(_unshifted, traced, _padded(rows.units.shift, data), y)
    least = metric.least(y, data.weights) if isinstance(metric, Loss) else None
    return Scoring(data.loss, traced, data.y, data.weights, outputs=data.outputs, least=least)


def warn_of_link(metric: Any, link: str | None, stacklevel: int) -> None:
    """Other libraries apply these two metrics to the mean, and here they get u."""
    if link is not None and (metric is metrics.squared_error or metric is metrics.absolute_error):
        scale, mean = ("log odds", "a probability") if link == "logit" else ("a log mean", "the mean")
        inverse = "jax.nn.sigmoid" if link == "logit" else "jnp.exp"
        warnings.warn(
            f"metric is {metric.__name__}, which compares y with u, but under this loss u is {scale} and not {mean}. "
            f"Use a deviance, or lambda u, y: metrics.{metric.__name__}({inverse}(u), y).",
            UserWarning,
            stacklevel=stacklevel,
        )


def _padded(by_row: Any, data: Data) -> Any:
    return inputs.to(inputs.with_rows(by_row, data.weights.size), data.weights.dtype)


def _unshifted(metric: Any, shift: Array, y: Array, u: Array, _: Array) -> Array:
    return metric(u + shift, y)


def _by_layer(loss: Loss, metric: Any, y: Array, u: Array, _: Array) -> Array:
    """A metric knows only the shape of the rows, and may close over an array with an entry for each."""
    values = jax.vmap(loss.metric if metric is None else metric, (0, None))(u.reshape(-1, len(y), *u.shape[1:]), y)
    return values.reshape(len(u), *values.shape[2:])
