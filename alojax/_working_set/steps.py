"""The ALO steps of single rows. With slopes gᵢ, row i's prediction moves by Cᵢ(I − FᵢCᵢ)⁻¹gᵢ."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.control import chunked
from alojax._tolerances import tolerances
from alojax._working_set.design import dense
from alojax._working_set.model import Model
from alojax._working_set.newton import Optimum
from alojax._working_set.systems import System
from alojax.constraints._base import Constraint

_BLOCK_ENTRIES = 2**18


class Steps(NamedTuple):
    system: System
    forces: np.ndarray  # (I − FᵢCᵢ)⁻¹gᵢ
    moves: np.ndarray
    leverage: np.ndarray
    saturated: np.ndarray


@np.errstate(all="ignore")
def steps(model: Model, solution: Optimum) -> Steps | None:
    """Those at a factored solution, or `None` if its system is too ill-conditioned for them."""
    tolerance, system = tolerances(float), solution.system
    if system is None:
        return None
    if not (error := system.error()) <= tolerance.saturation:  # The jitter would show in the result.
        system = type(system)(system.hessian, system.directions, 0.0, jitter=False)
        if not (error := system.error()) <= tolerance.accuracy:
            return None
    hat, response = system.blocks()
    count = hat.shape[1]
    # The nudge keeps an exactly saturated row from raising an error.
    inverse = 1 / response if count == 1 else np.linalg.inv(response + tolerance.rounding * np.eye(count))
    forces = np.nan_to_num(np.einsum("ikm,im->ik", inverse, solution.point.slopes))
    moves = np.einsum("ikm,im->ik", hat, forces)
    saturated = ~(np.abs(np.einsum("ikk->ik", inverse)).max(1) < 1 / max(tolerance.saturation, 10 * error))
    moves = np.where(saturated[:, None], solution.point.slopes, moves - model.ignores_level * moves.mean(1)[:, None])
    leverage = (count - np.einsum("ikk->i", response)) / (count - model.ignores_level)
    return Steps(system, forces * ~saturated[:, None], moves, np.clip(leverage, 0, 1), saturated)


def coefficients(solution: Optimum, found: Steps, rows: np.ndarray) -> np.ndarray:
    """The solver's vector after each of these rows' steps, before any projection."""
    directions = found.system.directions
    pushed = found.system.hessian.gathered(directions.support).rows(rows).pushed(found.forces[rows])
    coef = np.tile(solution.point.coef, (len(rows), 1))
    coef[:, directions.support] += directions.out(found.system.solve(directions.into(pushed))).T
    return coef


def blocks(model: Model, length: int) -> np.ndarray:
    """range(length) in blocks of one size, whose coefficients fit in the cache. The last entry fills the last block."""
    count = -(-length // max(_BLOCK_ENTRIES // model.p, 1))
    return chunked(np.arange(length), -(-length // count))


def projected(model: Model, coef: np.ndarray) -> np.ndarray:
    """Stacked vectors of the solver, with β projected on the constraint (§5.3) and the user's intercept as it was."""
    if model.data.constraint is None:
        return coef
    stacked = coef[:, : model.p].reshape(-1, *model.data.shape)
    change = np.asarray(_projection(model.data.constraint, stacked)).reshape(len(coef), -1, model.design.outputs)
    level = (model.design.means @ change)[:, : coef.shape[1] - model.p]
    return coef + np.hstack([change.reshape(len(coef), -1), level])


def with_projection(model: Model, solution: Optimum, found: Steps) -> Steps:
    """The steps with each row's coefficients projected."""
    moves = found.moves.copy()
    for rows in blocks(model, len(moves)):
        coef = coefficients(solution, found, rows)
        change = (projected(model, coef) - coef).reshape(len(rows), -1, model.design.outputs)
        changed = np.flatnonzero(change.any((0, 2)))
        extra = np.einsum("ji,ijk->ik", dense(model.design.columns[changed][:, rows]), change[:, changed])
        moves[rows] = found.moves[rows] + extra - model.ignores_level * extra.mean(1)[:, None]
    return found._replace(moves=moves)


@compiled
def _projection(constraint: Constraint, coef: Array) -> Array:
    return jax.lax.map(constraint.project, coef) - coef
