"""The leverage kernel of the general route: each row's step size a, from a factorization on either side of the face.

Since a does not depend on a row's own curvature, a row on a kink can take a moderate one.
"""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._leave_out.formula import dual_step_size, step_size
from alojax._linear.factor import Factor
from alojax._linear.matrix import Matrix
from alojax._solve.face import Face, Factored

_LIGHT = 1e-2  # Below this leverage 1/T − 1/h cancels badly.


def step_sizes(face: Face) -> tuple[Array, Array, Array]:
    """a, an estimate of the relative error of the solves behind it, and whether the face could be factored."""
    n, dtype = face.problem.n, face.rows.top.dtype

    def factored(part: Factored) -> tuple[Array, Array, Array]:
        sizes = _dual(face, part.factor, part.matrix) if part.dual else _primal(part.factor)
        return sizes[:n], stop_gradient(part.factor.error()), jnp.array(True)

    def too_large(_: Matrix) -> tuple[Array, Array, Array]:
        return jnp.zeros(n, dtype), jnp.zeros((), dtype), jnp.array(False)

    return face.factored(factored, too_large)


def _primal(factor: Factor) -> Array:
    matrix, inverse = factor.matrix, factor.triangle.inverse()
    hat = matrix.squares(inverse)
    if (hard := factor.constraints) is not None:
        schur = hard.schur.inverse()
        hat = hat - matrix.squares((schur @ hard.whitened.T) @ inverse)
        own = 1 / jnp.sum(schur**2, axis=0) - hard.compliance
        hat = hat.at[hard.rows].set(jnp.where(hard.mask, own, hat[hard.rows]))
    return step_size(hat, factor.weights)


def _dual(face: Face, factor: Factor, matrix: Matrix) -> Array:
    inverse, hard = factor.triangle.inverse(), factor.constraints
    assert hard is not None
    schur = hard.schur.inverse()
    flat = schur @ (hard.whitened.T @ inverse)
    diagonal = jnp.sum(inverse**2, axis=0) - jnp.sum(flat**2, axis=0)
    unit = face.rows.unit[factor.index]
    curved = dual_step_size(diagonal / unit, factor.diagonal * unit) / unit
    index = jnp.where(factor.mask, factor.index, matrix.shape[0])
    if face.problem.loss.loss.quadratic:
        return jnp.zeros(matrix.shape[0], curved.dtype).at[index].set(curved, mode="drop")

    # Rows with little or no curvature of their own: Hᵢ is the variance of a Gaussian process's prediction at them.
    def covariance(x: Array) -> Array:
        spread = factor.weights[:, None] * factor.matrix.dot(x[: len(inverse)])
        if len(x) > len(inverse):
            spread = spread.at[hard.rows].add(jnp.where(hard.mask[:, None], -x[len(inverse) :], 0))
        return spread

    hat = matrix.row_norms(factor.weights) - matrix.squares(inverse, covariance)
    hat = hat + matrix.squares(jnp.concatenate([flat, schur], axis=1), covariance)
    light = step_size(hat, face.rows.finite)
    heavy = diagonal * factor.diagonal < 1 - _LIGHT
    return light.at[index].set(jnp.where(heavy, curved, light[factor.index]), mode="drop")
