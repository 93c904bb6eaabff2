"""The system of `factor`, by conjugate gradients, for faces too large to factor."""

import jax
import jax.numpy as jnp
from jax import Array

from alojax._operator.basis import along
from alojax.core._linear.curvature import Curvature
from alojax.core._linear.matrix import Matrix

_MAX_STEPS = 2000


def solve(
    matrix: Matrix, kept: Curvature, eliminated: Curvature, p: Array, q: Array, tol: float
) -> tuple[Array, Array]:
    """x and y, to a relative residual of `tol`; NaN if far from it. Pinned rows get a large finite weight."""
    free, weights = along(kept.free, p), along(eliminated.finite, q)
    diagonal = along(kept.finite + tol**2 * kept.unit, p)
    # Steps are scaled so that the Gram matrix has about this diagonal, which spares computing it.
    typical = jnp.sum(jnp.where(eliminated.free, eliminated.finite / eliminated.unit, 0)) / max(matrix.shape)
    scale = diagonal + along(kept.unit, p) * (typical + tol)

    def product(x: Array) -> Array:
        return jnp.where(free, diagonal * x + matrix.tdot(weights * matrix.dot(jnp.where(free, x, 0))), x)

    def conjugate_gradients(_: object, target: Array) -> Array:
        def size(residual: Array) -> Array:
            return jnp.sum(residual**2 / scale, axis=0)

        goal = tol**2 * size(target)

        def step(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
            x, residual, direction, count = state
            image, before = product(direction), size(residual)
            going = before > goal
            length = jnp.where(going, before / jnp.sum(direction * image, axis=0), 0)
            residual = residual - length * image
            turn = jnp.where(going, size(residual) / before, 0)
            return x + length * direction, residual, residual / scale + turn * direction, count + 1

        start = (jnp.zeros_like(target), target, target / scale, 0)
        x, residual, *_ = jax.lax.while_loop(lambda s: jnp.any(size(s[1]) > goal) & (s[3] < _MAX_STEPS), step, start)
        return jnp.where(size(residual) <= 100 * goal, x, jnp.nan)

    target = jnp.where(free, p + matrix.tdot(weights * q), 0)
    x = jax.lax.custom_linear_solve(product, target, conjugate_gradients, symmetric=True)
    return x, weights * (matrix.dot(x) - q)
