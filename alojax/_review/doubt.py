"""How far the risk may be from the exact one, in the rows that have not been refitted.

ALO errs because leaving a row out moves the fit to other faces, where the steps differ. Moving along λ does the same,
and the exact risk is continuous in λ. So the error shows on the path itself, as the amount by which the optimism at a
λ departs from what its neighbours' imply. A few such departures are a noisy measurement, and they grow with the
grid's spacing. They are therefore pooled, by a geometric mean, with the size that theory expects: a face changes by
about √df directions, where df is the sum of the leverages, and ALO divides by the n − df that are spare.

This is an estimate and not a bound. The accuracy benchmark measures how well it serves.
"""

from jax import Array

from alojax._jax.control import namespace
from alojax._jax.pytree import pytree, static
from alojax._review.risk import Scoring

TOLERATED = 0.016  # A λ is in doubt if its margin is beyond this share of its risk.

_POOLED = 5  # Departures in one measurement
_UNSEEN = 0.04  # The share of the expected error that a level path may still hide.
_UNMEASURED = 0.5, 0.05  # The share that stands in without neighbours: with kinks, and without.


@pytree
class Doubt:
    """What about a model decides how far ALO can be trusted."""

    kinked_loss: bool = static()
    kinked_penalty: bool = static()

    def margin(
        self, optimism: Array, counted: Array, freedom: Array, units: Array, lambdas: Array, scoring: Scoring
    ) -> Array:
        """The likely error of the risk at each λ, from the `counted` rows, which leave in so many `units`."""
        xp = namespace(optimism, counted, lambdas)
        rows, sizes = (scoring.weights > 0).sum(dtype=lambdas.dtype), xp.where(counted, xp.abs(optimism), 0)
        freedom = xp.minimum(freedom + 1, rows - 0.5)
        # With the squared loss this is a share of the risk. Put as a share of the optimism, it suits any metric.
        share = xp.sqrt(freedom * rows / units) / (rows - freedom) / (1 - (1 - freedom / rows) ** 2)
        expected = share * scoring.mean(sizes)
        unmeasured = _UNMEASURED[not (self.kinked_loss or self.kinked_penalty)] * expected
        measured = _departures(sizes, counted, lambdas, scoring)
        return xp.sqrt(expected * (xp.where(xp.isfinite(measured), measured, unmeasured) + _UNSEEN * expected))


def _departures(sizes: Array, counted: Array, lambdas: Array, scoring: Scoring) -> Array:
    """Their root mean square around each λ, or NaN if there are none. Optimism is interpolated as a power of λ."""
    xp = namespace(sizes, lambdas)
    if lambdas.size < 3:
        return xp.full_like(lambdas, xp.nan)
    before, here, after = slice(None, -2), slice(1, -1), slice(2, None)
    common = counted[before] & counted[here] & counted[after]
    a, b, c = (scoring.mean(common * sizes[part]) for part in (before, here, after))
    position = xp.log(lambdas)
    weight = (position[here] - position[after]) / (position[before] - position[after])
    departure = xp.pad(b - a**weight * c ** (1 - weight), 1, constant_values=xp.nan)
    known = xp.isfinite(departure) & xp.pad(common.any(1), 1)
    near = xp.abs(xp.arange(lambdas.size) - xp.arange(lambdas.size)[:, None]) <= _POOLED // 2
    return xp.sqrt(xp.sum(xp.where(near & known, departure**2, 0), axis=1) / xp.sum(near & known, axis=1))
