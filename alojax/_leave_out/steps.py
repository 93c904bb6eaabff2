"""The whole ALO step of a row or a group: how every coefficient, prediction and multiplier moves when it leaves.

A row leaves when its multiplier is zero. Push each row of a group by an unknown force, and solve for the forces that
cancel the group's multipliers. For a smooth loss that is the block formula Δu = H(I − hH)⁻¹g.
"""

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core import lapack
from alojax._core.basis import along
from alojax._leave_out.packs import Packs
from alojax._problem.problem import Point
from alojax._solve.face import Face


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
    problem, dtype = face.problem, point.coef.dtype
    present = pack.rows < problem.n
    coef, multiplier = respond(
        face, jax.nn.one_hot(jnp.where(present, pack.rows, -1), point.fitted.size, dtype=dtype, axis=0)
    )
    rows = jnp.where(present, pack.rows, 0)
    identity = jnp.eye(rows.size, dtype=dtype)
    response = jnp.where(pack.together & present, multiplier[rows], identity)
    # The nudge keeps an exactly saturated group from spreading NaN over the pack.
    inverse = lapack.solve(response + jnp.finfo(dtype).eps ** 2 * identity, identity)
    forces = jnp.where(pack.together & present, -(inverse @ point.multiplier[rows])[:, None], 0)
    moved = problem.design.matrix.dot(coef @ forces), problem.design.matrix.tdot(multiplier @ forces)
    change = Point(coef @ forces, -moved[1], moved[0], multiplier @ forces)
    return jax.tree.map(lambda x, dx: x + dx.T, point, change), 1 / jnp.abs(jnp.diag(inverse))


def predicted(face: Face, moved: Point, pack: Packs) -> Array:
    """Each place's prediction after its step. Under a constraint the coefficients are projected first (§5.3)."""
    problem = face.problem
    rows = jnp.minimum(pack.rows, problem.n - 1)
    predictions = moved.fitted[jnp.arange(rows.size), rows]
    if problem.constraint is None:
        return predictions
    constraint, p = problem.constraint, problem.means.size
    coef = moved.coef[:, :p]
    projected = jax.lax.map(lambda beta: constraint.project(beta.reshape(problem.columns.shapes[0])).ravel(), coef)
    features = problem.design.matrix.rows(rows)[:p].T + problem.means
    return predictions + jnp.sum(features * (projected - coef), axis=1)
