"""Checks of a user's function at sample points. They catch mistakes that show; they prove nothing.

Each gives its findings as flags. On the host `require` raises for them, and in a traced program `passes` leads to a
status.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.control import Values, ambient_namespace, namespace, unless_traced
from alojax._jax.kernels import anywhere
from alojax._jax.tolerances import tolerances
from alojax._jax.traced import Spec, Traced
from alojax._operator.numeric_prox import derivative

Faults = dict[str, Values]  # Where each of these ends of a sentence holds of the function

_SCALES = (0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 3.0, 10.0)
_PERIOD = 251  # The entries of a point repeat, so that a traced program need not hold a constant for each row.
_NEVER_FINITE = "is NaN or infinite at every point tried; check its formula and the data it gets."


@unless_traced
def require(name: str, check: Callable[..., Faults], *arguments: Any) -> None:
    """Raise for the first fault that the check finds."""
    for words, found in check(*arguments).items():
        if np.any(found):
            raise ValueError(f"{name} {words}")


def passes(faults: Faults) -> Array:
    """Whether there is none."""
    return ~anywhere(jnp.concatenate([jnp.ravel(found) for found in faults.values()]))


def sample_points(spec: Spec, mirrored: bool = False) -> Values:
    """Random arrays of several sizes, stacked. `mirrored` adds their negatives, and sorts each entry's values."""
    size = math.prod(spec.shape)
    points = np.random.default_rng(0).standard_normal((len(_SCALES), min(size, _PERIOD))) * np.c_[list(_SCALES)]
    points = (np.sort(np.concatenate([points, -points]), axis=0) if mirrored else points).astype(spec.dtype)
    return ambient_namespace().tile(points, -(-size // _PERIOD))[:, :size].reshape(-1, *spec.shape)


def of_elementwise(function: Traced, *rest: Array) -> Faults:
    """`function(x, *rest)` must act entry by entry, and be convex in each."""
    spec = function.arguments[0]
    found = _profile(function, sample_points(spec, mirrored=True), rest)
    xp = namespace(found)
    values, slopes, leaks = map(xp.asarray, found)
    slopes = xp.where(xp.isfinite(values) & xp.isfinite(slopes), slopes, np.nan)
    slack = tolerances(spec.dtype).stiff * (abs(slopes[1:]) + abs(xp.nan_to_num(slopes)).mean(0).clip(max=1))
    falls = xp.diff(slopes, axis=0) < -slack
    return {
        "must act entry by entry, but one entry of its result depends on others.": leaks,
        _NEVER_FINITE: ~xp.isfinite(values).any(0),
        "is not convex: its slope falls. ALO and the solver need a convex function.": falls,
    }


def of_rows(function: Traced, *rest: Array) -> Faults:
    """Each value of `function(x, *rest)` must be a convex function of its own row of x."""
    points = sample_points(spec := function.arguments[0])
    xp, noise = namespace(points), tolerances(spec.dtype).root
    moved = xp.where(xp.arange(spec.shape[0])[:, None] % 2 == 1, 2 * points + 1, points)
    # As many points as `of_function` takes, so that one program serves both.
    values, others = _values(function, xp.concatenate([points, moved] * 6), *rest).reshape(12, len(points), -1)[:2]
    apart = xp.allclose(values[:, ::2], others[:, ::2], noise, noise, equal_nan=True)
    return {
        _NEVER_FINITE: ~xp.isfinite(values).any(0).all(),
        "must act row by row, but one row's value depends on others; reduce over axis=1.": xp.logical_not(apart),
    } | of_function(function, *rest)


@np.errstate(invalid="ignore")
def of_function(function: Traced, *rest: Array) -> Faults:
    """No value of the function may lie above one of its chords."""
    points = sample_points(spec := function.arguments[0])
    xp, tolerance = namespace(points), tolerances(spec.dtype)
    starts, ends = xp.concatenate([points] * 4), xp.concatenate([-points, points / 2, 0 * points, points[::-1]])
    a, b, middle = xp.split(_values(function, xp.concatenate([starts, ends, (starts + ends) / 2]), *rest), 3)
    # A value near zero may be a difference of large terms, and have their rounding.
    size = abs(a) + abs(b) + xp.where(xp.isfinite(a), abs(a), 0).mean(0).clip(max=1)
    above = (middle > (a + b) / 2 + tolerance.root * size).any()
    return {"is not convex: it lies above a chord. ALO and the solver need a convex function.": above}


def of_prox(prox: Traced, *rest: Array) -> Faults:
    """`prox(z, t, *rest)` must be firmly nonexpansive."""
    z, x = (array.reshape(len(array), -1) for array in _images(prox, *rest))
    xp, tolerance = namespace(x), tolerances(x.dtype)

    def expands(i: Values) -> Values:
        dz, dx, noise = z - z[i], x - x[i], tolerance.eps * abs(x[i])  # The images may lie far from zero.
        slack = tolerance.stiff * dz * dz + noise * (abs(dx) + abs(dz))
        return ((dx * (dx - dz) - slack).sum(1) > 0).any()

    expanding = np.array([expands(i) for i in range(len(z))]) if xp is np else jax.lax.map(expands, jnp.arange(len(z)))
    return {
        "returned NaN or infinity for a finite argument.": ~xp.isfinite(x).all(),
        "is not the prox of a convex function, nor the projection on a convex set: it is not firmly nonexpansive. "
        "Check its formula; nonconvex penalties and sets are not supported.": expanding.any(),
    }


@unless_traced
def check_prox_value(name: str, prox: Traced, value: Traced, *rest: Array) -> None:
    """Raise unless each image minimizes value(x) + ½‖x − z‖² along the line through z and it."""
    points, images = _images(prox, *rest)

    def objective(x: np.ndarray) -> np.ndarray:
        values = _values(value, x, *rest).reshape(len(x), -1).sum(1)
        return values + ((x - points) ** 2).reshape(len(x), -1).sum(1) / 2

    best = objective(images)
    for length in (-0.1, 0.1):
        if np.any(objective(images + length * (points - images)) < best - tolerances(points.dtype).stiff * abs(best)):
            raise ValueError(f"{name}: prox and value do not belong together; prox must minimize t·value + ½‖x − z‖².")


def _images(prox: Traced, *rest: Array) -> tuple[Values, Values]:
    """Sample points, and where the prox takes them with a step of 1."""
    points = sample_points(prox.arguments[0])
    points = namespace(points).concatenate([points, 1.1 * points])
    return points, _values(prox, points, np.ones((), points.dtype), *rest)


def _values(function: Traced, points: Values, *rest: Any) -> Values:
    values = evaluate(function, points, *rest)
    return namespace(values).asarray(values)


@compiled
def evaluate(function: Traced, points: Array, *rest: Array) -> Array:
    """`function(x, *rest)` for each of the stacked points."""
    return jax.lax.map(lambda x: function(x, *rest), points)


@compiled
def _profile(function: Traced, points: Array, rest: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    def at(x: Array) -> tuple[Array, Array, Array]:
        odd = jnp.arange(x.size) % 2 == 1
        value = function(x, *rest)
        leak = jnp.where(odd, 0, function(jnp.where(odd, 2 * x + 1, x), *rest) - value)
        leaks = jnp.abs(leak) > tolerances(x.dtype).root * (1 + jnp.abs(value))
        return value, derivative(lambda v: function(v, *rest))(x), leaks

    return jax.vmap(at)(points)
