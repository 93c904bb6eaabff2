"""An interior-point method for a sum of kinks and group norms, whose curvature changes too much for pivots.

A kink's residual is `above` − `below`, and its multiplier lies at the share `rise` of its range, with `rest` to go. A
group is a point (`height`, β) of the second-order cone, and (1, `pull`) is its multiplier over its bound. Newton steps
keep the three products above·rest, below·rise and (height, β)∘(1, pull) equal while they take them to zero. The steps
have Mehrotra's predictor and corrector, and on the cones the scaling of Nesterov and Todd.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._fast.kinks.program import Program
from alojax._jax import lapack
from alojax._jax.control import Values, namespace
from alojax._jax.tolerances import tolerances

_MOST_STEPS = 100  # A few dozen suffice, unless the program has no solution.
_MARGIN = 0.99  # Of the way to the boundary


class InteriorPoint(NamedTuple):
    coef: Array
    height: Array  # Of each coefficient's group
    pull: Array
    above: Array
    below: Array
    rise: Array
    rest: Array


def iterate_at(program: Program, coef: Values) -> InteriorPoint:
    """A start at any coefficients, well inside all bounds."""
    xp, used = namespace(program, coef), program.upper > program.lower
    coef = xp.nan_to_num(coef)
    residuals = used * (program.rows @ coef - program.targets)
    spread, half = xp.abs(residuals).mean() + program.sizes[-1] / 10, xp.full_like(residuals, 0.5)
    height = xp.sqrt(program.in_groups(coef**2 * (program.bounds > 0))) + spread * _lightness(program)
    above, below = (xp.maximum(side, 0) + spread for side in (residuals, -residuals))
    return InteriorPoint(coef, height, 0 * coef, above, below, half, half)


def approach(program: Program, start: InteriorPoint, limit: Array) -> tuple[Array, Array]:
    """The coefficients and the multipliers once the products are negligible, or after `limit` steps."""
    tolerance = tolerances(start.coef.dtype)
    last_level = tolerance.optimality * program.sizes[-1]

    def step(state: tuple[InteriorPoint, Array, Array]) -> tuple[InteriorPoint, Array, Array]:
        now, level = _step(program, state[0], last_level)
        # A small product alone leaves the direction of a group with only half its digits.
        askew = abs(now.height * now.pull + now.coef * (program.bounds > 0)) > tolerance.root * now.height + last_level
        loose = now.height + program.in_groups(now.coef * now.pull) > 2 * last_level + tolerance.rounding * now.height
        return now, (level > 2 * last_level) | (askew | loose).any(), state[2] + 1

    state = start, jnp.array(True), jnp.int32(0)
    end = jax.lax.while_loop(lambda state: state[1] & (state[2] < jnp.minimum(limit, _MOST_STEPS)), step, state)[0]
    return end.coef, program.lower + (program.upper - program.lower) * end.rise


def _lightness(program: Program) -> Values:
    """How many times less a group weighs than a kink. With the same product, a light one would block the steps."""
    xp, weight = namespace(program), program.force / (program.targets.size - program.d)
    return xp.maximum(weight / xp.where(program.bounds > 0, program.bounds, weight), 1)


def _step(program: Program, now: InteriorPoint, last_level: Array) -> tuple[InteriorPoint, Array]:
    """The next iterate, and the mean product of this one."""
    ranges, bounds, normed = program.upper - program.lower, program.bounds, program.bounds > 0
    together = (program.groups[:, None] == program.groups).astype(ranges.dtype)
    coef, tolerance = now.coef * normed, tolerances(ranges.dtype)

    squares, pulls, inner = jnp.stack([coef**2, now.pull**2, coef * now.pull]) @ together
    primal, dual = now.height**2 - squares, 1 - pulls
    scale = jnp.sqrt(primal / dual)
    axis = (coef - scale * now.pull) / jnp.sqrt(2 * (primal + scale * (now.height + inner)))
    stiffness = (jnp.eye(program.d) - together * jnp.outer(axis / (axis**2 @ together + 0.5), axis)) / scale[:, None]

    # A kink that is all but pinned would drown the curvature of the groups in rounding. So it yields a little, and
    # the next step makes up for that.
    compliance = now.above / now.rest + now.below / now.rise + tolerance.root * program.sizes[-1]
    yielded = (program.rows @ now.coef - program.targets) * (ranges > 0) - now.above + now.below
    matrix = (program.rows.T * (ranges / compliance)) @ program.rows + bounds[:, None] * stiffness
    # This lets dependent columns factor.
    diagonal = tolerance.rounding * (jnp.diag(matrix) + program.force / program.sizes[-1])
    factor = lapack.cholesky(matrix + jnp.diag(diagonal + (0 if program.ridge is None else program.ridge)))
    gradient = program.gradient(now.coef, program.lower + ranges * now.rise) - bounds * now.pull
    level = ranges @ (now.above * now.rest + now.below * now.rise) / (2 * ranges.sum())

    def newton(index: Array, state: tuple[InteriorPoint, Array]) -> tuple[InteriorPoint, Array]:
        """The predictor aims at zero. The less of it can be taken, the higher the corrector aims."""
        before, reach = state
        aim = index * jnp.maximum(level * jnp.maximum(1 - reach, 1 - _MARGIN) ** 2, last_level)
        second = jnp.where(level > 2 * last_level, reach, 0)
        upward = (aim - second * before.above * before.rest) / now.rest - now.above
        downward = (aim - second * before.below * before.rise) / now.rise - now.below
        aim *= jnp.minimum(_lightness(program), jnp.sqrt(aim / last_level))
        inward = -aim * now.pull / dual - coef
        shift = upward - downward - yielded
        force = (ranges * shift / compliance) @ program.rows + bounds * (stiffness @ inward) - gradient
        move = lapack.solve_lower(factor, lapack.solve_lower(factor, force), transposed=True)
        rise = ((program.rows @ move) * (ranges > 0) - shift) / compliance
        pull = stiffness @ (inward - move * normed)
        height = aim - now.height - inner - (now.pull * move + coef * pull) @ together
        change = InteriorPoint(
            move,
            height,
            pull,
            upward + now.above * rise / now.rest,
            downward - now.below * rise / now.rise,
            rise,
            -rise,
        )
        sums = jnp.stack([coef * move, now.pull * pull, move**2 * normed, pull**2]) @ together
        # A cone is left at a root of a quadratic. These are the inverses of the steps to each boundary.
        slope, bend = (
            jnp.stack([now.height * height, 0 * height]) - sums[:2],
            jnp.stack([height**2, 0 * height]) - sums[2:],
        )
        inside = jnp.stack([primal, dual])
        cones = (jnp.sqrt(jnp.maximum(slope**2 - bend * inside, 0)) - slope) / inside
        kinks = jnp.stack([-dx / x for dx, x in zip(change[3:], now[3:], strict=True)])
        return change, _MARGIN / jnp.maximum(jnp.maximum(cones.max(), kinks.max()), _MARGIN)

    change, reach = jax.lax.fori_loop(0, 2, newton, (now, jnp.zeros_like(level)))
    return jax.tree.map(lambda x, dx: x + reach * dx, now, change), level
