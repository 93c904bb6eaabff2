"""Factorizations and solves that loop over a batch on the CPU, and stay batched elsewhere.

jaxlib's batched CPU kernels wait on the thread pool that they run in, so two of them at once can deadlock on a machine
with few cores. A loop is also the faster of the two there.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from alojax._jax.scope import precise


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of trees of arrays, with that rule for `vmap`. It has no reverse derivative."""
    wrapped = jax.custom_batching.custom_vmap(lambda *arrays: function(*arrays))  # Else it would trace defaults too.

    @wrapped.def_vmap
    @precise
    def rule(size: int, batched: list[Any], *arrays: Any) -> tuple[Any, Any]:
        def together() -> Any:
            return jax.vmap(function, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))(*arrays)

        def one(index: Array) -> Any:
            return wrapped(*jax.tree.map(lambda flag, x: x[index] if flag else x, tuple(batched), arrays))

        def looped() -> Any:
            return jax.lax.map(one, jnp.arange(size))

        result = jax.lax.platform_dependent(cpu=looped, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


_forward = unbatched(lambda lower, x: solve_triangular(lower, x, lower=True))
_backward = unbatched(lambda lower, x: solve_triangular(lower, x, lower=True, trans=1))


@unbatched
def _solve(matrix: Array, x: Array) -> Array:
    """With x as further columns of the LU, which spares `jnp.linalg.solve`'s slow loop over the permutation."""
    packed = jax.lax.linalg.lu(jnp.column_stack([matrix, x]))[0]
    return solve_triangular(packed[:, : len(x)], packed[:, len(x) :]).reshape(x.shape)


def solve_lower(lower: Array, x: Array, transposed: bool = False) -> Array:
    """L⁻¹x or L⁻ᵀx."""
    first, second = (_backward, _forward) if transposed else (_forward, _backward)
    return jax.lax.custom_linear_solve(
        lambda v: (lower.T if transposed else lower) @ v, x, lambda _, v: first(lower, v), lambda _, v: second(lower, v)
    )


def solve(matrix: Array, x: Array) -> Array:
    """matrix⁻¹x, by LU."""
    return jax.lax.custom_linear_solve(
        lambda v: matrix @ v, x, lambda _, v: _solve(matrix, v), lambda _, v: _solve(matrix.T, v)
    )


def solve_positive(matrix: Array, x: Array) -> Array:
    """matrix⁻¹x, by Cholesky."""
    lower = cholesky(matrix)
    return solve_lower(lower, solve_lower(lower, x), transposed=True)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix; NaN unless it is positive definite."""
    factor = unbatched(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False))
    return as_factor(factor(jax.lax.stop_gradient(matrix)), matrix)


def gram_factor(matrix: Array) -> Array:
    """A lower factor of matrixᵀ·matrix, by QR, which does not square the condition number. It has no derivative."""
    return unbatched(lambda a: jnp.linalg.qr(a, mode="r").T)(jax.lax.stop_gradient(matrix))


@jax.custom_jvp
def as_factor(lower: Array, matrix: Array) -> Array:
    """`lower`, however it was found, with the derivative that follows from lower·lowerᵀ = matrix."""
    del matrix
    return lower


@as_factor.defjvp
@precise
def _as_factor_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    lower = as_factor(*primals)
    inner = solve_lower(lower, solve_lower(lower, tangents[1]).T)
    half = jnp.tril(jnp.ones_like(lower)) - jnp.eye(len(lower), dtype=lower.dtype) / 2
    return lower, lower @ (half * inner)
