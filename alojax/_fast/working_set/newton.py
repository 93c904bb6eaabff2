"""Newton's method on the face, from a solution nearby.

A step solves the problem on the present face. The prox then shows the next face: it drops what has crossed a kink, and
admits what the gradient pulls off one. While the face stays, so does its factorization, as long as the steps gain
quickly. The first step is on the face of the start, and so follows the tangent of the path.

Such steps can cycle. Then rounds of the proximal point method, which always converges, bring the start nearer.
"""

from typing import Any, NamedTuple

import numpy as np

from alojax._fast.working_set import goals as targets
from alojax._fast.working_set.design import Hessian
from alojax._fast.working_set.directions import Directions
from alojax._fast.working_set.model import Iterate, Model
from alojax._fast.working_set.proximal import proximal_round
from alojax._fast.working_set.splitting import split_round, splits
from alojax._fast.working_set.systems import System, factor
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import Identity, Reflections
from alojax.core._solve.newton import Budget

_STEPS = 500  # After these the general solver is the better hope.
_PATIENCE = 3  # Steps without progress that are borne at first; one fewer after a proximal round.
_BLOW_UP = 1e2
_RESTLESS = 4  # Steps that may fail `_at_rest` once the residuals are small
_SLOW = 0.1  # A step that leaves this share of the error calls for a new factorization.
_NEAR, _REMEASURED = 4, 4  # The goal is worked out anew within this factor of it, and after so many steps.
_REACH = 12.0  # Of a step in u under a joint loss. A longer one could end where rounding hides that u runs off.
_WIDENING = 10.0
_FIRST_GROWTH = 10.0
_SPLITTINGS = 8  # Each is on the loss's model at the end of the last, so a few are needed unless it is quadratic.
_TOLERANCE = tolerances(np.float64)


class Optimum(NamedTuple):
    """`system` is that of a point nearby: `fresh` if that was at this λ, and `current` if it holds here too."""

    lam: float
    point: Iterate
    subgradient: np.ndarray
    hessian: Hessian
    directions: Directions | None = None
    system: System | None = None
    fresh: bool = False
    current: bool = False


@np.errstate(all="ignore")
def solve(model: Model, lam: float, start: Optimum, budget: Budget) -> Optimum | None:
    """The solution at `lam`; or `None` if the steps do not reach it, or its face is too large."""
    subgradient = start.subgradient * lam / start.lam if 0 < start.lam < np.inf else -start.point.gradient
    start = start._replace(lam=lam, subgradient=subgradient)
    left, patience = min(int(budget.max_iter), _STEPS), _PATIENCE
    balance = _balance(*sizes(model, start.point, subgradient))
    growth = _FIRST_GROWTH * balance
    trial, nearer, splittings = start.point.coef, start, _SPLITTINGS * splits(model)
    while left >= 0:
        found, taken = _newton(model, nearer if splittings else start, float(budget.tol), left, patience)
        if found is not None:
            # A subgradient that has become tiny on the way is lost in the rounding of β + τv, and needs a longer τ.
            blurred = _TOLERANCE.stiff * _balance(*sizes(model, found.point, found.subgradient)) > balance
            sharper = blurred and _newton(model, found._replace(system=None), float(budget.tol), left, patience)[0]
            return sharper or found
        left, patience, settled = left - taken, _PATIENCE - 1, False
        if splittings := max(splittings - 1, 0):  # These need not converge, so the start is kept for those that do.
            hessian = model.renewed(nearer.hessian, nearer.point)
            nearer = Optimum(lam, *split_round(model, lam, nearer.point, nearer.subgradient, hessian), hessian)
            continue
        while left >= 0 and not settled:
            hessian = model.renewed(start.hessian, start.point)
            end, taken = proximal_round(model, lam, start.point, trial, hessian, growth)
            left -= taken + 1
            # The easier a round was, the longer the next one's step.
            growth = min(growth * (0.1 if end is None else max(30 * 0.7**taken, 1)), 1 / _TOLERANCE.optimality)
            if end is not None:
                settled = np.array_equal(end.point.coef == 0, start.point.coef == 0)
                start, trial = Optimum(lam, end.point, end.subgradient, hessian), end.trial
    return None


