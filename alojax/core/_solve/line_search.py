"""The point of the prox maps on a line of their arguments, and the search for its place there.

The search reads only the derivative of a proximal round's dual, so no function needs a value. Its trials are turns of
the solver's own loop, which thus holds the only call of those maps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from alojax._jax.control import Values, choose
from alojax.core._prepared import Prepared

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
    rise: Array  # The terms of the dual's slope here, less that at the origin


class Bracket(NamedTuple):
    """The length to try, between two at which the dual's slope has risen too little and too much."""

    length: Values = 1.0
    low: Values = 0.0
    low_rise: Values = 0.0
    high: Values = 1.0
    high_rise: Values = 0.0
    trials: Values = 0


def point_on(problem: Prepared, lam: Array, line: Line, length: Array, steps: Array, damping: Array) -> Found:
    p, rate, z = problem.column_step.size, line.direction / steps, line.origin + length * line.direction
    columns = problem.columns.image(z[:p], steps[:p], lam, line.near[:p])
    rows = problem.rows.image(z[p:], steps[p:], lam, line.near[p:])
    image, diagonal = map(jnp.concatenate, zip(columns, rows, strict=True))
    return Found(z, image, diagonal, rate * (image - line.near + length * damping * rate))


def narrowed(bracket: Bracket, rise: Array, fall: Array) -> tuple[Bracket, Array]:
    """The next trial, and whether this one will do: the dual's slope is nearly zero, or still negative at 1."""
    length, low, low_rise, high, high_rise, trials = bracket
    short = rise < fall
    done = ~(fall > 0) | (abs(rise - fall) <= _FLAT * fall) | ((trials == 0) & short) | (trials == _TRIALS - 1)
    low, low_rise, high, high_rise = choose(short, (length, rise, high, high_rise), (low, low_rise, length, rise))
    # The secant is exact on one linear piece but crawls across a kink, so bisection takes every other turn.
    secant = low + (high - low) * (fall - low_rise) / (high_rise - low_rise)
    middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 8)
    trial = jnp.where((trials % 2 == 0) & (secant > low), secant, middle)
    return choose(done, bracket, Bracket(trial, low, low_rise, high, high_rise, trials + 1)), done
