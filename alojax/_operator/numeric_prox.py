"""The prox of a function that is known only by its value, with derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax._jax import lapack
from alojax._jax.kernels import anywhere
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along

Function = Callable[[Array], Array]

_NEWTON_STEPS = 100
_TRUSTED = 8  # After so many steps toward a root, every other one is a bisection.
_REACH = 0.4  # Roots are sought up to this power of the largest float, so that their squares are finite.


def derivative(function: Function) -> Function:
    """The derivative of an elementwise function."""
    return jax.grad(lambda x: function(x).sum())


def polished(slope: Function, x: Array, z: Array, t: Array) -> Array:
    """Two Newton steps on x + t·slope(x) = z from its root, which carry the root's first three derivatives."""
    for _ in range(2):
        first, second = _expanded(slope, x)
        x = x - (x - z + t * first) / (1 + t * second)
    return x


def smooth_image(slope: Function, z: Array, t: Array, near: Array, function: Function | None) -> tuple[Array, Array]:
    """The prox of a smooth elementwise function and its derivative, which have no derivatives themselves.

    The search begins at `near`. The `function` itself is needed only if it is not finite everywhere.
    """
    x = _root(function, slope, *stop_gradient((z, t, near)), kinked=False)
    return x, 1 / (1 + t * _expanded(slope, x)[1])


def toward_prox(function: Function, slope: Function, z: Array, t: Array, near: Array, kinked: bool) -> Array:
    """One step from `near` toward the prox of an elementwise function: Newton's, unless that goes too far."""
    first, second = _expanded(slope, near)
    residual = near - z + t * first
    move = -residual / (1 + t * second)
    far, bend = _expanded(slope, near + move)
    if not kinked:  # A little beyond the root this is the secant, and far up an exponential a step of about 1.
        beyond = -(near + move - z + t * far) / residual
        return near + jnp.nan_to_num(move / (1 + jnp.log1p(jnp.maximum(beyond, 0))))
    # The parabolas at both ends of the step meet at the kink. The prox of their maximum lies there, or is one's own.
    other = far - bend * move
    kink = (function(near + move) - (far + other) * move / 2 - function(near)) / (first - other)
    second_move = -(near - z + t * other) / (1 + t * bend)
    ends = jnp.minimum(move, second_move), jnp.maximum(move, second_move)
    return near + jnp.nan_to_num(jnp.clip(jnp.nan_to_num(kink), *ends))


def scalar_image(function: Function, z: Array, t: Array) -> tuple[Array, Array]:
    """The same for any convex elementwise function, with or without kinks."""
    x = _Landing.of(function, z, t)
    return x.image, jnp.where(x.pinned, 0, 1 / (1 + jnp.where(t > 0, t * x.bend, 0)))


def scalar_prox(function: Function, z: Array, t: Array) -> Array:
    """That prox, with derivatives."""
    x = _Landing.of(function, z, t)
    # A kink is where two pieces meet, so it moves with the function's parameters as their crossing does.
    gap = jnp.diff(jax.vmap(function)(jnp.where(x.kink, x.sides, x.root)), axis=0)[0]
    moved = x.image - (gap - stop_gradient(gap)) / jnp.where(x.kink, x.jump, 1)
    smooth = polished(derivative(function), x.beside, jnp.where(x.pinned, x.beside, z), jnp.where(x.pinned, 0, t))
    return jnp.where(x.pinned, moved, jnp.where(t > 0, smooth, z))


class _Landing(NamedTuple):
    """Where a prox lands, and what the function does there. Nothing of it has a derivative."""

    root: Array
    image: Array
    sides: Array  # Just below and just above the root. At the root a formula may have the slope of either, or none.
    beside: Array  # One of those that lies in the function's domain
    bend: Array  # The curvature there
    jump: Array  # Of the slope
    kink: Array
    pinned: Array  # On a kink, or at the end of the domain

    @staticmethod
    def of(function: Function, z: Array, t: Array) -> "_Landing":
        tolerance, slope, (z, t) = tolerances(z.dtype), derivative(function), stop_gradient((z, t))
        x = _root(function, slope, z, t, z, kinked=True)
        size = jnp.abs(x) + jnp.abs(z) + jnp.finfo(z.dtype).tiny ** 0.25
        width = tolerance.rounding * size
        sides = x + width * along(np.array([-1, 1], z.dtype), x[None])
        values, slopes, bends = stop_gradient(jax.vmap(lambda x: (function(x), *_expanded(slope, x)))(sides))
        jump, bend = slopes[1] - slopes[0], jnp.minimum(bends[0], bends[1])
        wall, outside = ~jnp.isfinite(values[0] + values[1] + jump), ~jnp.isfinite(values[1])
        kink = (t * jump > tolerance.root * size + 8 * width * t * jnp.abs(bend)) & ~wall
        pinned = (kink | wall) & (t > 0)
        image = jnp.where(pinned & (jnp.abs(x) < width), 0, jnp.where(t > 0, x, z))
        beside, bend = (jnp.where(outside, pair[0], pair[1]) for pair in (sides, bends))
        return _Landing(x, image, sides, beside, bend, jump, kink, pinned)


