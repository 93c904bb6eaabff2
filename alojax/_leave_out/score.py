"""From left-out predictions to the fields of a `Path`: statuses, risks and their standard errors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from alojax._jax.backend import compiled
from alojax._leave_out.approximate import LeftOut, in_any_output
from alojax._leave_out.risk import Scoring
from alojax._operator.basis import along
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


@compiled
def score(left_out: LeftOut, converged: Array, scoring: Scoring) -> Score:
    """At each λ."""
    failed = ~converged | (left_out.status == Status.NOT_CONVERGED)
    saturated = in_any_output(jnp.isinf(left_out.predictions), left_out.exact).any(1)
    saturated &= (left_out.status != Status.TOO_LARGE) & (left_out.status != Status.LONE_CLASS)
    status = jnp.where(failed, Status.NOT_CONVERGED, jnp.where(saturated, Status.SATURATED, left_out.status))
    risk, values = scoring.risk(left_out), scoring.values(left_out.predictions)
    usable = (status == Status.OK) | (status == Status.NOT_OPTIMAL)
    scored = usable & jnp.isfinite(risk)
    shown = along(usable | (status == Status.SATURATED), left_out.predictions) & ~jnp.isnan(left_out.predictions)
    return Score(
        jnp.where(usable & ~scored, Status.METRIC_NOT_FINITE, status).astype(jnp.int32),
        jnp.where(shown, left_out.predictions, jnp.inf),
        jnp.nan_to_num(left_out.leverage, nan=1.0),
        jnp.where(scored, risk, jnp.inf),
        jnp.where(scored, scoring.standard_error(values), jnp.inf),
        left_out.known & converged[:, None],
        values,
        scoring.values(left_out.fitted),
        scoring.units,
    )
