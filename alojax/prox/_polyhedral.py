"""Maps with no closed form, which share one dual problem:

    minimize ½‖z − Aᵀv‖² + bᵀv  over  lower ≤ v ≤ upper,    and then  x = z − Aᵀv.

The path solver does not call these to fit: it treats A as further rows of the problem.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from alojax._jax import lapack
from alojax._jax.scope import precise
from alojax._jax.tolerances import tolerances
from alojax.prox._separable import floats


def differences(size: int, order: int) -> np.ndarray:
    """The matrix of differences of the given order."""
    return np.diff(np.eye(size), order, axis=0)


def generalized_lasso(z: ArrayLike, t: ArrayLike, D: ArrayLike) -> Array:
    """The prox of ‖Dx‖₁, for any matrix D. NaN if its iteration fails.

    Examples:
        >>> generalized_lasso([3.0, -4.0], 1.0, [[1.0, 0.0]]).round(4).tolist()
        [2.0, -4.0]
    """
    z = floats(z)
    matrix = jnp.asarray(D, z.dtype)
    zero = jnp.zeros(len(matrix), z.dtype)
    return _from_dual(z, matrix, zero, zero - t, zero + t)


def fused_lasso(z: ArrayLike, t: ArrayLike) -> Array:
    """The prox of Σ |xⱼ₊₁ − xⱼ|.

    Examples:
        >>> fused_lasso([3.0, -4.0], 1.0).round(4).tolist()
        [2.0, -3.0]
    """
    return trend_filter(z, t, 0)


def trend_filter(z: ArrayLike, t: ArrayLike, order: int) -> Array:
    """The prox of the ℓ1 norm of the differences of order `order + 1`.

    Examples:
        >>> trend_filter([1.0, 4.0, 1.0], 5.0, 1).round(4).tolist()
        [2.0, 2.0, 2.0]
    """
    return generalized_lasso(z, t, differences(floats(z).size, order + 1))


def polyhedron(z: ArrayLike, A: ArrayLike, b: ArrayLike) -> Array:
    """The projection on Ax ≤ b. NaN if the set is empty.

    Examples:
        >>> polyhedron([3.0, -4.0], [[1.0, 0.0]], [1.0]).round(4).tolist()
        [1.0, -4.0]
    """
    z = floats(z)
    bound = jnp.asarray(b, z.dtype)
    return _from_dual(z, jnp.asarray(A, z.dtype), bound, jnp.zeros_like(bound), jnp.full_like(bound, jnp.inf))


@precise
def _from_dual(z: Array, A: Array, b: Array, lower: Array, upper: Array) -> Array:
    tolerance = tolerances(z.dtype)
    squares = stop_gradient(jnp.sum(A * A, axis=1))
    norms = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    A, b, lower, upper = A / norms[:, None], b / norms, lower * norms, upper * norms
    gram, target = A @ A.T, A @ z.ravel() - b
    v, solved = _box_quadratic(*stop_gradient((gram, target, lower, upper)))
    # On its face the solution is affine in the data, so steps of Newton's method there carry its derivatives.
    free = (v > lower) & (v < upper)
    v = jnp.where(free, v, jnp.where(v <= lower, lower, upper))
    for _ in range(2):
        v = v + _solve_on(free, gram, target - gram @ v, tolerance.optimality)
    return jnp.where(solved, z - (v @ A).reshape(z.shape), jnp.nan)


def _solve_on(free: Array, gram: Array, residual: Array, damping: float) -> Array:
    matrix = jnp.where(free & free[:, None], gram, 0) + jnp.diag(jnp.where(free, damping, 1).astype(gram.dtype))
    return lapack.solve_positive(matrix, jnp.where(free, residual, 0))


def _box_quadratic(gram: Array, target: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Minimize ½vᵀGv − targetᵀv in a box, by projected Newton steps. Returns v and whether it is optimal."""
    tolerance = tolerances(gram.dtype)
    lengths = 0.25 ** jnp.arange(jnp.finfo(gram.dtype).nmant // 2, dtype=gram.dtype)

    def open_gradient(v: Array) -> Array:
        gradient = gram @ v - target
        return jnp.where(((v <= lower) & (gradient >= 0)) | ((v >= upper) & (gradient <= 0)), 0, gradient)

    def error(v: Array) -> Array:
        return jnp.max(jnp.abs(open_gradient(v)), initial=0)

    scale = jnp.max(jnp.abs(target), initial=0)

    def step(state: tuple[Array, int]) -> tuple[Array, int]:
        v, count = state
        gradient = gram @ v - target
        # Bounds are released only once the face is nearly solved, which prevents zigzagging between faces.
        inside, pull = (v > lower) & (v < upper), open_gradient(v)
        settled = jnp.max(jnp.abs(jnp.where(inside, pull, 0)), initial=0) <= 0.01 * error(v)
        direction = -_solve_on(inside | (settled & (pull != 0)), gram, gradient, tolerance.optimality)
        room = jnp.where(direction > 0, upper - v, lower - v) / jnp.where(direction != 0, direction, jnp.nan)
        wall = jnp.min(jnp.where(room > 0, room, 1), initial=1) * (1 + tolerance.rounding)
        trials = jnp.clip(v + jnp.append(lengths, wall)[:, None] * direction, lower, upper)
        change = jnp.sum((trials - v) * (gradient + (trials - v) @ gram / 2), axis=1)
        return trials[jnp.argmin(change)], count + 1

    def unfinished(state: tuple[Array, int]) -> Array:
        v, count = state
        floor = tolerance.rounding * (scale + jnp.max(jnp.abs(v), initial=0))
        return (error(v) > floor) & (count < 50 + 10 * target.size)

    v = jax.lax.while_loop(unfinished, step, (jnp.zeros_like(target), 0))[0]
    return v, error(v) <= tolerance.root * scale