def _newton(model: Model, start: Optimum, tol: float, left: int, patience: int) -> tuple[Optimum | None, int]:
    """The solution, unless the steps stall; and how many they were.

    A first step that is not `whole` takes the face of the start for granted.
    """
    lam, point, subgradient, hessian, _, system, *_ = start
    primal, dual = sizes(model, point, subgradient)
    scale, roots, restless = step_scale(model, primal, dual), np.sqrt(model.steps), 0
    steps, prox_steps, structured = scale * model.steps, lam * scale * model.steps, model.operator.structured
    least, last, streak = np.inf, np.inf, 0
    whole, fresh = system is None or not structured or not left, False
    crossed = np.zeros(0, int)
    cap = _BLOW_UP * (primal + dual)  # So that a point cannot pass the test by being huge.
    watched, factors = may_run_off(model, tol), emphasis(model, point, subgradient, tol)

    for count in range(left + 1):
        z = model.argument(point.coef, steps, subgradient)
        if whole:
            z[crossed] = (1 - _TOLERANCE.stiff) * steps[crossed] * subgradient[crossed]
            coef, basis, eigenvalues = model.prox(z, prox_steps)
        elif model.polyhedral and system is not None and not system.directions.curvature.any():
            coef = point.coef  # The penalty is linear on this face, so its prox would not move them.
        else:
            coef = model.prox(z, prox_steps)[0]
        subgradient, moved = (z - coef) / steps, coef - point.coef
        residual = point.gradient + subgradient
        gaps = _norm(factors[0] * residual * roots), _norm(factors[1] * moved / roots)
        goal = goals(point, primal, dual, tol)
        near = whole and gaps[0] <= _NEAR * goal[0]
        if near or count % _REMEASURED == _REMEASURED - 1:
            primal, dual = (min(size, cap) for size in sizes(model, point, subgradient))
            goal, factors = goals(point, primal, dual, tol), emphasis(model, point, subgradient, tol)
        if near and gaps[0] <= goal[0] and gaps[1] <= goal[1]:
            directions = Directions.of(basis, eigenvalues, steps)
            current = fresh and model.polyhedral and np.array_equal(eigenvalues, system.directions.eigenvalues)  # type: ignore[union-attr]
            found = Optimum(lam, point._replace(coef=coef), subgradient, hessian, directions, system, fresh, current)
            # Under a joint loss the rows keep their slopes while a whole set of them runs off.
            if not (watched and (hessian.coupling is not None or _flattened(model, point))):
                return found, count
            found = factored(model, found)
            hessian, system, restless = found.hessian, found.system, restless + 1
            if system is None or restless > _RESTLESS:
                return None, left + 1
            end = directions.added(coef, -system.solve(directions.restricted(residual)))
            if _at_rest(point.fitted, hessian.fitted(end - coef), model.ignores_level):
                return found, count
            least = last = np.inf

        error = np.hypot(gaps[0], gaps[1] / scale)
        streak = 0 if error < 0.8 * least else streak + 1
        if streak > patience or not error <= _BLOW_UP * max(least, dual / _BLOW_UP):
            break
        least = min(error, least) if count else least  # Else a small error can hide a long way.

        same = whole and system is not None and np.array_equal(eigenvalues > 0, system.directions.eigenvalues > 0)
        slow = count > 1 and error > _SLOW * last
        if whole and (slow or not same or not structured):  # A dense Jacobian costs more than a factorization.
            # The first step makes most of the way, so the curvature after it serves the rest.
            hessian = model.renewed(hessian, point) if slow or (count and not fresh) else hessian
            directions, fresh = Directions.of(basis, eigenvalues, steps), True
            system = factor(hessian, directions, 0.0, model.limit)
            # What the prox has moved across the face, the linear model must follow.
            across = directions.added(moved, -directions.restricted(moved))
            if system is not None and _norm(across / roots) > _TOLERANCE.root * error:
                residual[directions.support] += hessian.dot(across, directions.support)
        if system is None:
            return None, left + 1

        directions = system.directions
        along = directions.restricted(moved)
        step = system.solve(directions.curvature * along - directions.restricted(residual))
        if hessian.coupling is not None:
            change = hessian.gathered(directions.support).dot(directions.out(step)[:, None])
            step *= _REACH / max(np.abs(change).max(), _REACH)
        pulls = directions.restricted(subgradient) + directions.curvature * (step - along)
        end = np.concatenate([directions.added(coef, step - along), pulls])
        shares, length = _kinks_met(model, directions, subgradient, coef, end), 1.0
        if (first := shares.min(initial=1)) < 1 and _norm((end[: coef.size] - coef) / roots) > scale * dual:
            # The loss is nearly flat along so long a step, and only the first kink tells how far to go.
            origin, length = np.concatenate([coef, directions.restricted(subgradient)]), first
            end = origin + length * (end - origin)
        crossed = directions.support[shares <= length]
        coef, pulls = end[: coef.size], end[coef.size :]
        point, whole, last = model.at(coef, hessian), True, error
        subgradient = directions.added(-point.gradient, pulls + directions.restricted(point.gradient))
    return None, count + 1


