"""Checks of a user's function at sample points. They catch mistakes that show; they prove nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.traced import Spec, Traced
from alojax._operator.numeric_prox import derivative
from alojax._tolerances import tolerances

_SCALES = (0.01, 0.1, 0.3, 1.0, 1.0, 3.0, 3.0, 10.0)


def sample_points(spec: Spec) -> np.ndarray:
    """Random arrays of several sizes, stacked."""
    noise = np.random.default_rng(0).standard_normal((len(_SCALES), *spec.shape))
    return (noise.T * _SCALES).T.astype(spec.dtype)


def check_elementwise(name: str, function: Traced, spec: Spec, *rest: Array) -> None:
    """Raise unless `function(x, *rest)` acts entry by entry and is convex in each."""
    points = sample_points(spec)
    points = np.sort(np.concatenate([points, -points]), axis=0)
    values, slopes, leak = (np.asarray(part) for part in _profile(function, points, rest))
    if np.any(np.nan_to_num(leak) != 0):
        raise ValueError(f"{name} must act entry by entry, but one entry of its result depends on others.")
    if not np.isfinite(values).any(0).all():
        raise ValueError(f"{name} is NaN or infinite at every point tried; check its formula and the data it gets.")
    slopes = np.where(np.isfinite(values) & np.isfinite(slopes), slopes, np.nan)
    slack = tolerances(spec.dtype).stiff * (np.abs(slopes[1:]) + np.abs(np.nan_to_num(slopes)).mean(0).clip(max=1))
    if np.any(np.diff(slopes, axis=0) < -slack):
        raise ValueError(f"{name} is not convex: its slope falls. ALO and the solver need a convex function.")


def check_by_row(name: str, function: Traced, spec: Spec, *rest: Array) -> None:
    """Raise unless each value of `function(x, *rest)` is a convex function of its own row of x."""
    points = sample_points(spec)
    odd = np.arange(spec.shape[0]) % 2 == 1
    moved = np.where(odd[:, None], 2 * points + 1, points)
    # As many points as `check_convex` takes, so that one program serves both.
    values, others = np.split(np.asarray(evaluate(function, np.concatenate([points, moved] * 2), *rest)), 4)[:2]
    if not np.isfinite(values).any(0).all():
        raise ValueError(f"{name} is NaN or infinite at every point tried; check its formula and the data it gets.")
    noise = tolerances(spec.dtype).root
    if not np.allclose(values[:, ~odd], others[:, ~odd], noise, noise, equal_nan=True):
        raise ValueError(f"{name} must act row by row, but one row's value depends on others; reduce over axis=1.")
    check_convex(name, function, spec, *rest)


def check_convex(name: str, function: Traced, spec: Spec, *rest: Array) -> None:
    """Raise if a value of the function lies above one of its chords."""
    points = sample_points(spec)
    ends = np.concatenate([-points, points / 2, 0 * points, points[::-1]])
    starts = np.concatenate([points] * 4)
    a, b, middle = (np.asarray(evaluate(function, x, *rest)) for x in (starts, ends, (starts + ends) / 2))
    with np.errstate(invalid="ignore"):
        above = middle > (a + b) / 2 + tolerances(spec.dtype).root * (np.abs(a) + np.abs(b))
    if above.any():
        raise ValueError(f"{name} is not convex: it lies above a chord. ALO and the solver need a convex function.")


def check_prox(name: str, prox: Callable[[np.ndarray], Array], spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    """Raise unless `prox`, which maps stacked points, is firmly nonexpansive. Returns the points and their images."""
    points = sample_points(spec)
    points = np.concatenate([points, 1.1 * points])
    images = np.asarray(prox(points))
    if not np.isfinite(images).all():
        raise ValueError(f"{name} returned NaN or infinity for a finite argument.")
    z, x = (array.reshape(len(points), -1).astype(float) for array in (points, images))
    for dz, dx in ((z - z[i], x - x[i]) for i in range(len(z))):
        if np.any((dx * (dx - dz)).sum(1) > tolerances(spec.dtype).stiff * (dz * dz).sum(1)):
            raise ValueError(
                f"{name} is not the prox of a convex function, nor the projection on a convex set: it is not firmly "
                "nonexpansive. Check its formula; nonconvex penalties and sets are not supported."
            )
    return points, images


def check_prox_value(name: str, values: Callable[[np.ndarray], Array], points: np.ndarray, images: np.ndarray) -> None:
    """Raise unless each image minimizes value(x) + ½‖x − z‖² along the line through z and it."""

    def objective(x: np.ndarray) -> np.ndarray:
        return (np.asarray(values(x)).reshape(len(x), -1).sum(1)) + ((x - points) ** 2).reshape(len(x), -1).sum(1) / 2

    best = objective(images)
    for length in (-0.1, 0.1):
        if np.any(objective(images + length * (points - images)) < best - tolerances(points.dtype).stiff * abs(best)):
            raise ValueError(f"{name}: prox and value do not belong together; prox must minimize t·value + ½‖x − z‖².")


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
        leak = jnp.where(jnp.abs(leak) > tolerances(x.dtype).root * (1 + jnp.abs(value)), leak, 0)
        return value, derivative(lambda v: function(v, *rest))(x), leak

    return jax.lax.map(at, points)
