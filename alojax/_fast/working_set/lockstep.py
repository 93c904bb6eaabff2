"""The fits without each of many folds at one λ, side by side, for a separable penalty.

These are the Newton steps of `newton.py`, with one more axis, the last, for the folds. Each product and each call of a
compiled function then serves all folds. No fold has a factorization of its own: its system is solved by conjugate
gradients, with a preconditioner from the full fit. Damping in proportion to the error (Levenberg and Marquardt) bounds
the step where a fold takes all the curvature of some direction with it. A fold that fails is left to `newton.py`.
"""

from typing import NamedTuple

import numpy as np

from alojax._fast.working_set.design import Coupling, Gathered
from alojax._fast.working_set.functions import prox_of_folds
from alojax._fast.working_set.iterative import Product, conjugate_gradients, norms
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum, emphasis, goals, may_run_off, sizes, step_scale
from alojax._fast.working_set.path import Refits
from alojax._fast.working_set.preconditioner import Preconditioner
from alojax._jax.tolerances import tolerances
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
    dropped: np.ndarray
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
    steps, most = scale * model.steps[:, None], _ENTERING + 3 * shared.index.size // 2
    t = full.lam * steps[: model.p].reshape(data.shape)
    prox = prox_of_folds(model.operator, t, width(model))
    found = Refits(np.tile(base, count), np.zeros(count, bool))

    # The first step is on the full fit's face, where only the dropped rows' slopes are out of balance.
    at_full = point.coef[shared.index], full.subgradient[shared.index], full.directions.curvature
    start = np.asfortranarray(point.fitted)[..., None]  # With the rows next to each other, as `dot` gives them
    coef, subgradient, bend = (np.broadcast_to(x[..., None], (*x.shape, count)) for x in at_full)
    slopes, second = model.derivatives.of_folds(np.repeat(start, count, -1), dropped, width(model))
    residual = shared.gathered.tdot(slopes - point.slopes[..., None])
    error, free = norms(residual, metric[shared.index]), np.ones(coef.shape, bool)
    now = _Folds(np.arange(count), coef, coef, subgradient, free, bend, residual, error, dropped, *second())
    for _ in range(_STEPS):
        index, gathered = shared.index, shared.gathered
        coef, subgradient = _newton_step(now, shared, model.steps[index], metric[index], primal, dual, goal[0])
        fitted, step = gathered.dot(coef - base[index]), coef - now.coef
        fitted += start
        slopes, second = model.derivatives.of_folds(fitted, now.dropped, width(model))
        gradient = model.design.tdot(slopes)
        z = base - steps * gradient
        z[index] = coef + steps[index] * np.where(now.free, subgradient, -gradient[index])
        image, eigenvalues = _with_intercepts(model, base, z, *prox(z[: model.p]))
        used = (image != base) | (eigenvalues > 0)
        modest, used[index] = np.count_nonzero(used, axis=0) <= most, False
        if (entering := np.flatnonzero((used & modest).any(1))).size:
            shared = shared.grown(entering)
            index, coef = shared.index, np.vstack([coef, np.tile(base[entering], now.places.size)])

        image, eigenvalues = image[index], eigenvalues[index]
        subgradient, free = (z[index] - image) / steps[index], eigenvalues > 0
        residual, bend = gradient[index] + subgradient, np.where(free, 1 / eigenvalues - 1, 0) / steps[index]
        gaps = norms(residual, metric[index]), norms(image - coef, inverse_metric[index])
        met, error = modest & (gaps[0] <= goal[0]) & (gaps[1] <= goal[1]), np.hypot(gaps[0], gaps[1] / scale)
        if met.any():
            found.coef[index[:, None], now.places[met]] = image[:, met]
            found.done[now.places[met]] = not may_run_off(model, tol) or _resting(start, gathered.dot(step[:, met]))
        if not (going := modest & ~met & (error < primal + dual)).any():
            break
        now = _Folds(now.places, coef, image, subgradient, free, bend, residual, error, now.dropped, *second())
        now = now if going.all() else _Folds(*(x.compress(going, -1) for x in now if x is not None))  # type: ignore[arg-type]
    return found


def _with_intercepts(
    model: Model, base: np.ndarray, z: np.ndarray, image: np.ndarray, eigenvalues: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A prox and its derivative, followed by those of the intercepts. One that is not free stays at `base`."""
    free = np.broadcast_to(model.free_intercepts[:, None], z[model.p :].shape)
    return np.vstack([image, np.where(free, z[model.p :], base[model.p :])]), np.vstack([eigenvalues, free])


def _resting(fitted: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """For each fold. Predictions that run off to infinity keep their pace while the residual vanishes."""
    return (np.abs(moves) <= _RESTING * (1 + np.abs(fitted))).all((0, 1))


def _newton_step(
    now: _Folds, shared: Preconditioner, steps: np.ndarray, metric: np.ndarray, primal: float, dual: float, goal: float
) -> tuple[np.ndarray, np.ndarray]:
    """The new coefficients, and the subgradient that the penalty's curvature predicts on the free ones."""
    moved, diagonal = now.image - now.coef, now.bend + _DAMPING * now.error / primal / steps[:, None]
    of_loss = _product(shared.gathered, now)

    def product(x: np.ndarray) -> np.ndarray:
        return now.free * (of_loss(x) + diagonal * x)

    # What the prox has moved across the face, the linear model must follow.
    across = product(moved * ~now.free) if moved[~now.free].any() else 0
    size = norms(target := now.free * (now.bend * moved - now.residual) - across, metric)
    enough = np.maximum(size * np.minimum(_FORCING, (size / dual) ** _ORDER), goal / 4)
    step = conjugate_gradients(product, shared.on(now.free, diagonal, now.curvature), target, metric, enough)[0]
    return np.where(now.free, now.coef + step, now.image), now.subgradient + now.bend * (step - moved)


def _product(gathered: Gathered, now: _Folds) -> Product:
    """The Hessian of each fold's loss, times its column."""
    curvature, coupling = now.curvature, now.coupling

    def product(x: np.ndarray) -> np.ndarray:
        u = gathered.dot(x)
        if coupling is not None:
            return gathered.tdot(curvature * u - coupling(u))
        if curvature.ndim == 4:
            return gathered.tdot(np.einsum("ikmf,imf->ikf", curvature, u))
        return gathered.tdot(np.multiply(curvature, u, out=u))

    return product