def _kinks_met(
    model: Model, directions: Directions, subgradient: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """For each coefficient of the support, the share of a step at which it or its group passes a kink at zero.

    The prox is made to drop those. Between columns that are nearly alike a step goes far beyond the kink, where it
    would only turn their sign.
    """
    blockwise = isinstance(directions.basis, Identity | Reflections)
    if not (blockwise and model.operator.kinked and model.data.constraint is None):
        return np.full(directions.support.size, np.inf)
    start, end = directions.inner(before, subgradient), directions.inner(after, subgradient)
    return np.where((start > 0) & (end < 0), start / (start - end), np.inf)


def factored(model: Model, solution: Optimum) -> Optimum:
    """The solution with its own system, from which its leverages follow and the next solve starts."""
    hessian, system = model.renewed(solution.hessian, solution.point), solution.system
    assert solution.directions is not None
    if not (solution.current and hessian is solution.hessian):
        system = factor(hessian, solution.directions, 0.0, model.limit)
    return solution._replace(hessian=hessian, system=system, fresh=True, current=True)


def may_run_off(model: Model, tol: float) -> bool:
    """Whether the loss may have no minimum, and the tolerance is tight enough to tell."""
    return not model.data.loss.piecewise_quadratic and tol < _TOLERANCE.stiff


def _flattened(model: Model, point: Iterate) -> bool:
    """Whether some row has almost no slope, as it would if the coefficients were running off to infinity."""
    least = _TOLERANCE.stiff * (1 + np.abs(point.fitted).max()) / model.row_step
    return bool(np.any((np.abs(point.slopes) <= least) & (model.data.weights[:, None] > 0)))


def _at_rest(fitted: Any, change: Any, ignores_level: Any) -> Any:
    """Whether a Newton step has hardly changed the predictions, `(n, K)`. Those that run off keep their pace.

    Taking out their level spreads the rounding in one output's step over all, so the largest of a row counts for each.
    """
    change = change - ignores_level * change.mean(1, keepdims=True)
    size = 1 + abs(fitted) + ignores_level * abs(fitted).max(1, keepdims=True)
    return (abs(change) <= _TOLERANCE.stiff * size).all()


def goals(point: Iterate, primal: float, dual: float, tol: float) -> tuple[float, float]:
    """The norms that a solution may have of its residual, and of its move under the prox."""
    return targets.goals(primal, dual, tol, _aspect(point), float)


def emphasis(model: Model, point: Iterate, subgradient: np.ndarray, tol: float) -> tuple[Any, Any]:
    """For those two norms, the factor on each coefficient that holds a small output to a goal of its own."""
    if (count := point.fitted.shape[1]) == 1 or model.data.y.shape != point.fitted.shape:
        return 1.0, 1.0
    primal = (point.coef**2 / model.steps).reshape(-1, count).sum(0) + (point.fitted**2).sum(0) / model.row_step
    dual = (subgradient**2 * model.steps).reshape(-1, count).sum(0) + (point.slopes**2).sum(0) * model.row_step
    first, second = targets.emphasis(primal, dual, model.data.y, tol, _aspect(point))
    return np.resize(first, point.coef.size), np.resize(second, point.coef.size)


def _aspect(point: Iterate) -> float:
    return (point.coef.size / point.fitted.size) ** 0.5


def step_scale(model: Model, primal: float, dual: float) -> float:
    """Longer steps widen the flat parts of a polyhedral prox, so that a Newton step seldom jumps across one.

    Under bounds they would make the prox jump across the free range instead.
    """
    return _balance(primal, dual) * (_WIDENING if model.polyhedral and model.data.constraint is None else 1)


def _balance(primal: float, dual: float) -> float:
    """The factor on the steps at which β and τv have like sizes."""
    return min(max(primal / dual, 1), 1 / _TOLERANCE.snap) if dual > 0 else 1


def _norm(x: np.ndarray) -> float:
    return np.sqrt(x @ x)


def sizes(model: Model, point: Iterate, subgradient: np.ndarray) -> tuple[float, float]:
    """The norms of the primal and of the dual variables, in the metric of the steps."""
    primal = point.coef @ (point.coef / model.steps) + np.vdot(point.fitted, point.fitted) / model.row_step
    dual = subgradient @ (subgradient * model.steps) + np.vdot(point.slopes, point.slopes) * model.row_step
    return np.sqrt(primal), np.sqrt(dual)
