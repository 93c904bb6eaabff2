"""The fits without each of many folds at one λ, side by side, for a separable penalty.

These are the Newton steps of `newton.py`, with one more axis, the last, for the folds. Each product and each call of a
compiled function then serves all folds. No fold has a factorization of its own: its system is solved by conjugate
gradients, with a preconditioner from the full fit. Damping in proportion to the error (Levenberg and Marquardt) bounds
the step where a fold takes all the curvature of some direction with it. A fold that fails is left to `newton.py`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import bound
from alojax._operator.protocol import Operator
from alojax._tolerances import tolerances
from alojax._working_set.design import Coupling, Gathered
from alojax._working_set.functions import filled, prox_and_spectrum
from alojax._working_set.iterative import conjugate_gradients, norms
from alojax._working_set.model import Model
from alojax._working_set.newton import Optimum, emphasis, goals, may_run_off, sizes, step_scale
from alojax._working_set.path import Refits
from alojax._working_set.preconditioner import Preconditioner
from alojax.losses._base import JointLoss

_FOLDS, _ENTRIES = 32, 2**21
_STEPS = 20
_DAMPING = 5.0  # No step is longer than the solution over this.
_FORCING, _ORDER = 0.1, 0.7  # Conjugate gradients leave this share of the residual, or this power of its relative size.
_ENTERING = 48  # A fold fails if its face grows by half and by this many, since that would slow all the others.
_RESTING = tolerances(np.float64).stiff ** 0.5


class _Folds(NamedTuple):
    """The folds that are still going, on the coefficients that have moved in any. The prox sends `coef` to `image`."""

    places: np.ndarray
    coef: np.ndarray
    image: np.ndarray
    subgradient: np.ndarray
    free: np.ndarray
    bend: np.ndarray  # The penalty's curvature
    residual: np.ndarray
    error: np.ndarray
    fitted: np.ndarray
    curvature: np.ndarray
    coupling: Coupling | None = None


def width(model: Model) -> int:
    """How many folds go side by side."""
    entries = max(model.steps.size, model.data.offset.size * (model.design.outputs if model.data.loss.coupled else 1))
    entries = max(entries, model.data.loss.width) if isinstance(model.data.loss, JointLoss) else entries
    return int(np.clip(_ENTRIES // entries, 1, _FOLDS))


@np.errstate(all="ignore")
def refits(model: Model, full: Optimum, shared: Preconditioner, tol: float, dropped: np.ndarray) -> Refits:
    """`dropped` marks the rows of each fold, `(n, folds)`."""
    assert full.directions is not None
    point, base, count, data = full.point, full.point.coef[:, None], dropped.shape[1], model.data
    primal, dual = sizes(model, point, full.subgradient)
    goal, scale = goals(point, primal, dual, tol), step_scale(model, primal, dual)
    factors = emphasis(model, point, full.subgradient, tol)
    metric, inverse_metric = factors[0] ** 2 * model.steps, factors[1] ** 2 / model.steps
    steps, most = scale * model.steps[:, None], np.asarray(_ENTERING + 3 * shared.index.size // 2)
    t = full.lam * steps[: model.p].reshape(data.shape)
    prox = bound(_prox, model.operator, t, point.coef, model.free_intercepts, most)
    found = Refits(np.tile(base, count), np.zeros((*point.fitted.shape, count)), np.zeros(count, bool))

    # The first step is on the full fit's face, where only the dropped rows' slopes are out of balance.
    lost, gathered = dropped[:, None], shared.gathered
    at_full = point.coef[shared.index], full.subgradient[shared.index], full.directions.curvature, point.fitted
    coef, subgradient, bend, fitted = (np.repeat(x[..., None], count, -1) for x in at_full)
    if full.hessian.coupling is None:
        own = model.curvatures(point.fitted)[..., None]
        slopes, second = ~lost * point.slopes[..., None], [own * ~(lost if own.ndim == 3 else lost[:, None])]
    else:  # Under a joint loss the other rows' change too.
        slopes, *second = model.derivatives.of_folds(fitted, dropped, width(model))
    residual, free = gathered.tdot(slopes - point.slopes[..., None]), np.ones(coef.shape, bool)
    error = norms(residual, metric[shared.index])
    now = _Folds(np.arange(count), coef, coef, subgradient, free, bend, residual, error, fitted, *second)

    for _ in range(_STEPS):
        index, live = shared.index, slice(now.places.size)
        coef, subgradient = _newton_step(now, shared, model.steps[index], metric[index], primal, dual, goal[0])
        fitted = point.fitted[..., None] + shared.gathered.dot(coef - base[index])
        slopes, *second = model.derivatives.of_folds(fitted, dropped[:, now.places], width(model))
        gradient = model.design.tdot(slopes)
        z = base - steps * gradient
        z[index] = coef + steps[index] * np.where(now.free, subgradient, -gradient[index])
        image, eigenvalues, used, modest = prox(filled(z, width(model)))
        if (entering := np.setdiff1d(np.flatnonzero(used), index)).size:
            shared = shared.grown(entering)
            index, coef = shared.index, np.vstack([coef, np.tile(base[entering], now.places.size)])

        image, eigenvalues = image[index, live], eigenvalues[index, live]
        subgradient, free = (z[index] - image) / steps[index], eigenvalues > 0
        residual, bend = gradient[index] + subgradient, np.where(free, 1 / eigenvalues - 1, 0) / steps[index]
        gaps = norms(residual, metric[index]), norms(image - coef, inverse_metric[index])
        met, error = modest[live] & (gaps[0] <= goal[0]) & (gaps[1] <= goal[1]), np.hypot(gaps[0], gaps[1] / scale)
        if met.any():
            ended, last = now.places[met], fitted[..., met]
            found.coef[index[:, None], ended], found.fitted[..., ended] = image[:, met], last
            # Predictions that run off to infinity keep their pace while the residual vanishes.
            resting = np.abs(last - now.fitted[..., met]) <= _RESTING * (1 + np.abs(last))
            found.done[ended] = resting.all((0, 1)) | (not may_run_off(model, tol))
        if not (going := modest[live] & ~met & (error < primal + dual)).any():
            break
        now = _Folds(now.places, coef, image, subgradient, free, bend, residual, error, fitted, *second)
        now = now if going.all() else _Folds(*(x.compress(going, -1) for x in now if x is not None))  # type: ignore[arg-type]
    return found


def _newton_step(
    now: _Folds, shared: Preconditioner, steps: np.ndarray, metric: np.ndarray, primal: float, dual: float, goal: float
) -> tuple[np.ndarray, np.ndarray]:
    """The new coefficients, and the subgradient that the penalty's curvature predicts on the free ones."""
    moved, diagonal = now.image - now.coef, now.bend + _DAMPING * now.error / primal / steps[:, None]
    product = functools.partial(_product, shared.gathered, now, diagonal)
    # What the prox has moved across the face, the linear model must follow.
    across = product(moved * ~now.free) if moved[~now.free].any() else 0
    size = norms(target := now.free * (now.bend * moved - now.residual) - across, metric)
    enough = np.maximum(size * np.minimum(_FORCING, (size / dual) ** _ORDER), goal / 4)
    step = conjugate_gradients(product, shared.on(now.free, diagonal, now.curvature), target, metric, enough)[0]
    return np.where(now.free, now.coef + step, now.image), now.subgradient + now.bend * (step - moved)


