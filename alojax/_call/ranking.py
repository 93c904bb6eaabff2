"""`metric=discordance`: the pairs that are compared, and which of their scores can be told apart."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._fast.results import Fits
from alojax._input import inputs
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._input.pairs import Outcomes, comparable_pairs, pair_folds
from alojax._input.sparse import Sparse
from alojax._jax.backend import compiled
from alojax._jax.control import Values, namespace, readable
from alojax._jax.pytree import pytree, static
from alojax._jax.tolerances import tolerances
from alojax.losses._base import Response
from alojax.losses._risk_sets import timeline

_FAINT = 10  # Gaps must be so many times their noise on average. With less, false ties move the risk by over 0.005.
_TOLS = 4  # Scores that should tie come up to so many times `tol` apart.
_PINNED = tolerances(float).root  # The solvers of kinks tell no finer gap, whatever `tol` is.


@pytree
class Ranking:
    """The metric. A case's value is the mean over its pairs, and its weight their `totals`."""

    pairs: Values  # Of cases, of which the first should get the higher score
    weights: Values
    totals: Values
    shift: Values | None
    unit: Values  # The size of the terms of a score, which may cancel
    tol: Values
    kinked: bool = static()

    def __call__(self, u: Array, _: Array) -> Array:
        gaps, noise = self.gaps(u)
        wrong = self.weights * jnp.where(abs(gaps) <= noise, 0.5, gaps > 0)
        sums = jnp.zeros_like(self.totals).at[self.pairs].add(wrong[:, None])
        return sums / jnp.where(self.totals > 0, self.totals, 1)

    def gaps(self, u: Array) -> tuple[Array, Array]:
        """Each pair's second score less its first, and the size up to which that is noise.

        A smooth loss leaves the solver's error in proportion to the gaps themselves, however small. On a kink scores
        are pinned only to a share of their own size.
        """
        u, tolerance = u if self.shift is None else u + self.shift, tolerances(u.dtype)
        first, second = (u if u.ndim == 1 else u[:, 1] - u[:, 0])[self.pairs.T]
        gaps, size = second - first, self.unit + abs(first)
        if self.kinked:
            noise = jnp.maximum(_PINNED, _TOLS * self.tol) * size
        else:
            noise = jnp.maximum(tolerance.root, _TOLS * self.tol) * jnp.minimum(abs(gaps).mean(), size)
        return gaps, noise + tolerance.rounding * size


def ranking(
    data: Data, rows: inputs.Rows, folds: Folds, present: np.ndarray, within: bool, tol: Any
) -> tuple[Folds, Ranking]:
    """Each comparable pair leaves by itself, or else is compared `within` the user's folds."""
    source, (outcomes, unit) = folds.by_case(np.arange(folds.n)), _outcomes(data, rows, present)
    outcomes = Outcomes(*(inputs.with_rows(field, folds.n)[source] for field in outcomes))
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
    xp, count, dtype = namespace(data.weights), folds.case_folds.size, data.weights.dtype
    weights = xp.asarray(folds.by_case(data.weights))[pairs].prod(1)
    totals = xp.bincount(pairs.ravel(), xp.repeat(weights, 2), **{"minlength" if xp is np else "length": count})
    shift = rows.units.shift
    shift = None if shift is None else folds.by_case(inputs.to(inputs.with_rows(shift, folds.n), dtype))
    fields = pairs.astype(np.int32), weights, totals.astype(dtype), shift, np.asarray(unit, dtype), tol
    return folds, Ranking(*fields, data.loss.kinked)


def _outcomes(data: Data, rows: inputs.Rows, present: np.ndarray) -> tuple[Outcomes, float]:
    """Also the unit of the scores, which is that of y under a regression loss."""
    y = rows.given_y if rows.survival is None else rows.survival
    if not readable(y):
        raise ValueError("metric is discordance, whose pairs follow from y, so y cannot be traced; close over it.")
    if rows.survival is not None:
        y = timeline(y).ranked(y)
        start = np.full(len(y), -np.inf) if y.start is None else y.start
        return Outcomes(*map(np.asarray, (y.time, y.event, start, y.strata))), 1.0
    levels = np.unique(np.asarray(y)[present[: len(y)]])
    if len(y.shape) != 1 or levels.size != 2 or data.outputs not in ((), (2,) * (rows.classes is not None)):
        raise ValueError(
            f"metric is discordance, which needs one score for two classes or for survival, but y has {levels.size} "
            f"distinct values and the predictions have shape {rows.offset.shape}."
        )
    unit = float(np.ptp(levels)) if data.loss.response is Response.REAL else 1.0
    return Outcomes.of_classes(np.asarray(y) == levels[1]), unit


@compiled
def unranked(metric: Ranking, data: Data, fits: Fits, predictions: Array) -> Array:
    """The λ whose model does rank the rows, but by so little that the pairs tie."""
    gaps, noise = jax.lax.map(lambda u: jax.tree.map(lambda x: abs(x).mean(), metric.gaps(u)), predictions)
    ranks = fits.coef != 0
    if data.loss.kinked and fits.multipliers is not None:  # Coefficients that no force holds up are noise themselves.
        X, slopes = data.X, fits.multipliers[:, : data.weights.size].T
        sizes = dataclasses.replace(X, values=abs(X.values)) if isinstance(X, Sparse) else abs(X)
        ranks &= (abs(X.T @ slopes) > tolerances(X.dtype).root * (sizes.T @ abs(slopes))).T
    return ranks.any(1) & (gaps < _FAINT * noise)
