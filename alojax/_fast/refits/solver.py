"""Refits by the general solver, which serves every model. Folds share nothing there, so any λ can fill a batch."""

import jax
from jax import Array

from alojax._fast.plan import Plan
from alojax._fast.refits.method import Setting
from alojax._fast.results import Fits, Models
from alojax._jax.backend import compiled
from alojax._jax.control import Values
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.path import Chunk, solve_chunk
from alojax.core._solve.points import lowered, point_of

NAME = "solver"


def size(plan: Plan, due: Values) -> int:
    """Of a batch, if up to so many folds are due at one λ. On the host few do not repay compiling the solver again."""
    wide = plan.traced or (plan.fold_batch > 2 * plan.fold_chunk and 2 * due >= plan.fold_batch)
    return plan.fold_batch if wide else plan.fold_chunk


def solved(setting: Setting, lambdas: Values, fits: Fits, batch: Values) -> Models:
    """The model without each fold of the batch, at its own λ and from the full fit there."""
    inner, plan, dropped = setting.inner, setting.plan, setting.folds.leaving(batch)
    chunk = Chunk(lambdas, _starts(inner, fits[:3]), dropped, dropped.any(1))
    solution = solve_chunk(inner, chunk, plan.budget, plan.solver)
    return Models(batch, *lowered(inner, solution.point.coef), solution.converged, solution.unsolvable)


@compiled
def _starts(inner: Prepared, fits: tuple[Array, ...]) -> Point:
    return jax.vmap(lambda fit: point_of(inner, *fit))(fits)
