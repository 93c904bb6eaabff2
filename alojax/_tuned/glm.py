"""Any smooth loss with an elastic net, from one Hessian for each λ.

The Hessian at a solution gives its leverages, and then serves the next λ: each step there minimizes the quadratic
model with that Hessian exactly, and so follows the changes of face. Such steps converge linearly, and quickly while the
Hessian is near the true one. When they slow down, or a column outside the working set is wanted, it is built anew.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core.backend import compiled, one_kernel
from alojax._core.control import scan
from alojax._core.numeric_prox import derivative
from alojax._core.tolerances import tolerances
from alojax._leave_out.approximate import LeftOut, newton_is_exact
from alojax._problem.design import StoredDesign
from alojax._problem.problem import Data, Point, Problem, prepare
from alojax._solve.newton import Budget, satisfied
from alojax._tuned.shortcut import Shortcut
from alojax._tuned.strides import STRIDE, at, over_strides
from alojax._tuned.working_set import WorkingSet

_CANDIDATES = 24  # Inactive columns in the working set, at least.
_SLOW = 0.7  # A step that leaves this share of the error calls for a new Hessian.
_HALVINGS, _REBUILDS = 30, 40


class _Model(NamedTuple):
    """The problem, with the penalty Σ bounds·|β| + ½ ridge·β² on the coefficients and the intercept."""

    problem: Problem
    bounds: Array
    ridge: Array
    varying: Array

    @property
    def design(self) -> Array:
        assert isinstance(self.problem.design, StoredDesign)
        return self.problem.design.transposed

    def losses(self, u: Array) -> Array:
        loss = self.problem.loss
        return loss.weights * loss.loss(jnp.where(loss.weights > 0, u, 0), loss.y)

    def objective(self, coef: Array, fitted: Array) -> tuple[Array, Array]:
        """Its value, and the size to which its rounding is relative."""
        losses, penalty = self.losses(fitted), jnp.sum(self.bounds * jnp.abs(coef) + self.ridge * coef**2 / 2)
        return losses.sum() + penalty, jnp.abs(losses).sum() + penalty

    def point(self, coef: Array, fitted: Array) -> Point:
        slopes = derivative(self.losses)(fitted)
        return Point(coef, -(self.design @ slopes), fitted, slopes)

    def curvature(self, point: Point) -> Array:
        return derivative(derivative(self.losses))(point.fitted)

    def gaps(self, point: Point) -> Array:
        """The squares of the distances from the optimality conditions, in the solver's metric."""
        descent = point.subgradient - self.ridge * point.coef
        nearest = jnp.where(
            point.coef == 0, jnp.clip(descent, -self.bounds, self.bounds), jnp.sign(point.coef) * self.bounds
        )
        return (descent - nearest) ** 2 * self.problem.column_step


class _Trail(NamedTuple):
    """The last solution and its working set."""

    point: Point
    working: WorkingSet
    trusted: Array


class _Steps(NamedTuple):
    point: Point
    working: WorkingSet
    target: Array  # The model's last minimum, and the step to it, in the slots
    step: Array
    error: Array
    taken: Array
    stop: Array


def glm_path(
    data: Data,
    parts: tuple[Array, Array],
    capacity: int,
    lambdas: Array,
    budget: Budget,
    leave_out: bool,
    label: str | None,
    lanes: int,
) -> Shortcut:
    """The fits at falling `lambdas`, and their ALO predictions if asked. `parts` weigh |β| and ½β²."""
    problem = prepare(data)
    model, trail = _start(problem, parts, capacity)
    found = scan(lambda trail, lam: _advance(trail, model, lam, budget, leave_out), trail, lambdas, label, lanes)
    return _summary(problem, *found)


@functools.partial(jax.jit, static_argnames="capacity")
def _start(problem: Problem, parts: tuple[Array, Array], capacity: int) -> tuple[_Model, _Trail]:
    bounds, ridge = (jnp.pad(part, (0, int(problem.intercept))) for part in parts)
    model = _Model(problem, bounds, ridge, problem.design.matrix.T.row_norms(problem.loss.weights) > 0)
    point = model.point(jnp.zeros_like(model.bounds), problem.offset)
    return model, _Trail(point, WorkingSet.empty(capacity, point.coef.dtype), jnp.array(True))


@jax.jit
def _summary(problem: Problem, points: Point, hat: Array | None, curvature: Array, trusted: Array) -> Shortcut:
    left_out = None
    if hat is not None:
        slack = 1 - curvature * hat
        saturated = slack <= tolerances(hat.dtype).saturation
        steps = hat * points.multiplier / jnp.where(saturated, 1, slack)
        left_out = LeftOut.of_steps(points.fitted, steps, curvature * hat, saturated, newton_is_exact(problem))
    return Shortcut(*jax.vmap(problem.lowered)(points), left_out, trusted.all())


