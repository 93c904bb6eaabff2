"""A fold's program on the kinks that lie near the full fit (Portnoy and Koenker 1997).

Leaving out a few rows moves the fit across a few times d kinks, however many there are. The others keep their slopes,
which add up to one linear term, and the test of optimality shows whether they do.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from alojax._fast.kinks.pivots import SimplexBasis
from alojax._fast.kinks.program import Program
from alojax._fast.kinks.solve import Solved, Start
from alojax._jax.control import Values, namespace

_NEAR = 64, 5  # Kinks of the loss, and further ones for each coefficient. With fewer, many folds fail the check.


class Nearby(NamedTuple):
    """The program of the near kinks with its start, and what is kept of the far ones."""

    program: Program
    start: Start
    pulls: Values  # For each row of X, and for none, the share of its far kinks in the linear term
    slopes: Values  # For each row of X, that of its far kinks


def near_count(program: Program) -> int:
    """How many of the loss's kinks are near."""
    return min(_NEAR[0] + _NEAR[1] * program.d, program.targets.size - program.d)


def nearby(program: Program, start: Start, solved: Solved) -> Nearby:
    """Around the solution that `start` and `solved` came from."""
    xp, d, count = namespace(program, start, solved), program.d, near_count(program)
    residuals = start.residuals if isinstance(start, SimplexBasis) else program.rows @ solved.coef - program.targets
    # A row of large norm, such as one of a rare category, moves far.
    distances = abs(residuals) / xp.sqrt(xp.sum(program.rows**2, axis=1) + 1)
    order = xp.argsort(xp.where(program.upper > program.lower, distances, xp.inf)[:-d])
    near = xp.append(xp.sort(order[:count]), order.size + np.arange(d))
    if isinstance(start, SimplexBasis):
        kinks = xp.where(start.kinks >= 0, xp.searchsorted(near, start.kinks), -1).astype("int32")
        start = start._replace(residuals=residuals[near], kinks=kinks)

    outside = xp.argsort(order) >= count
    slopes = program.settled(solved.coef, solved.multipliers)
    pulls = ((outside * slopes[:-d])[:, None] * program.rows[:-d]).reshape(-1, program.n, d).sum(0)
    return Nearby(
        dataclasses.replace(program.only(near), linear=pulls.sum(0)),
        start,
        xp.pad(pulls, ((0, 1), (0, 0))),
        (outside * slopes[:-d]).reshape(-1, program.n).sum(0),
    )
