"""From left-out predictions to the fields of a `Path`: statuses, risks and their standard errors."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.control import choose, namespace
from alojax._leave_out.approximate import LeftOut, in_any_output
from alojax._review.risk import Scoring
from alojax._status import Status


class Score(NamedTuple):
    """The first six are fields of a `Path`, in its order."""

    status: Array
    predictions: Array
    leverage: Array
    risk: Array
    risk_se: Array
    exact: Array
    values: Array  # The metric at each row's left-out prediction
    training: Array  # The same at the full fit's
    units: Array  # How many groups, or rows, have weight


def score(left_out: LeftOut, converged: Array, scoring: Scoring) -> Score:
    """At each λ. On the host only the metric is compiled, and the predictions are copied only to mark a failure."""
    risk, error, values, training, units, infinite, missing = _measured(left_out, scoring)
    xp = namespace(risk, converged)
    status, converged, risk, error, infinite, missing = map(
        xp.asarray, (left_out.status, converged, risk, error, infinite, missing)
    )
    failed = ~converged | (status == Status.NOT_CONVERGED)
    exact = xp.asarray(left_out.exact) & ((status == Status.OK) & converged)[:, None] & ~infinite & ~missing
    saturated = infinite.any(1) & (status != Status.TOO_LARGE) & (status != Status.LONE_CLASS)
    status = xp.where(failed, Status.NOT_CONVERGED, xp.where(saturated, Status.SATURATED, status))
    usable = (status == Status.OK) | (status == Status.NOT_OPTIMAL)
    scored, shown = usable & xp.isfinite(risk), (usable | (status == Status.SATURATED))[:, None] & ~missing
    return Score(
        xp.where(usable & ~scored, Status.METRIC_NOT_FINITE, status).astype("int32"),
        left_out.predictions if xp is np and shown.all() else choose(shown, left_out.predictions, xp.inf),
        xp.nan_to_num(xp.asarray(left_out.leverage), nan=1.0),
        xp.where(scored, risk, xp.inf),
        xp.where(scored, error, xp.inf),
        *(exact, values, training, units),
    )


@compiled
def _measured(left_out: LeftOut, scoring: Scoring) -> tuple[Array, ...]:
    predictions, values = left_out.predictions, scoring.values(left_out.predictions)
    flags = (in_any_output(test(predictions), values) for test in (jnp.isinf, jnp.isnan))
    error, training = scoring.standard_error(values), scoring.values(left_out.fitted)
    return scoring.risk(left_out), error, values, training, scoring.units, *flags
