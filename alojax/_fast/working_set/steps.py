"""The ALO steps of single rows. With slopes gᵢ, row i's prediction moves by Cᵢ(I − FᵢCᵢ)⁻¹gᵢ."""

import dataclasses
from typing import NamedTuple

import numpy as np

from alojax._fast.working_set.design import Design, Hessian, dense
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum
from alojax._fast.working_set.systems import System, factor
from alojax._input.centres import Centres, stratum_means
from alojax._jax.control import chunked
from alojax._jax.tolerances import tolerances
from alojax.core._leave_out import formula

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
    if (centres := model.data.centres) is not None:
        system, shifts = _within_strata(model, solution, centres)
    if system is None:
        return None
    if not (error := system.error()) <= tolerance.saturation:  # The jitter would show in the result.
        system = type(system)(system.hessian, system.directions, 0.0, jitter=False)
        if not (error := system.error()) <= tolerance.accuracy:
            return None
    (hat, response), slopes = system.blocks(), solution.point.slopes
    slack = np.einsum("ikk->ik", response)
    if slopes.shape[1] == 1:
        leverage = 1 - slack[:, 0]
        if centres is not None:
            hessian, directions = system.hessian, system.directions
            slack = (
                slack - formula.intercept_leverage(hessian.curvature[:, 0], centres.strata, shifts.shape[1])[:, None]
            )
            solved = directions.out(system.solve(directions.into(shifts)))
            hat = hat + np.einsum("ji,ji->i", hessian.design.columns, solved[:, centres.strata])[:, None, None]
        forces = formula.ratio(slopes, slack)
        moves, saturated = hat[:, 0] * forces, formula.saturated(slack[:, 0], error)
    else:
        forces, least = formula.block_forces(response, slopes)
        moves, leverage = formula.of_outputs(np.einsum("ikm,im->ik", hat, forces), 1 - slack, model.ignores_level)
        saturated = formula.saturated(least.min(1), error)
    if (saturated := saturated | np.isnan(leverage)).any():
        forces[saturated], moves[saturated] = 0, slopes[saturated]
    return Steps(system, forces, moves, np.clip(leverage, 0, 1), saturated)


def _within_strata(model: Model, solution: Optimum, centres: Centres) -> tuple[System | None, np.ndarray]:
    """The system of a joint loss's surrogate with an intercept for each stratum, on the columns of the support alone.

    The intercepts centre each stratum at its mean by curvature. Scores have another centre, so the shifts from that
    one are returned too, for each column and stratum.
    """
    assert solution.directions is not None
    support, curvatures = solution.directions.support, model.curvatures(solution.point.fitted)
    columns = dense(model.design.columns[support])
    means = stratum_means(columns.T, curvatures[:, 0], centres.strata, len(centres.deviations)).T
    columns -= means[:, centres.strata]
    hessian = Hessian(Design(columns, np.zeros(support.size), 1), curvatures)
    system = factor(
        hessian, dataclasses.replace(solution.directions, support=np.arange(support.size)), 0.0, model.limit
    )
    return system, means - (centres.overall - model.design.means + centres.deviations)[:, support].T


def coefficients(solution: Optimum, found: Steps, rows: np.ndarray) -> np.ndarray:
    """The solver's vector after each of these rows' steps, before any projection."""
    assert solution.directions is not None
    directions = found.system.directions
    pushed = found.system.hessian.gathered(directions.support).rows(rows).pushed(found.forces[rows])
    coef = np.tile(solution.point.coef, (len(rows), 1))
    coef[:, solution.directions.support] += directions.out(found.system.solve(directions.into(pushed))).T
    return coef


def blocks(model: Model, length: int) -> np.ndarray:
    """range(length) in blocks of one size, whose coefficients fit in the cache. The last entry fills the last block."""
    count = -(-length // max(_BLOCK_ENTRIES // model.p, 1))
    return chunked(np.arange(length), -(-length // count))


def projected(model: Model, coef: np.ndarray) -> np.ndarray:
    """Stacked vectors of the solver, on the model's constraint."""
    return formula.projected(coef, model.data.constraint, model.data.shape, model.design.means)


def with_projection(model: Model, solution: Optimum, found: Steps) -> Steps:
    """The steps with each row's coefficients projected."""
    moves = found.moves.copy()
    for rows in blocks(model, len(moves)):
        coef = coefficients(solution, found, rows)
        change = (projected(model, coef) - coef).reshape(len(rows), -1, model.design.outputs)
        changed = np.flatnonzero(change.any((0, 2)))
        extra = np.einsum("ji,ijk->ik", dense(model.design.columns[changed][:, rows]), change[:, changed])
        if (centres := model.data.centres) is not None:
            level = change[..., 0] @ (centres.overall - model.design.means)
            extra -= (level + centres.drift(rows, change[..., 0]))[:, None]
        moves[rows] = found.moves[rows] + extra - model.ignores_level * extra.mean(1)[:, None]
    return found._replace(moves=moves)
