"""The leverage kernel of the general route: each row's step size a, from a factorization on either side of the face.

Since a does not depend on a row's own curvature, a row on a kink can take a moderate one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax.core._leave_out.formula import dual_step_size, step_size
from alojax.core._linear.factor import Factor
from alojax.core._linear.matrix import Matrix, spread, taken
from alojax.core._linear.plan import on_least_part, parts
from alojax.core._solve.face import Face, Factored

_LIGHT = 1e-2  # Below this leverage 1/T − 1/h cancels badly.


class Sizes(NamedTuple):
    sizes: Array  # a
    error: Array  # An estimate of the relative error of the solves behind it
    factored: Array  # Whether the face could be factored
    dual: Array  # Whether on that side, where a keeps its digits however near to 1 the leverage is


def step_sizes(face: Face) -> Sizes:
    """From the factorization of the face."""
    n, dtype = face.problem.n, face.rows.top.dtype

    def factored(part: Factored) -> Sizes:
        sizes = _dual(face, part.factor, part.matrix) if part.dual else _primal(part.factor)
        return Sizes(sizes[:n], stop_gradient(part.factor.error()), jnp.array(True), jnp.array(part.dual))

    def too_large(_: Matrix) -> Sizes:
        return Sizes(jnp.zeros(n, dtype), jnp.zeros((), dtype), jnp.array(False), jnp.array(False))

    return face.factored(factored, too_large)


def conditioning(face: Face) -> tuple[Array, Array]:
    """`Sizes.error` and `Sizes.factored` alone."""
    zero = jnp.zeros((), face.rows.top.dtype)
    return face.factored(lambda part: (stop_gradient(part.factor.error()), np.True_), lambda _: (zero, np.False_))


def _primal(factor: Factor) -> Array:
    (rows, size), hard = factor.matrix.shape, factor.constraints
    schur = None if hard is None else hard.schur.inverse()

    def hat_values(part: int) -> Array:
        matrix, inverse = factor.matrix.columns(None, jnp.ones(part, bool)), factor.triangle.inverse(part)
        if hard is None or schur is None:
            return matrix.squares(inverse)
        return matrix.squares(inverse) - matrix.squares((schur @ hard.whitened[:part].T) @ inverse)

    hat = on_least_part(parts(size, rows + size // 3), factor.mask.sum(), hat_values)
    if hard is not None:
        assert schur is not None
        own = 1 / jnp.sum(schur**2, axis=0) - hard.compliance
        hat = hat.at[hard.rows].set(jnp.where(hard.mask, own, hat[hard.rows]))
    return step_size(hat, factor.weights)


def _dual(face: Face, factor: Factor, matrix: Matrix) -> Array:
    inverse, hard = factor.triangle.inverse(), factor.constraints
    assert hard is not None
    schur = hard.schur.inverse()
    flat = schur @ (hard.whitened.T @ inverse)
    diagonal = jnp.sum(inverse**2, axis=0) - jnp.sum(flat**2, axis=0)
    unit, rows = taken(face.rows.unit, factor.index, factor.mask.size), matrix.shape[0]
    curved = dual_step_size(diagonal / unit, factor.diagonal * unit) / unit
    curved = spread(jnp.where(factor.mask, curved, 0), factor.index, rows)
    if face.problem.loss.loss.quadratic:
        return curved

    # Rows with little or no curvature of their own: Hᵢ is the variance of a Gaussian process's prediction at them.
    def covariance(x: Array) -> Array:
        moves = factor.weights[:, None] * factor.matrix.dot(x[: len(inverse)])
        if len(x) > len(inverse):
            moves = moves.at[hard.rows].add(jnp.where(hard.mask[:, None], -x[len(inverse) :], 0))
        return moves

    hat = matrix.row_norms(factor.weights) - matrix.squares(inverse, covariance)
    hat = hat + matrix.squares(jnp.concatenate([flat, schur], axis=1), covariance)
    heavy = spread(factor.mask & (diagonal * factor.diagonal < 1 - _LIGHT), factor.index, rows)
    return jnp.where(heavy, curved, step_size(hat, face.rows.finite))
