"""The paper's proximal route (§5): linearize the fixed point β = prox(β − τ∇), and solve by LU.

With J the Jacobian of the prox and G = Xᵀ diag(h) X, the step is (τJG + I − J)⁻¹ τJ p. It never splits the face from
the rest. Rows that may be pinned keep their multipliers as unknowns, with the Jacobians of their own prox.
"""

import jax.numpy as jnp
from jax import Array

from alojax._jax import lapack
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along
from alojax.core._linear.curvature import Curvature
from alojax.core._linear.matrix import Matrix


def solve(matrix: Matrix, columns: Curvature, rows: Curvature, smooth: int, p: Array, q: Array) -> tuple[Array, Array]:
    """The changes of coefficients and multipliers. The first `smooth` rows are never pinned."""
    count, jitter = matrix.shape[0], tolerances(p.dtype).jitter
    weights = jnp.where(jnp.arange(count) < smooth, rows.finite, 0)
    gram = matrix.gram(weights)
    jacobian = columns.bottom / columns.unit
    system = jacobian[:, None] * gram + jnp.diag(columns.top + jitter * (jacobian * jnp.diag(gram) + jitter))
    target = along(jacobian, p) * (p + matrix.tdot(along(weights, q) * q))
    if smooth < count:
        rest = matrix.rows(jnp.arange(smooth, count))
        firm = (rows.top * rows.unit)[smooth:]
        system = jnp.block(
            [[system, jacobian[:, None] * rest], [firm[:, None] * rest.T, -jnp.diag(rows.bottom[smooth:] + jitter)]]
        )
        target = jnp.concatenate([target, along(firm, q[:1]) * q[smooth:]])
    solution = lapack.solve(system, target)
    x = solution[: len(p)]
    return x, (along(weights, q) * (matrix.dot(x) - q)).at[smooth:].set(solution[len(p) :])