def _product(gathered: Gathered, now: _Folds, diagonal: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Each fold's Hessian times its column of x, on its own face."""
    u, curvature = gathered.dot(x), now.curvature
    if now.coupling is not None:
        return now.free * (gathered.tdot(curvature * u - now.coupling(u)) + diagonal * x)
    u = np.einsum("ikmf,imf->ikf", curvature, u) if curvature.ndim == 4 else np.multiply(curvature, u, out=u)
    return now.free * (gathered.tdot(u) + diagonal * x)


def _prox(operator: Operator, t: Array, base: Array, free: Array, most: Array, z: Array) -> tuple[Array, ...]:
    """Each fold's prox and its derivative; the coefficients that some modest fold has not pinned at `base`; and which
    folds are modest, by having at `most` this many of those. `free` marks the intercepts that may move.
    """

    def one(z: Array) -> tuple[Array, Array]:
        image, _, diagonal = prox_and_spectrum(operator, z[: t.size].reshape(t.shape), t)
        intercepts = jnp.where(free, z[t.size :], base[t.size :])
        return jnp.append(image, intercepts), jnp.append(diagonal, free.astype(z.dtype))

    image, diagonal = jax.vmap(one, 1, 1)(z)
    used = (image != base[:, None]) | (diagonal > 0)
    modest = used.sum(0) <= most
    return image, diagonal, jnp.any(used & modest, axis=1), modest
