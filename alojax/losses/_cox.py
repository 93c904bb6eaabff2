"""Minus the log partial likelihood:  Σᵢ mᵢ log Dᵢ − Σᵢ wᵢuᵢ  over the events i.

Under Breslow's rule mᵢ = wᵢ, and Dᵢ = Σⱼ wⱼ exp uⱼ over those at risk. Under Efron's, mᵢ is the mean weight of the d
events at that time, and the l-th of them, from zero, counts those events in Dᵢ only with the share 1 − l/d.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._jax.control import Values, namespace, readable
from alojax._jax.pytree import pytree, static
from alojax._jax.running import running_sum, sum_by
from alojax._jax.tolerances import tolerances
from alojax.losses._base import JointLoss, Loss, Response
from alojax.losses._risk_sets import RiskSets, Sums, same_as_before, scaled, timeline
from alojax.losses._survival import Survival, as_survival

# The review then doubts a small study's choice from four units of log likelihood on, and settles it to within one.
# With less, small clinical tables are refitted whole for a fraction of a unit; with more, close rivals are missed.
_LEAST_SCALE = 200


@pytree
class Cox(Loss):
    """The loss as given, before it has seen the rows."""

    ties: str = static()

    response = Response.SURVIVAL

    def __call__(self, u: Array, y: Any) -> Array:
        y, u = as_survival(y), checks.numbers("u", u)
        if u.shape[-1:] != y.shape:
            raise ValueError(f"u has shape {u.shape}, but y has {len(y)} rows; their lengths must match.")
        u = namespace(u, y).asarray(u) * 1.0
        return jnp.asarray(self.on(y, np.ones(len(y), u.dtype))(u, y.event))

    def on(self, y: Survival, weights: Values) -> "PartialLikelihood":
        """The loss of these rows, which are sorted here, once."""
        xp, line = namespace(y), timeline(y)
        event = xp.asarray(y.event)
        tied = not readable(y) or np.bincount(line.tie[event], minlength=1).max() > 1
        sets = RiskSets.of(y, line, 2 if self.ties == "efron" and tied else 1)
        rows = _Rows(line.ranked(y), sets, line.order, xp.argsort(line.order))
        return PartialLikelihood(rows, rows.weighted(weights))


class _Weighted(NamedTuple):
    """What the weights decide, whatever u is."""

    weights: Values
    events: Values  # 1 for an event that has weight, else 0
    masses: Values  # m
    blend: Values  # The factors on the sums just before and just after each event's time


class _Rows(NamedTuple):
    survival: Survival  # For its time each row has the first place in `order` of a row that ties with it.
    sets: RiskSets
    order: Values  # The rows by stratum and time
    places: Values  # Each row's in that order

    @property
    def efron(self) -> bool:
        return len(self.sets.reads) > 1

    def weighted(self, weights: Values) -> _Weighted:
        xp, tie = namespace(weights, self), self.survival.time
        weights = xp.asarray(weights)
        dying = xp.asarray(self.survival.event) & (weights > 0)
        events = dying.astype(weights.dtype)
        blend = events[..., None, :]
        if self.efron:  # D is a mean of the sums just before and just after the tied events.
            earlier = xp.cumsum(in_order := dying.take(self.order, -1), axis=-1) - in_order
            rank = (earlier.take(self.places, -1) - earlier.take(tie, -1)).astype(weights.dtype)
            gone = events * rank / xp.maximum(sum_by(tie, events, tie.size).take(tie, -1), 1)
            blend = xp.stack([events - gone, gone], axis=-2)
        return _Weighted(weights, events, self.among_ties(weights, events), blend)

    def among_ties(self, x: Values, events: Values) -> Values:
        """x in the events, and zero elsewhere. Under Efron's rule tied events get their mean."""
        if not self.efron:
            return events * x
        tie = self.survival.time
        total, count = (sum_by(tie, part, tie.size) for part in (events * x, events))
        return events * (total / namespace(count).maximum(count, 1)).take(tie, -1)


class Hazards(NamedTuple):
    """The `Expansion` of the partial likelihood. F is the map of `sums`."""

    sums: Sums
    weights: Values
    events: Values
    totals: Values  # Fw, which is D in the units of F
    steps: Values  # m/Fw, the steps of the cumulative hazard in those units
    expected: Values  # Each row's number of events, Fᵀ·steps

    @property
    def slopes(self) -> Values:
        return self.weights * (self.expected - self.events)

    @property
    def curvatures(self) -> Values:
        return self.weights * self.expected


