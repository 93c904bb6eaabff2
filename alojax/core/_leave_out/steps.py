"""The whole ALO step of a row or a group: how every coefficient, prediction and multiplier moves when it leaves.

A row leaves when its multiplier is zero. Push each row of a group by an unknown force, and solve for the forces that
cancel the group's multipliers. For a smooth loss that is the block formula Δu = H(I − hH)⁻¹g.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from alojax._operator.basis import Identity, along
from alojax.core._leave_out import formula
from alojax.core._leave_out.packs import Packs
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Face


def respond(face: Face, forces: Array) -> tuple[Array, Array]:
    """The changes of coefficients and multipliers under the columns of `forces`, which act on the rows.

    A force adds to a row's slope. A row on or near a kink would only absorb that, so there it moves the kink.
    """
    shifted = along(jnp.logical_and(face.problem.loss.kinked, face.rows.bottom < 0.5), forces)
    pushes, shifts = jnp.where(shifted, 0, forces), jnp.where(shifted, forces / along(face.rows.unit, forces), 0)
    coef, multiplier = face.solve(-face.problem.design.matrix.tdot(pushes), -shifts)
    return coef, multiplier + pushes


def leave_out_steps(face: Face, point: Point, pack: Packs) -> tuple[Point, Array]:
    """For each place of one pack, the point after its group's step, and the slack: 1 − leverage for a single row."""
    matrix, rows = face.problem.design.matrix, pack.safe_rows(face.problem.n)
    coef, multiplier = respond(face, jax.nn.one_hot(rows, point.fitted.size, dtype=point.coef.dtype, axis=0))
    forces, slack = _cancelling(multiplier[rows] - _intercepts(face, rows), point.multiplier[rows], pack)
    coef, multiplier = coef @ forces, multiplier @ forces
    change = Point(coef, -matrix.tdot(multiplier), matrix.dot(coef), multiplier)
    return jax.tree.map(lambda x, dx: x + dx.T, point, change), slack


def smooth_steps(
    face: Face, point: Point, read: Callable[[Array, Array, Array], Array], packs: Packs
) -> tuple[Array, Array]:
    """`read(coef, rows, features)` after each place's step, and the slacks, for several packs.

    Under a smooth loss they need nothing of the other rows.
    """
    problem, rows = face.problem, packs.safe_rows(face.problem.n)
    features, multipliers = problem.design.matrix.rows(rows.ravel()), point.multiplier
    rotated = features
    if problem.loss.loss.coupled:  # A row's K × K curvature is diagonal in the basis of the face.
        rotated = problem.design.on_face(face.row_basis, Identity(), jnp.ones(point.coef.size, bool)).rows(rows.ravel())
        multipliers = face.row_basis.into(multipliers)
    moves = face.solve_unforced(rotated)

    def one(item: tuple[Packs, Array, Array, Array, Array]) -> tuple[Array, Array]:
        pack, rows, features, rotated, moves = item
        response = jnp.eye(rows.size, dtype=moves.dtype) - face.rows.finite[rows, None] * (rotated @ moves.T)
        forces, slack = _cancelling(response - _intercepts(face, rows), multipliers[rows], pack)
        return read(point.coef - forces.T @ moves, rows, features), slack

    return jax.lax.map(one, (packs, rows, *(x.T.reshape(*rows.shape, -1) for x in (features, rotated, moves))))


def predicted(problem: Prepared, point: Point, coef: Array, rows: Array, features: Array) -> Array:
    """The prediction for each of `rows` from its own coefficients, which a constraint projects first (§5.3)."""
    change = projected(problem, coef) - point.coef
    drift = 0 if problem.centres is None else problem.centres.drift(rows, change)
    return point.fitted[rows] + jnp.sum(features * change, axis=1) - drift


def projected(problem: Prepared, coef: Array) -> Array:
    """Stacked vectors of the solver, on the problem's constraint."""
    return formula.projected(coef, problem.constraint, problem.columns.shapes[0], problem.means)


def _intercepts(face: Face, rows: Array) -> Array | int:
    """The block of hH on these rows that a joint loss's strata add, whose intercepts are no columns of the design."""
    if face.problem.joint is None:
        return 0
    strata, count = face.problem.joint.strata
    shares = formula.intercept_leverage(face.rows.finite[: strata.size], strata, count)
    return shares[rows, None] * (strata[rows, None] == strata[rows])


def _cancelling(response: Array, multipliers: Array, pack: Packs) -> tuple[Array, Array]:
    """A column of forces for each place, which cancel the multipliers of its group; and each place's slack."""
    identity, together = jnp.eye(len(response), dtype=response.dtype), pack.together & (pack.groups >= 0)
    forces, slack = formula.block_forces(jnp.where(together, response, identity), multipliers)
    return jnp.where(together, -forces[:, None], 0), slack
