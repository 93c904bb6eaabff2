"""From left-out predictions to the fields of a `Path`: statuses, risks and their standard errors."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.control import Values, choose, namespace
from alojax._jax.sharding import on_host
from alojax._repair.blocks import by_lambda
from alojax.core._leave_out.approximate import LeftOut, in_any_output
from alojax.core._risk import Scoring
from alojax.core._status import Status


class Score(NamedTuple):
    """The first six are fields of a `Path`, in its order."""

    status: Array
    predictions: Array
    leverage: Array
    risk: Array
    risk_se: Array
    exact: Array
    optimism: Array  # The metric at each row's left-out prediction, less that at the full fit's
    training: Array  # The risk of the full fit's predictions
    refitted: Array  # The rows that are exact at some λ and not at others; under a trace, all rows
    refitted_training: Array  # Their metric at the full fit's predictions
    units: Array  # How many groups, or rows, have weight


def score(left_out: LeftOut, converged: Array, scoring: Scoring) -> Score:
    """At each λ. On the host only the metric is compiled, and the predictions are copied only to mark a failure."""
    xp = namespace(left_out, converged, scoring)
    status, converged = xp.asarray(left_out.status), xp.asarray(converged)
    known, leverage = xp.asarray(left_out.exact), xp.asarray(left_out.leverage)
    refitted: Values = np.flatnonzero(known.any(0) & ~known.all(0)) if xp is np else jnp.arange(known.shape[1])
    measure = functools.partial(_measures, scoring, refitted)
    found = by_lambda(measure, left_out, (status == Status.OK) & converged)
    risk, error, infinite, missing = map(xp.asarray, (found.risk, found.error, found.infinite, found.missing))
    failed = ~converged | (status == Status.NOT_CONVERGED)
    saturated = infinite & (status != Status.TOO_LARGE) & (status != Status.LONE_CLASS)
    status = xp.where(failed, Status.NOT_CONVERGED, xp.where(saturated, Status.SATURATED, status))
    usable = (status == Status.OK) | (status == Status.NOT_OPTIMAL)
    scored, shown = usable & xp.isfinite(risk), usable | (status == Status.SATURATED)
    predictions = left_out.predictions
    if xp is not np or not shown.all() or missing.any():
        numbers = ~in_any_output(xp.isnan(predictions), known)
        predictions = choose(shown[:, None] & numbers, predictions, xp.inf)
    return Score(
        status=xp.where(usable & ~scored, Status.METRIC_NOT_FINITE, status).astype("int32"),
        predictions=predictions,
        leverage=leverage if xp is np and np.isfinite(leverage.sum()) else xp.nan_to_num(leverage, nan=1.0),
        risk=xp.where(scored, risk, xp.inf),
        risk_se=xp.where(scored, error, xp.inf),
        exact=found.exact,
        optimism=found.optimism,
        training=found.training,
        refitted=refitted,
        refitted_training=found.training_by_row,
        units=xp.asarray(found.units)[0],
    )


class _Measures(NamedTuple):
    """At each λ."""

    risk: Array
    error: Array
    training: Array
    units: Array
    infinite: Array  # Whether some prediction is
    missing: Array  # Whether some prediction is NaN
    exact: Array
    optimism: Array
    training_by_row: Array


def _measures(scoring: Scoring, rows: Array, left_out: LeftOut, sound: Array) -> _Measures:
    in_numpy = scoring.joint and on_host(left_out, scoring)
    given = tuple(scoring.joint_values(u) for u in (left_out.predictions, left_out.fitted)) if in_numpy else None
    found = _measured(left_out._replace(leverage=None), sound, scoring, given)
    return found._replace(training_by_row=namespace(found).asarray(found.training_by_row)[:, rows])


@compiled
def _measured(left_out: LeftOut, sound: Array, scoring: Scoring, given: tuple[Array, Array] | None) -> _Measures:
    predictions, others = left_out.predictions, tuple(range(1, left_out.predictions.ndim))
    values, training = given or (scoring.values(predictions), scoring.values(left_out.fitted))
    return _Measures(
        risk=scoring.risk(left_out, values),
        error=scoring.error(values),
        training=scoring.mean(training),
        units=jnp.full(len(values), scoring.units),
        infinite=jnp.isinf(predictions).any(others),
        missing=jnp.isnan(predictions).any(others),
        exact=left_out.exact & sound[:, None] & ~in_any_output(~jnp.isfinite(predictions), values),
        optimism=values - training,
        training_by_row=training,
    )