@pytree
class PartialLikelihood(JointLoss):
    """The loss of given rows with given weights. The y that its methods take is the event indicator, which it holds."""

    rows: _Rows
    fixed: _Weighted

    response = Response.SURVIVAL

    @property
    def survival(self) -> Survival:
        """With ranks for its times."""
        return self.rows.survival

    @property
    def strata(self) -> tuple[Values, int]:
        return self.survival.strata, self.survival.count

    @property
    def width(self) -> int:
        return max(self.rows.sets.reads.size, self.rows.sets.rows.size)

    def weighted(self, weights: Values) -> "PartialLikelihood":
        rows = jax.tree.map(namespace(self, weights).asarray, self.rows)
        return PartialLikelihood(rows, rows.weighted(weights))

    def __call__(self, u: Array, y: Array) -> Array:
        del y
        return self._values(u, self.expansion(u))

    def metric(self, u: Array, y: Array) -> Array:
        """Each row's part in the loss, with the same weighted mean as its value.

        A censored row acts on the loss through the risk sets, which its martingale residual accounts for. What the
        null model's terms vary by, about log n between an event and a censored row, says nothing about a fit.
        If the weights have several layers, u holds one after another, each with risk sets of its own.
        """
        del y
        xp, weights = namespace(u, self), self.fixed.weights
        stacked = xp.asarray(u).reshape(-1, *weights.shape)
        hazards = self.expansion(stacked := xp.concatenate([xp.zeros_like(stacked[:1]), stacked]))
        parts = self._values(stacked, hazards) + hazards.expected - hazards.events
        return (parts[1:] - parts[0]).reshape(u.shape) + xp.sum(weights * parts[0]) / weights.sum()

    def scale(self, y: Values, weights: Values) -> Values:
        """What errors of the risk are shares of: one unit of log likelihood for each event, or else `_LEAST_SCALE`."""
        present = (weights > 0).astype(weights.dtype)
        return namespace(y, weights).maximum((y * present).sum(), _LEAST_SCALE) / present.sum()

    def baseline(self, y: Values, weights: Values) -> Values:
        """The null model's risk less one unit for each event. It is about log n for each, whatever the fit."""
        return self.metric(namespace(self).zeros(y.shape, y.dtype), y)[0] - (y * weights).sum() / weights.sum()

    def _values(self, u: Values, at: Hazards) -> Values:
        logs = at.sums.level + namespace(at.totals).log(at.totals)
        return self.rows.among_ties(logs, at.events) - at.events * u

    def expansion(self, u: Values) -> Hazards:
        weights, events, masses, blend = self.fixed
        sets = self.rows.sets
        sums = Sums.of(sets, u, weights > 0, blend)
        totals = sums.dot(sets, weights) + (1 - events)
        steps = masses / totals
        return Hazards(sums, weights, events, totals, steps, sums.tdot(sets, steps))

    def coupling(self, at: Hazards, v: Values) -> Values:
        means = at.sums.dot(self.rows.sets, at.weights * v) / at.totals
        return at.weights * at.sums.tdot(self.rows.sets, at.steps * means)

    def surrogate(self, u: Array) -> Loss:
        # A row that is at risk at no event expects none.
        least = tolerances(u.dtype).eps ** 2
        return Exposed(jnp.log(jnp.maximum(self.expansion(u).expected, least)) - u)

    def log_hazard(self, u: Values) -> Values:
        """The logarithm of the cumulative baseline hazard, at each row by stratum and time."""
        hazards, xp, order = self.expansion(u), namespace(u, self), self.rows.order
        steps, level = (xp.broadcast_to(x, u.shape).take(order, -1) for x in (hazards.steps, hazards.sums.level))
        logs = xp.where(steps > 0, -level, -level.max(-1, keepdims=True))
        top, terms, decay = scaled(logs, same_as_before(xp.asarray(self.survival.strata)[order]))
        sums = running_sum(terms * steps, decay)
        return xp.where(sums > 0, top + xp.log(xp.where(sums > 0, sums, 1)), -np.inf)


@pytree
class Exposed(Loss):
    """The Poisson loss exp(u + exposure) − yu, for the logarithm of each row's cumulative baseline hazard."""

    exposure: Array

    response = Response.COUNT
    piecewise_quadratic = False

    def __call__(self, u: Array, y: Array) -> Array:
        return jnp.exp(u + self.exposure) - y * u

    def slopes(self, u: Array, y: Array, weights: Array) -> Array:
        return weights * (jnp.exp(jnp.where(weights > 0, u + self.exposure, 0)) - y)


def cox(ties: Literal["efron", "breslow"] = "efron") -> Loss:
    """Minus the log partial likelihood of Cox's proportional hazards model, for y from `alojax.survival`.

    Weights and tied times are treated as by R's `coxph`. The loss has no intercept, so a path's `intercept` centres
    the scores, whatever `fit_intercept` says. Called directly, it gives each event's term, and zero for censored rows.

    Args:
        ties: The rule for events at the same time. glmnet 4 and scikit-survival's `CoxnetSurvivalAnalysis` use
            Breslow's.

    Examples:
        >>> from alojax import survival
        >>> y = survival([1.0, 2.0, 3.0], [True, True, False])
        >>> round(float(cox()([0.0, 0.0, 0.0], y).sum()), 4)  # log 3 + log 2
        1.7918
    """
    return Cox(checks.one_of("ties", ties, "efron", "breslow"))
