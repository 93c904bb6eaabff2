"""The point of the prox maps on a line of their arguments: the solver's only call of those maps.

The search reads only the derivative of a proximal round's dual, so no function needs a value.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.control import Values
from alojax._jax.kernels import packed_while, sums
from alojax._problem.problem import Problem

_TRIALS = 40
_FLAT = 0.05


class Line(NamedTuple):
    """Each vector holds the columns and then the rows."""

    origin: Array
    direction: Values
    near: Array  # The image of the origin, or a guess of it
    fall: Values  # Minus the dual's slope at the origin. Without one the line is only that point.


class Found(NamedTuple):
    arguments: Array
    image: Array
    diagonal: Array  # As `Side.image` gives it


class _Bracket(NamedTuple):
    length: Array
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    trials: Array  # Those that are left


def line_search(problem: Problem, lam: Array, line: Line, steps: Array, damping: Array) -> Found:
    """At a length in (0, 1] where the dual's slope is nearly zero; or at 1 if it is still negative."""
    p, rate = problem.column_step.size, line.direction / steps

    def narrow(state: tuple[Found, _Bracket]) -> tuple[Found, _Bracket]:
        length, low, low_slope, high, high_slope, trials = state[1]
        z = line.origin + length * line.direction
        columns = problem.columns.image(z[:p], steps[:p], lam, line.near[:p])
        rows = problem.rows.image(z[p:], steps[p:], lam, line.near[p:])
        found = Found(z, *map(jnp.concatenate, zip(columns, rows, strict=True)))
        slope = sums(rate * (found.image - line.near + length * damping * rate))[0] / line.fall - 1
        done = ~(line.fall > 0) | (jnp.abs(slope) <= _FLAT) | ((trials == _TRIALS) & (slope < 0))
        low, low_slope = jnp.where(slope < 0, length, low), jnp.where(slope < 0, slope, low_slope)
        high, high_slope = jnp.where(slope < 0, high, length), jnp.where(slope < 0, high_slope, slope)
        # The secant is exact on one linear piece but crawls across a kink, so bisection takes every other turn.
        secant = low + (high - low) * low_slope / (low_slope - high_slope)
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 8)
        trial = jnp.where((trials % 2 == 0) & (secant > low), secant, middle)
        return found, _Bracket(trial, low, low_slope, high, high_slope, jnp.where(done, 0, trials - 1))

    bracket = _Bracket._make([*np.array([1, 0, -1, 1, 1], lam.dtype), np.int32(_TRIALS)])
    return packed_while(lambda state: state[1].trials > 0, narrow, (Found(*[line.origin] * 3), bracket))[0]
