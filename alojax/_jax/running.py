"""Running sums and sums by label along the last axis, for NumPy's arrays and for JAX's."""

import math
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

    def double(state: tuple[Values, Values], span: Any) -> tuple[tuple[Values, Values], None]:
        # A decay of zero at the end of the array cancels what is rolled around it.
        (x, decay), rolled = state, [jnp.roll(part, -span if transposed else span, -1) for part in state]
        return (x + decay * rolled[0], decay * rolled[1]), None

    # Steps over spans of 1, 2, 4 and so on (Hillis and Steele) suit an accelerator, and compile only once.
    state = x, jnp.roll(decay, -1, -1) if transposed else decay
    return jax.lax.scan(double, state, 2 ** np.arange(x.shape[-1].bit_length()))[0][0]


def running_max(x: Values, runs: Values) -> Values:
    """The largest entry so far within each run, up to rounding. `runs` holds rising integers. It has no derivative."""
    if isinstance(x, np.ndarray):
        lift = runs * np.ptp(x, axis=-1, keepdims=True).astype(float)
        return np.maximum.accumulate(x + lift, axis=-1) - lift
    x = jax.lax.stop_gradient(x)
    lift = (runs - runs[0]) * jnp.ptp(x, axis=-1, keepdims=True)
    return jax.lax.cummax(x + lift, x.ndim - 1) - lift


def sum_by(labels: Values, x: Values, count: int) -> Values:
    """For each of `count` labels the sum of its entries. The last axes of x have the shape of `labels`."""
    leading = x.shape[: x.ndim - labels.ndim]
    if isinstance(x, np.ndarray):
        size = math.prod(leading)
        places = labels.ravel() + count * np.arange(size)[:, None] if leading else labels
        sums = np.bincount(places.ravel(), x.ravel(), size * count).reshape(*leading, count)
        return sums.astype(x.dtype, copy=False)
    if count == 1:  # Unlike a scatter, this needs no kernel to clear its result.
        return x.reshape(*leading, 1, -1).sum(-1)
    return jnp.zeros((*leading, count), x.dtype).at[..., labels].add(x)
