"""The centres of the scores, for a loss that ignores their level within each stratum.

With x̄ the weighted mean of all rows and x̄ₛ that of a stratum, scores are u = ⟨x − x̄, β⟩ + offset. A model without some
rows changes a row's score by ⟨x − x̄ₛ, β₋ − β⟩, since the change of its stratum's level means nothing.
"""

import dataclasses
from typing import Any

from alojax._input.sparse import Sparse
from alojax._jax.control import Values, namespace
from alojax._jax.pytree import pytree
from alojax._jax.running import sum_by
from alojax._jax.tolerances import tolerances


@pytree
class Centres:
    overall: Values  # x̄
    deviations: Values  # x̄ₛ − x̄ for each stratum, `(S, p)`
    strata: Values

    @staticmethod
    def of(X: Any, weights: Values, strata: Values, count: int) -> "Centres":
        xp = namespace(X, weights, strata)
        weights, strata = xp.asarray(weights), xp.asarray(strata)
        means = stratum_means(X, weights, strata, count)
        totals = sum_by(strata, weights, count)[:, None]
        overall = (totals * means).sum(0) / totals.sum()
        return Centres(overall.astype(X.dtype), xp.where(totals > 0, means - overall, 0).astype(X.dtype), strata)

    @property
    def stratified(self) -> bool:
        return len(self.deviations) > 1

    def drift(self, rows: Values, change: Values) -> Values:
        """⟨x̄ₛ − x̄, change⟩ for each of these rows, whose last axis `change` extends by that of the coefficients."""
        xp = namespace(self, rows, change)
        return xp.sum(xp.asarray(self.deviations)[xp.asarray(self.strata)[rows]] * change, axis=-1)


def constant_within(X: Any, weights: Values, strata: Values, count: int) -> Values:
    """Whether each column is, but for rounding, in the rows that have weight."""
    xp = namespace(X, weights, strata)
    means, strata = stratum_means(X, weights, strata, count), xp.asarray(strata)
    if isinstance(X, Sparse):
        own = means[strata[X.rows], X.columns]  # An entry that is not stored lies |mean| away.
        departures = dataclasses.replace(X, values=abs(X.values - own) - abs(own))
        spreads = stratum_means(departures, weights, strata, count) + abs(means)
    else:
        spreads = stratum_means(abs(xp.asarray(X) - means[strata]), weights, strata, count)
    return (spreads <= tolerances(X.dtype).snap * abs(means)).all(0)


def stratum_means(X: Any, weights: Values, strata: Values, count: int) -> Values:
    """`(count, p)`, for a dense or sparse X. A stratum without weight gets zeros."""
    xp = namespace(X, weights, strata)
    weights, strata = xp.asarray(weights), xp.asarray(strata)
    share = stratum_shares(weights, strata, count)
    if isinstance(X, Sparse):
        places = strata[X.rows] * X.shape[1] + X.columns
        return sum_by(places, share[X.rows] * X.values, count * X.shape[1]).reshape(count, -1)
    return (share @ xp.asarray(X))[None] if count == 1 else sum_by(strata, xp.asarray(X).T * share, count).T


def stratum_shares(weights: Values, strata: Values, count: int) -> Values:
    """Each row's share of its stratum's weight."""
    totals = sum_by(strata, weights, count)
    return weights / namespace(totals).where(totals > 0, totals, 1)[strata]
