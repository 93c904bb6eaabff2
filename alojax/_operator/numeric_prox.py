"""The prox of a function that is known only by its value, with derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax import lapack
from alojax._tolerances import tolerances

Function = Callable[[Array], Array]

_NEWTON_STEPS, _GUESSES = 100, 4
_REACH = 0.4  # Roots are sought up to this power of the largest float, so that their squares are finite.


def derivative(function: Function) -> Function:
    """The derivative of an elementwise function."""
    return jax.grad(lambda x: function(x).sum())


def polished(slope: Function, x: Array, z: Array, t: Array) -> Array:
    """Two Newton steps on x + t·slope(x) = z from its root, which carry the root's first three derivatives."""
    for _ in range(2):
        first, second = jax.jvp(slope, (x,), (jnp.ones_like(x),))
        x = x - (x - z + t * first) / (1 + t * second)
    return x


def newton_prox(slope: Function, z: Array, t: Array, start: Array) -> Array:
    """The prox of a smooth elementwise function, from a `start` at which Newton's method is monotone."""
    z0, t0, root = stop_gradient(z), stop_gradient(t), tolerances(z.dtype).root

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        x, _, count = state
        first, second = stop_gradient(jax.jvp(slope, (x,), (jnp.ones_like(x),)))
        change = (x - z0 + t0 * first) / (1 + t0 * second)
        return x - change, jnp.any(jnp.abs(change) > root**0.5 * (1 + root * jnp.abs(x))), count + 1

    state = (stop_gradient(start), jnp.array(True), 0)
    return polished(slope, jax.lax.while_loop(lambda s: s[1] & (s[2] < _NEWTON_STEPS), step, state)[0], z, t)


def scalar_prox(function: Function, z: Array, t: Array) -> Array:
    """The prox of any convex elementwise function, with or without kinks."""
    tolerance, slope = tolerances(z.dtype), derivative(function)
    z0, t0 = stop_gradient(z), stop_gradient(t)
    guess, right = stop_gradient(_guessed(function, slope, z0, t0))
    x = _bisect(lambda x: stop_gradient(function(x)), lambda x: stop_gradient(slope(x)), z0, t0, ~right.all())
    x = jnp.where(right, guess, x)

    size = jnp.abs(x) + jnp.abs(z0) + jnp.finfo(z.dtype).tiny ** 0.25
    width = tolerance.rounding * size
    below, above = x - width, x + width
    jump = stop_gradient(slope(above) - slope(below))
    bend = stop_gradient(jnp.minimum(derivative(slope)(below), derivative(slope)(above)))
    wall = ~jnp.isfinite(stop_gradient(function(below) + function(above)) + jump)
    kink = (t0 * jump > tolerance.root * size + 8 * width * t0 * jnp.abs(bend)) & ~wall
    # A kink is where two pieces meet, so it moves with the function's parameters as their crossing does.
    gap = function(jnp.where(kink, above, x)) - function(jnp.where(kink, below, x))
    moved = jnp.where(jnp.abs(x) < width, 0, x) - (gap - stop_gradient(gap)) / jnp.where(kink, jump, 1)
    # Exactly at x the user's formula may give the derivative of either piece, or of none.
    start = jnp.where(wall & ~jnp.isfinite(stop_gradient(function(above))), below, above)
    pinned = (kink | wall) & (t0 > 0)
    smooth = polished(slope, start, jnp.where(pinned, start, z), jnp.where(pinned, 0, t))
    return jnp.where(pinned, moved, jnp.where(t0 > 0, smooth, z))


def far_minimizer(function: Function, slope: Function, start: Array) -> tuple[Array, Array]:
    """The prox with an enormous step, and by how much the function would still fall over as much again of its way."""
    step = jnp.finfo(start.dtype).max ** _REACH
    x = _bisect(function, slope, start, step, jnp.array(True))
    return x, jnp.where(abs(x) < step / 2, (x - start) ** 2 / step, jnp.inf)


def _bisect(function: Function, slope: Function, z: Array, t: Array, needed: Array) -> Array:
    """The root of x + t·slope(x) = z, by bisection on the bits of x, which needs no bracket and ends on a float."""
    bits = jnp.finfo(z.dtype).bits
    integer = jnp.dtype(f"int{bits}")

    def number(key: Array) -> Array:
        return jnp.where(key < 0, -1, 1).astype(z.dtype) * jax.lax.bitcast_convert_type(jnp.abs(key), z.dtype)

    # Outside the function's domain, or where it overflows, the root lies toward a point where it is finite.
    inside = jnp.zeros_like(z)
    for candidate in (jnp.full_like(z, -0.5), jnp.full_like(z, 0.5), z):
        inside = jnp.where(jnp.isfinite(function(candidate)), candidate, inside)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        x = number(middle)
        first = slope(x)
        first = jnp.where(jnp.isnan(first), slope(x * (1 + 4 * jnp.finfo(z.dtype).eps)), first)
        known = jnp.isfinite(function(x)) & ~jnp.isnan(first)
        beyond = jnp.where(known, x - z + t * first >= 0, x > inside)
        # A formula such as sqrt(x²) has no slope near zero, where the root of the quadratic part decides.
        beyond = jnp.where(~known & jnp.isfinite(function(x)) & (jnp.abs(x) < 1), x >= z, beyond)
        return jnp.where(beyond, low, middle), jnp.where(beyond, middle, high)

    limit = jax.lax.bitcast_convert_type(jnp.full_like(z, jnp.finfo(z.dtype).max ** _REACH), integer)
    low, high = jax.lax.fori_loop(0, jnp.where(needed, bits, 0), halve, (-limit, limit))
    return jnp.where(jnp.isfinite(function(number(high))), number(high), number(low))


