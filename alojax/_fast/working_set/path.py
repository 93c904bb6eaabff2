"""From one solution to the next: along λ, and to the fit without some rows."""

import dataclasses
from typing import NamedTuple

import numpy as np

from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum, solve
from alojax._jax.tolerances import tolerances
from alojax.core._solve.lambda_range import least_lambda
from alojax.core._solve.newton import Budget

_ENTERING = 32  # Directions that may enter at once, beyond as many as there are.
_NEAR = 0.8  # A λ at this share of the last is always tried at once.
_ROUGH = 1e-5  # The tolerance at a λ that is only on the way.
_SEARCHES = 30
_PASS = 6  # A factorization takes s³/3 operations, and a product with X on the face 2ns.


class Refits(NamedTuple):
    """Solutions without some folds, which are on the last axis."""

    coef: np.ndarray
    done: np.ndarray


def null(model: Model) -> Optimum:
    """The start of a path."""
    return _start(model, np.inf, model.null)


def _start(model: Model, lam: float, coef: np.ndarray) -> Optimum:
    point = model.at(coef)
    return Optimum(lam, point, -point.gradient, model.hessian(point))


def null_lambda(model: Model, budget: Budget) -> float | None:
    """The least λ beyond which the solution stays the same, if there is one."""
    start, tolerance = null(model), tolerances(np.float64)
    huge = np.abs(start.point.gradient).max() / tolerance.saturation
    if not (model.operator.kinked and huge > 0) or (found := solve(model, huge, start, budget)) is None:
        return None
    z, roots = model.argument(found.point.coef, model.steps, -found.point.gradient), np.sqrt(model.steps)
    reference, size = model.prox(z, huge * model.steps)[0], np.linalg.norm(z / roots)

    def stays(lam: float) -> np.bool_:
        return np.linalg.norm((model.prox(z, lam * model.steps)[0] - reference) / roots) <= tolerance.eps * size

    top = float(least_lambda(stays, huge))
    return top if top > huge * tolerance.eps else None


def reach(model: Model, lam: float, last: Optimum, budget: Budget) -> Optimum | None:
    """The solution at `lam`, by way of larger λ if too many directions would enter at once."""
    while (stop := _next_stop(model, lam, last)) > lam:
        found = solve(model, stop, last, dataclasses.replace(budget, tol=_ROUGH))
        if found is None:
            return None
        last = found
    return solve(model, lam, last, budget)


def _next_stop(model: Model, lam: float, last: Optimum) -> float:
    allowed = _ENTERING + (0 if last.directions is None else 2 * last.directions.free.size)
    for _ in range(_SEARCHES if model.operator.kinked else 0):
        if not 0 < lam < _NEAR * last.lam:
            break
        z = model.argument(last.point.coef, model.steps, -last.point.gradient)
        if np.count_nonzero(model.prox(z, lam * model.steps)[2][: model.p]) <= allowed:
            break
        lam = 2 * lam if last.lam == np.inf else (lam * last.lam) ** 0.5
    return lam


def at_fit(model: Model, lam: float, coef: np.ndarray, budget: Budget) -> Optimum | None:
    """The solution, from coefficients that any route has found."""
    return solve(model, lam, _start(model, lam, coef), budget)


def refit(model: Model, full: Optimum, budget: Budget, dropped: np.ndarray) -> Refits:
    """The solution without one fold, from the factored one with it. `dropped` marks its rows, `(n, 1)`."""
    model = model.without(rows := np.flatnonzero(dropped))
    point = model.at(full.point.coef)
    hessian = full.hessian.without(rows) if full.hessian.coupling is None else model.hessian(point)
    dear = full.system is not None and full.system.directions.support.size**2 > _PASS * len(dropped)
    start = full._replace(point=point, hessian=hessian, system=full.system if dear else None)
    found = solve(model, full.lam, start, budget)
    return Refits((found or full).point.coef[:, None], np.array([found is not None]))