@functools.partial(compiled, static="leave_out", donate="trail")
def _advance(
    trail: _Trail, model: _Model, lam: Array, budget: Budget, leave_out: bool
) -> tuple[_Trail, tuple[Point, Array | None, Array, Array]]:
    """Solve at the next λ. After a failure nothing more is tried, since the general route will run."""
    model = model._replace(bounds=lam * model.bounds, ridge=lam * model.ridge)
    problem, tolerance = model.problem, tolerances(lam.dtype)

    def solved(point: Point, error: Array) -> Array:
        return satisfied(problem, point, (error, jnp.zeros_like(error)), budget.tol, jnp.inf)

    def round_(state: tuple[Point, WorkingSet, Array, Array, Array]) -> tuple[Point, WorkingSet, Array, Array, Array]:
        point, working, count, rounds, _ = state
        zero, error = jnp.zeros_like(working.scales), jnp.sqrt(model.gaps(point).sum())
        point, working, _, _, error, taken, _ = jax.lax.while_loop(
            lambda steps: ~steps.stop & ~solved(steps.point, steps.error) & (count + steps.taken < budget.max_iter),
            functools.partial(_step, model),
            _Steps(point, working, zero, zero, error, jnp.zeros_like(count), working.used == 0),
        )
        done = solved(point, error)
        # At a solution the set is for the next λ, where the subgradient has moved on as it did from the last.
        foreseen = point.subgradient + jnp.where(done, point.subgradient - trail.point.subgradient, 0)
        return point, _rebuilt(model, point, working, foreseen), count + taken, rounds + 1, done

    zero = jnp.zeros((), jnp.int32)
    point, working, _, _, done = jax.lax.while_loop(
        lambda state: trail.trusted & ~state[4] & (state[2] < budget.max_iter) & (state[3] < _REBUILDS),
        round_,
        (trail.point, trail.working, zero, zero, jnp.array(False)),
    )
    curvature, hat = model.curvature(point), None
    # Where the loss has flattened in every row, a small residual does not show a solution.
    trusted = done & (jnp.max(curvature * problem.row_step) > tolerance.stiff)
    if leave_out:
        hat, magnification = working.hat(model.design)
        whole = jnp.count_nonzero(working.signs) == jnp.count_nonzero(_signs(model, point))
        trusted &= whole & (tolerance.eps * magnification <= tolerance.saturation / 10) & jnp.isfinite(hat).all()
    return _Trail(point, working, trusted), (point, hat, curvature, trusted)


def _signs(model: _Model, point: Point) -> Array:
    """The face. A column that varies and has no kink is always on it."""
    return jnp.where((model.bounds == 0) & model.varying, 1, jnp.sign(point.coef))


def _rebuilt(model: _Model, point: Point, working: WorkingSet, subgradient: Array) -> WorkingSet:
    """The working set at `point`, with the columns whose `subgradient` is nearest to their bounds or beyond."""
    signs = _signs(model, point)
    urge = jnp.where(
        signs != 0, jnp.inf, jnp.where(model.bounds > 0, jnp.minimum(jnp.abs(subgradient) / model.bounds, 1e30), 0)
    )
    active = jnp.count_nonzero(signs)
    wanted = jnp.clip(jnp.sum(urge > 1) - active, 0, jnp.maximum(active, 2 * _CANDIDATES))
    curvature = model.curvature(point)
    order = jax.lax.top_k(urge.astype(jnp.float32), min(urge.size, working.columns.size))[1]  # Far quicker than a sort.
    return working.rebuilt(model.design, curvature, model.ridge, order, active + wanted + _CANDIDATES, signs)


def _step(model: _Model, steps: _Steps) -> _Steps:
    point, tolerance = steps.point, tolerances(steps.error.dtype)
    descent = point.subgradient - model.ridge * point.coef
    working, target, changed = steps.working.minimum(point.coef, descent, model.bounds)
    # Anderson's mixing with the last minimum, which lies on the same face.
    step = target - working.in_slots(point.coef)
    turn = step - steps.step
    mixing = jnp.where(changed | (steps.taken == 0), 0, jnp.clip(jnp.nan_to_num(turn @ step / (turn @ turn)), -1, 0.5))
    slots = (target - mixing * (target - steps.target)) * working.scales
    coef = jnp.zeros_like(point.coef).at[working.columns].add(slots)
    fitted = _fitted(model.problem.offset, slots, working.columns, model.design, working.used)

    before, size = model.objective(point.coef, point.fitted)
    allowed = before + tolerance.snap * (size + jnp.abs(point.fitted) @ jnp.abs(point.multiplier))
    coef, fitted, halvings = jax.lax.while_loop(
        lambda trial: ~(model.objective(*trial[:2])[0] <= allowed) & (trial[2] < _HALVINGS),
        lambda trial: ((trial[0] + point.coef) / 2, (trial[1] + point.fitted) / 2, trial[2] + 1),
        (coef, fitted, 0),
    )
    point = model.point(coef, fitted)
    gaps = model.gaps(point)
    error, inside = jnp.sqrt(gaps.sum()), jnp.sqrt(jnp.where(working.scales > 0, gaps[working.columns], 0).sum())
    stop = (halvings > 0) | (inside < error / 3) | ~((error < _SLOW * steps.error) | changed)
    return _Steps(point, working, target, step, error, steps.taken + 1, stop)


@one_kernel
def _fitted(offset: Array, coef: Array, columns: Array, design: Array, used: Array) -> Array:
    def take_in(start: Array, total: Array) -> Array:
        return sum((at(coef, start + k) * at(design, at(columns, start + k)) for k in range(STRIDE)), total)

    return over_strides(take_in, offset, used)
