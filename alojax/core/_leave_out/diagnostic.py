"""Whether an ALO step stays on its face, and whether it is exact."""

import itertools

import jax.numpy as jnp
from jax import Array

from alojax._jax.tolerances import tolerances
from alojax._operator.basis import split
from alojax._operator.protocol import Operator
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import arguments, balance, evaluate, sizes

_KINK_SHARE = 0.05


def diagnose(problem: Prepared, lam: Array, point: Point, moved: Point) -> tuple[Array, Array]:
    """Whether the step from `point` to `moved` leaves the face, and whether it ends on the solution of `problem`.

    The step keeps the linear equations. So it is exact if the prox maps, which it linearizes, agree with it.
    """
    scale = balance(problem, point)
    before, after = arguments(problem, point, scale), arguments(problem, moved, scale)
    reached = evaluate(problem, lam, after)
    noise = tolerances(lam.dtype).root * sum(sizes(problem, point))
    # Columns, then rows, as one vector.
    lengths = problem.columns.sizes + problem.rows.sizes
    unit = jnp.sqrt(jnp.concatenate([problem.column_step, problem.row_step]))
    start, linear, actual = (jnp.concatenate([x.coef, x.fitted]) / unit for x in (point, moved, reached))
    parts = (jnp.concatenate([after.columns, after.rows]), actual - linear, linear - start)
    blocks = itertools.chain(
        problem.columns.blocks(before.columns, before.column_step, lam),
        problem.rows.blocks(before.rows, before.row_step, lam),
    )
    leaves, exact = jnp.array(False), jnp.array(True)
    for (operator, z, t), end, missed, stride in zip(blocks, *(split(x, lengths) for x in parts), strict=True):
        agrees = jnp.max(jnp.abs(missed)) <= noise
        exact &= agrees
        leaves |= ~agrees & _crosses(operator, z, end.reshape(z.shape), t, missed, stride)
    return leaves, exact


def _crosses(operator: Operator, z: Array, moved: Array, t: Array, missed: Array, stride: Array) -> Array | bool:
    """Whether a prox that is not linear along the step owes that to a change of face, and not to its curvature."""
    if operator.piecewise_quadratic or not operator.kinked:
        return operator.piecewise_quadratic
    if not operator.structured:  # A dense Jacobian for each row would cost as much as the refit.
        return jnp.linalg.norm(missed) > _KINK_SHARE * jnp.linalg.norm(stride)
    pinned, now = (operator.spectrum(x, t)[1] == 0 for x in (z, moved))
    return jnp.any(pinned != now) if operator.separable else pinned.sum() != now.sum()
