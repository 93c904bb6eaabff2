"""Whether an ALO step stays on its face, and whether it is exact."""

import jax.numpy as jnp
from jax import Array

from alojax._core.basis import split
from alojax._core.operator import Operator
from alojax._core.tolerances import tolerances
from alojax._problem.problem import Point, Problem
from alojax._solve.face import arguments, balance, evaluate, sizes

_KINK_SHARE = 0.05


def diagnose(problem: Problem, lam: Array, point: Point, moved: Point) -> tuple[Array, Array]:
    """Whether the step from `point` to `moved` leaves the face, and whether it ends on the solution of `problem`.

    The step keeps the linear equations. So it is exact if the prox maps, which it linearizes, agree with it.
    """
    scale = balance(problem, point)
    before, after = arguments(problem, point, scale), arguments(problem, moved, scale)
    actual = evaluate(problem, lam, after)
    noise = tolerances(lam.dtype).root * sum(sizes(problem, point))
    leaves, exact = jnp.array(False), jnp.array(True)
    for side, start, end, step, unit, miss, stride in (
        (
            problem.columns,
            before.columns,
            after.columns,
            before.column_step,
            problem.column_step,
            actual.coef - moved.coef,
            moved.coef - point.coef,
        ),
        (
            problem.rows,
            before.rows,
            after.rows,
            before.row_step,
            problem.row_step,
            actual.fitted - moved.fitted,
            moved.fitted - point.fitted,
        ),
    ):
        misses, strides = (split(x / jnp.sqrt(unit), side.sizes) for x in (miss, stride))
        blocks = zip(side.blocks(start, step, lam), split(end, side.sizes), misses, strides, strict=True)
        for (operator, z, t), z_moved, missed, strode in blocks:
            agrees = jnp.max(jnp.abs(missed)) <= noise
            exact &= agrees
            leaves |= ~agrees & _crosses(operator, z, z_moved.reshape(z.shape), t, missed, strode)
    return leaves, exact


def _crosses(operator: Operator, z: Array, moved: Array, t: Array, missed: Array, stride: Array) -> Array | bool:
    """Whether a prox that is not linear along the step owes that to a change of face, and not to its curvature."""
    if operator.piecewise_quadratic or not operator.kinked:
        return operator.piecewise_quadratic
    if not operator.structured:  # A dense Jacobian for each row would cost as much as the refit.
        return jnp.linalg.norm(missed) > _KINK_SHARE * jnp.linalg.norm(stride)
    pinned, now = (operator.spectrum(x, t)[1] == 0 for x in (z, moved))
    return jnp.any(pinned != now) if operator.separable else pinned.sum() != now.sum()
