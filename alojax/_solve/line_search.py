"""The line search of a proximal round. It reads only the derivative, so no function needs a value."""

import jax
import jax.numpy as jnp
from jax import Array

from alojax._problem.problem import Point, Problem
from alojax._solve.face import Arguments

_TRIALS = 40
_FLAT = 0.05


def line_search(
    problem: Problem,
    lam: Array,
    at: Arguments,
    point: Point,
    direction: Arguments,
    fall: Array,
    damping: Array,
    needed: Array,
) -> Array:
    """A length in (0, 1] where the dual's slope, −`fall` at zero, is nearly zero; or 1 if it is still negative."""
    column_rate, row_rate = direction.columns / at.column_step, direction.rows / at.row_step

    def slope(length: Array) -> Array:
        coef = problem.columns.prox(at.columns + length * direction.columns, at.column_step, lam)
        fitted = problem.rows.prox(at.rows + length * direction.rows, at.row_step, lam)
        rise = column_rate @ (coef - point.coef) + row_rate @ (fitted - point.fitted + length * damping * row_rate)
        return rise / fall - 1

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, low, low_slope, high, high_slope, count, _ = state
        value = slope(length)
        done = (jnp.abs(value) <= _FLAT) | ((count == 0) & (value < 0))
        low, low_slope = jnp.where(value < 0, length, low), jnp.where(value < 0, value, low_slope)
        high, high_slope = jnp.where(value < 0, high, length), jnp.where(value < 0, high_slope, value)
        # The secant is exact on one linear piece but crawls across a kink, so bisection takes every other turn.
        secant = low + (high - low) * low_slope / (low_slope - high_slope)
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 8)
        trial = jnp.where((count % 2 == 0) & (secant > low), secant, middle)
        return jnp.where(done, length, trial), low, low_slope, high, high_slope, count + 1, done

    one = jnp.ones_like(fall)
    start: tuple[Array, ...] = (one, 0 * one, -one, one, one, jnp.array(0), ~needed | ~(fall > 0))
    return jax.lax.while_loop(lambda state: ~state[-1] & (state[-2] < _TRIALS), narrow, start)[0]
