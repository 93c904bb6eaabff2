"""Running sums and sums by label along the last axis, for NumPy's arrays and for JAX's."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from alojax._jax.control import Values


def running_sum(x: Values, decay: Values, transposed: bool = False) -> Values:
    """sₜ = decayₜ·sₜ₋₁ + xₜ, where decay₀ = 0; or the transpose of that map, which runs backward.

    `decay` has the shape of x, or one row that serves all of its rows.
    """
    if isinstance(x, np.ndarray) and decay.dtype == bool and decay[1:].all():
        return x[..., ::-1].cumsum(-1)[..., ::-1] if transposed else x.cumsum(-1)
    if isinstance(x, np.ndarray):  # This is a bidiagonal system.
        from scipy.linalg.lapack import dtbtrs

        band = np.ones((decay.size, 2))
        band[:, 0] = -1.0 * decay.ravel()
        found = dtbtrs(band.T, x.reshape(-1, decay.size).T, trans="N" if transposed else "T", diag="U")[0]
        return found.T.reshape(x.shape)

    def double(span: Any, state: tuple[Values, Values]) -> tuple[Values, Values]:
        # A decay of zero at the end of the array cancels what is rolled around it.
        x, decay = state
        return x + decay * _rolled(x, sign * span), decay * _rolled(decay, sign * span)

    sign = -1 if transposed else 1
    return _doubling(double, (x, jnp.roll(decay, -1, -1) if transposed else decay), x.shape[-1])[0]


def running_max(x: Values, runs: Values) -> Values:
    """The largest entry so far within each run, up to rounding. `runs` holds rising integers. It has no derivative."""
    if isinstance(x, np.ndarray):
        lift = runs * np.ptp(x, axis=-1, keepdims=True).astype(float)
        return np.maximum.accumulate(x + lift, axis=-1) - lift

    def double(span: Any, x: Values) -> Values:
        within = (_rolled(runs, span) == runs) & (jnp.arange(runs.size) >= span)
        return jnp.where(within, jnp.maximum(x, _rolled(x, span)), x)

    return _doubling(double, jax.lax.stop_gradient(x), runs.size)


def _doubling(step: Callable[[Any, Any], Any], state: Any, length: int) -> Any:
    """Steps over spans of 1, 2, 4 and so on (Hillis and Steele), which suit an accelerator and compile only once."""
    return jax.lax.scan(lambda state, span: (step(span, state), None), state, 2 ** np.arange(length.bit_length()))[0]


def _rolled(x: Values, shift: Any) -> Values:
    return jnp.roll(x, shift, -1)


def sum_by(labels: Values, x: Values, count: int) -> Values:
    """For each of `count` labels the sum of its entries. The last axes of x have the shape of `labels`."""
    leading = x.shape[: x.ndim - labels.ndim]
    if isinstance(x, np.ndarray):
        size = math.prod(leading)
        places = labels.ravel() + count * np.arange(size)[:, None] if leading else labels
        sums = np.bincount(places.ravel(), x.ravel(), size * count).reshape(*leading, count)
        return sums.astype(x.dtype, copy=False)
    return jnp.zeros((*leading, count), x.dtype).at[..., labels].add(x)
