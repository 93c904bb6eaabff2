"""Conjugate gradients, and by them the system of `factor`, for faces too large to factor."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.kernels import packed_while
from alojax._operator.basis import along
from alojax.core._linear.curvature import Curvature
from alojax.core._linear.matrix import Linear, Matrix

_MAX_STEPS = 2000


def conjugate_gradients(
    product: Callable[[Array, Array], Array], metric: Linear, target: Array, tol: float, limit: int
) -> tuple[Array, Array]:
    """Mx and the residual, where Ax = target in each column, and A is symmetric in the inner product of M.

    `metric(x)` is Mx, and `product(x, Mx)` is Ax.
    """

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        found, residual, direction, pulled, last, first, count = state
        size = jnp.vecdot(residual, remaining := metric(residual), axis=0)
        turn = jnp.where((count > 0) & (last > 0), size / last, 0)
        direction, pulled = residual + turn * direction, remaining + turn * pulled
        bend = jnp.vecdot(pulled, image := product(direction, pulled), axis=0)
        going = (bend > 0) & (last > tol**2 * first)
        length, first = jnp.where(going, size / bend, 0), jnp.where(count > 0, first, abs(size))
        size = jnp.where(going, size, 0)
        return found + length * pulled, residual - length * image, direction, pulled, size, first, count + 1

    zeros, ones = jnp.zeros_like(target), jnp.ones(target.shape[1:], target.dtype)
    state: tuple[Any, ...] = (zeros, target, zeros, zeros, ones, 0 * ones, 0)
    return packed_while(lambda state: jnp.any(state[4] > tol**2 * state[5]) & (state[6] < limit), step, state)[:2]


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

    def inverse(_: object, target: Array) -> Array:
        x, residual = conjugate_gradients(lambda _, x: product(x), lambda x: x / scale, target, tol, _MAX_STEPS)
        missed, size = (jnp.sum(v**2 / scale, axis=0) for v in (residual, target))
        return jnp.where(missed <= 100 * tol**2 * size, x, jnp.nan)

    target = jnp.where(free, p + matrix.tdot(weights * q), 0)
    x = jax.lax.custom_linear_solve(product, target, inverse, symmetric=True)
    return x, weights * (matrix.dot(x) - q)
