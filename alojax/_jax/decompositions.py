"""`eigh` and `svd` whose derivatives stay finite at repeated values.

Vectors that share a value are not rotated into each other. That is exact for every use that does not depend on the
choice of basis within such a cluster.
"""

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax import lapack
from alojax._jax.scope import precise
from alojax._jax.tolerances import tolerances


def divide_apart(numerator: Array | float, gap: Array, values: Array, tied: Array | float = 0.0) -> Array:
    """`numerator / gap`, or `tied` where the gap is lost in the rounding of `values`."""
    apart = jnp.abs(gap) > tolerances(gap.dtype).root * jnp.max(jnp.abs(values))
    return jnp.where(apart, numerator / jnp.where(apart, gap, 1), tied)


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of the symmetric part of `matrix`."""
    values, vectors = lapack.unbatched(jnp.linalg.eigh)(matrix)
    return values, vectors


@eigh.defjvp
@precise
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(*primals)
    inner = vectors.T @ ((tangents[0] + tangents[0].T) / 2) @ vectors
    turn = divide_apart(1.0, values - values[:, None], values) * inner
    return (values, vectors), (jnp.diag(inner), vectors @ turn)


@jax.custom_jvp
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Square U, the singular values and square V."""
    left, values, right = lapack.unbatched(jnp.linalg.svd)(matrix)
    return left, values, right.T


@svd.defjvp
@precise
def _svd_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    left, values, right = svd(*primals)
    rows, columns = primals[0].shape
    size = max(rows, columns)
    # Zero rows or columns make the matrix square, and then one formula covers the null space too.
    inner = jnp.pad(left.T @ tangents[0] @ right, ((0, size - rows), (0, size - columns)))
    padded = jnp.pad(values, (0, size - values.size))
    together = divide_apart(0.5, padded - padded[:, None], values) * (inner + inner.T)
    opposed = divide_apart(0.5, padded + padded[:, None], values) * (inner - inner.T)
    turn_left, turn_right = (together + opposed)[:rows, :rows], (together - opposed)[:columns, :columns]
    return (left, values, right), (left @ turn_left, jnp.diag(inner)[: values.size], right @ turn_right)