def _guessed(function: Function, slope: Function, z: Array, t: Array) -> tuple[Array, Array]:
    """Newton's root on z's side of zero, or else zero; and whether it is right. Most penalties have no other kink."""

    def step(_: int, x: Array) -> Array:
        first, second = stop_gradient(jax.jvp(slope, (x,), (jnp.ones_like(x),)))
        end = x - (x - z + t * first) / (1 + t * second)
        return jnp.where((x != 0) & (jnp.sign(end) == jnp.sign(z)), end, 0)

    x, numbers = jax.lax.fori_loop(0, _GUESSES, step, z), jnp.finfo(z.dtype)
    width = 2 * numbers.eps * (jnp.abs(x) + jnp.abs(z)) + numbers.tiny**0.4
    below, above = x - width, x + width
    crosses = (below - z + t * slope(below) <= 0) & (above - z + t * slope(above) >= 0)
    return x, crosses & jnp.isfinite(function(below) + function(above))


def row_prox(slopes: Function, curvatures: Function, z: Array, t: Array) -> Array:
    """The prox of a smooth convex function of each row of z, by damped Newton steps. `t` is a column."""
    tolerance, identity = tolerances(z.dtype), jnp.eye(z.shape[1], dtype=z.dtype)
    z0, t0 = stop_gradient(z), stop_gradient(t)

    def newton(x: Array, z: Array, t: Array) -> Array:
        return -jax.vmap(lapack.solve)(identity + t[..., None] * curvatures(x), x - z + t * slopes(x))

    def size(x: Array) -> Array:
        return stop_gradient(jnp.linalg.norm(x, axis=1, keepdims=True))

    def step(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        x, _, count = state
        direction, error = stop_gradient(newton(x, z0, t0)), size(x - z0 + t0 * slopes(x))
        done = size(direction) <= tolerance.root * (size(x) + size(z0))

        def halve(search: tuple[Array, Array]) -> tuple[Array, Array]:
            length = jnp.where(search[1], search[0] / 2, search[0])
            trial = x + length * direction
            falls = size(trial - z0 + t0 * slopes(trial)) <= (1 - length / 4) * error
            return length, ~done & ~falls & (length > tolerance.eps)

        start = jnp.full_like(error, 2), jnp.ones_like(done)
        length = jax.lax.while_loop(lambda search: search[1].any(), halve, start)[0]
        return x + length * direction, (done | (length <= tolerance.eps)).all(), count + 1

    x = jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _NEWTON_STEPS), step, (z0, jnp.array(False), 0))[0]
    return jax.lax.fori_loop(0, 2, lambda _, x: x + newton(x, z, t), x)


def smooth_prox(function: Function, z: Array, t: Array) -> Array:
    """The prox of a smooth convex function of a whole array, by damped Newton steps. NaN if they fail, as at a kink."""
    tolerance, shape = tolerances(z.dtype), z.shape
    gradient = jax.grad(lambda x: function(x.reshape(shape)))

    def newton(x: Array, z: Array, t: Array) -> Array:
        hessian = jnp.eye(x.size, dtype=x.dtype) + t * jax.jacfwd(gradient)(x)
        return -lapack.solve_positive(hessian, x - z + t * gradient(x))

    z0, t0 = stop_gradient(z.ravel()), stop_gradient(t)

    def error(x: Array) -> Array:
        return stop_gradient(jnp.linalg.norm(x - z0 + t0 * gradient(x)))

    def step(state: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        x, _, count = state
        direction, now = stop_gradient(newton(x, z0, t0)), error(x)
        done = jnp.linalg.norm(direction) <= tolerance.root * (jnp.linalg.norm(x) + tolerance.root * size)
        length = jax.lax.while_loop(
            lambda a: ~done & ~(error(x + a * direction) <= (1 - a / 4) * now) & (a > tolerance.eps),
            lambda a: a / 2,
            jnp.ones((), x.dtype),
        )
        return x + length * direction, done, jnp.where(length > tolerance.eps, count + 1, _NEWTON_STEPS)

    # Formulas such as norm(β)² are smooth at zero but have no derivative there in JAX.
    nudge = tolerance.eps * jnp.cos(jnp.arange(z0.size, dtype=z.dtype))
    z0 = jnp.where(jnp.isfinite(error(z0)) | jnp.any(z0 != 0), z0, nudge)
    size = jnp.linalg.norm(z0)
    start = jnp.where(jnp.isfinite(error(z0)), z0, nudge)
    x, done, _ = jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _NEWTON_STEPS), step, (start, jnp.array(False), 0))
    for _ in range(2):
        x = x + newton(x, z.ravel() + (z0 - stop_gradient(z.ravel())), t)
    return jnp.where(done, x, jnp.nan).reshape(shape)