def far_minimizer(function: Function, slope: Function, start: Array) -> tuple[Array, Array]:
    """The prox with an enormous step, and by how much the function would still fall over as much again of its way."""
    step = jnp.finfo(start.dtype).max ** _REACH
    x = _root(function, slope, start, step, start, kinked=True)
    return x, jnp.where(abs(x) < step / 2, (x - start) ** 2 / step, jnp.inf)


def _expanded(slope: Function, x: Array) -> tuple[Array, Array]:
    return jax.jvp(slope, (x,), (jnp.ones_like(x),))


def _root(function: Function | None, slope: Function, z: Array, t: Array, start: Array, kinked: bool) -> Array:
    """Of x + t·slope(x) = z, by Newton's steps within a bracket. Bisection on the bits of x always ends on a float.

    Most penalties have their only kink at zero, so a step that would cross it tries both its sides first.
    """
    numbers, tolerance = jnp.finfo(z.dtype), tolerances(z.dtype)
    limit, tiny, close = numbers.max**_REACH, numbers.tiny**_REACH, 2 * tolerance.eps if kinked else tolerance.snap
    # Outside the function's domain, or where it overflows, the root lies toward a point where it is finite.
    inside = jnp.zeros_like(z)
    if function is not None:
        candidates = jnp.stack([inside - 0.5, inside + 0.5, z])
        for candidate, value in zip(candidates, stop_gradient(jax.vmap(function)(candidates)), strict=True):
            inside = jnp.where(jnp.isfinite(value), candidate, inside)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        (x, low, high), count = state
        first, second = stop_gradient(_expanded(slope, x))
        finite = True if function is None else jnp.isfinite(stop_gradient(function(x)))
        residual, known = x - z + t * first, finite & ~jnp.isnan(first)
        # A formula such as sqrt(x²) has no slope at its kink, where the root of the quadratic part decides.
        beyond = jnp.where(known, residual >= 0, jnp.where(finite & kinked, x >= z, x > inside))
        ended, low, high = low == high, jnp.where(beyond, low, x), jnp.where(beyond, x, high)
        newton, half = x - residual / (1 + t * second), middle(low, high)
        near = (abs(newton - x) <= close * abs(x)) | (abs(residual) <= tolerance.eps * (abs(x) + abs(z)))
        near &= known & jnp.isfinite(t * second)
        closed = (half <= low) | (half >= high) | ((low >= -tiny) & (high <= tiny))
        trial = newton
        if kinked:
            side = jnp.where(abs(x) > tiny, tiny, -tiny) * jnp.sign(x)
            trial = jnp.where(jnp.sign(newton) != jnp.sign(x), side, newton)
        usable = known & (trial > low) & (trial < high) & ((count < _TRUSTED) | (count % 2 == 0))
        last = jnp.where(near, newton, jnp.where(finite, x, jnp.where(beyond, low, high)))
        onward = jnp.stack([jnp.where(usable, trial, half), low, high])
        return jnp.where(ended, x, jnp.where(near | closed, last, onward)), count + 1

    def going(state: tuple[Array, Array]) -> Array:
        return anywhere(state[0][1] < state[0][2]) & (state[1] < _TRUSTED + 2 * numbers.bits)

    start = jnp.clip(jnp.where(start == 0, tiny, start) if kinked else start, -limit / 2, limit / 2)
    bracket = jnp.stack([start, jnp.full_like(z, -limit), jnp.full_like(z, limit)])
    x = jax.lax.while_loop(going, step, (bracket, jnp.int32(0)))[0][0]
    return jnp.where(abs(x) <= tiny, 0, x) if kinked else x


def middle(low: Array, high: Array) -> Array:
    """The float that has as many others below it as above it."""
    integer = jnp.dtype(f"int{jnp.finfo(low.dtype).bits}")
    a, b = (jnp.where(x < 0, -1, 1) * jax.lax.bitcast_convert_type(abs(x), integer) for x in (low, high))
    key = (a >> 1) + (b >> 1) + (a & b & 1)
    return jnp.where(key < 0, -1, 1).astype(low.dtype) * jax.lax.bitcast_convert_type(abs(key), low.dtype)


def row_prox(slopes: Function, curvatures: Function, z: Array, t: Array, near: Array | None = None) -> Array:
    """The prox of a smooth convex function of each row of z, by damped Newton steps. `t` is a column.

    A solver says where it lies `near`, and gets no derivatives.
    """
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

    start = z0 if near is None else stop_gradient(near)
    x = jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _NEWTON_STEPS), step, (start, jnp.array(False), 0))[0]
    return jax.lax.fori_loop(0, 2, lambda _, x: x + newton(x, z, t), x) if near is None else x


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
