"""Any smooth loss with an elastic net, from one Hessian for each λ.

The Hessian at a solution gives its leverages, and then serves the next λ: each step there minimizes the quadratic
model with that Hessian exactly, and so follows the changes of face. Such steps converge linearly, and quickly while the
Hessian is near the true one. When they slow down, or a column outside the working set is wanted, it is built anew.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled, one_kernel
from alojax._jax.control import scan
from alojax._leave_out.approximate import LeftOut, newton_is_exact
from alojax._leave_out.refits import Refit, Refitted
from alojax._operator.numeric_prox import derivative
from alojax._problem.design import StoredDesign
from alojax._problem.problem import Point, Problem, prepare
from alojax._routes import elastic_net, general
from alojax._routes.job import Fits, Job
from alojax._routes.protocol import Refits, Route
from alojax._routes.strides import STRIDE, at, over_strides
from alojax._routes.working_set import WorkingSet
from alojax._solve.newton import Budget, satisfied
from alojax._solve.recession import runs_off
from alojax._tolerances import tolerances
from alojax.regularizers._elastic_net import L1

_CANDIDATES = 24  # Inactive columns in the working set, at least.
_SLOW = 0.7  # A step that leaves this share of the error calls for a new Hessian.
_HALVINGS, _REBUILDS = 30, 40


class _Model(NamedTuple):
    """The problem, with the penalty Σ bounds·|β| + ½ ridge·β² on the coefficients and the intercept."""

    problem: Problem
    bounds: Array
    ridge: Array
    varying: Array
    refitting: Array  # Whether only the solution is wanted, and not the Hessian there.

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


def _applies(job: Job) -> bool:
    nets = elastic_net.nets(job)
    fits = job.data.X.shape[1] < _capacity(job) or any(net.kinked for net in nets)
    return bool(nets) and fits and not job.data.loss.kinked


def _capacity(job: Job) -> int:
    """The most columns in a working set. Far beyond the number of rows, the general route's dual side is better."""
    n, p = job.data.X.shape
    lasso = all(isinstance(net, L1) for net in elastic_net.nets(job))  # Its face has at most n columns.
    return min(p + 1, n + 32 if lasso else 2 * n, elastic_net.TABLEAU_SIZE)


def _lambda_range(job: Job) -> tuple[float, float]:
    def quick_fit(problem: Problem, lam: float) -> Point | None:
        model = _model(job, problem)
        point, _, _, trusted = _advance(_null_trail(job, model), model, np.float64(lam), job.budget, job.plain_alo)[1]
        return point if trusted else None

    return general.lambda_range(job, quick_fit)


def _fits(job: Job) -> tuple[Fits, Array]:
    model, plan = _model(job, prepare(job.data)), job.plan

    def step(trail: _Trail, lam: Array) -> tuple[_Trail, tuple]:
        return _advance(trail, model, lam, job.budget, job.plain_alo)

    found = scan(step, _null_trail(job, model), job.lambdas, plan.label("path"), plan.solver_threads)
    return _summary(model.problem, *found)


def _refits(job: Job) -> Refits:
    """A fold's refit is one more step of the path, by the same program."""
    assert job.folds is not None
    labels, capacity = job.folds.labels, _capacity(job)
    models: list[_Model] = []

    def methods(problem: Problem, lam: Array, full: Point) -> Iterable[Refit]:
        if not models:
            models.append(_model(job, problem)._replace(refitting=np.True_))  # type: ignore[arg-type]

        def run(batch: Array) -> Refitted:
            dropped = labels == batch[0]
            model = models[0]._replace(problem=problem.without(dropped))
            trail = _trail(model, full.coef, full.fitted, capacity)
            found, _, _, trusted = _advance(trail, model, lam, job.budget, job.plain_alo)[1]
            return Refitted(found.fitted, dropped & np.asarray(trusted))

        return [Refit(lambda: run, 1)]

    return general.refits(job, methods)


def _model(job: Job, problem: Problem) -> _Model:
    penalty = _penalty(problem, elastic_net.parts(job.data.terms, job.data.X.shape[1]))
    return _Model(problem, *penalty, np.False_)  # type: ignore[arg-type, call-arg]


@compiled
def _penalty(problem: Problem, parts: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    bounds, ridge = (jnp.pad(part, (0, int(problem.intercept))) for part in parts)
    return bounds, ridge, problem.design.matrix.T.row_norms(problem.loss.weights) > 0


def _null_trail(job: Job, model: _Model) -> _Trail:
    return _trail(model, np.zeros(model.bounds.shape), model.problem.offset, _capacity(job))


@functools.partial(compiled, static="capacity")
def _trail(model: _Model, coef: Array, fitted: Array, capacity: int) -> _Trail:
    return _Trail(model.point(coef, fitted), WorkingSet.empty(capacity, coef.dtype), jnp.array(True))


@compiled
def _summary(
    problem: Problem, points: Point, hat: Array | None, curvature: Array, trusted: Array
) -> tuple[Fits, Array]:
    left_out = None
    if hat is not None:
        slack = 1 - curvature * hat
        saturated = slack <= tolerances(hat.dtype).saturation
        steps = hat * points.multiplier / jnp.where(saturated, 1, slack)
        left_out = LeftOut.of_steps(points.fitted, steps, curvature * hat, saturated, newton_is_exact(problem))
    return Fits(*jax.vmap(problem.lowered)(points), points.multiplier, trusted, left_out), trusted.all()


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
        return (
            point,
            _rebuilt(model, point, working, foreseen, ~(done & model.refitting)),
            count + taken,
            rounds + 1,
            done,
        )

    zero = jnp.zeros((), jnp.int32)
    point, working, _, _, done = jax.lax.while_loop(
        lambda state: trail.trusted & ~state[4] & (state[2] < budget.max_iter) & (state[3] < _REBUILDS),
        round_,
        (trail.point, trail.working, zero, zero, jnp.array(False)),
    )
    curvature, hat = model.curvature(point), None
    # Where the loss has flattened in every row, a small residual does not show a solution.
    trusted = done & (jnp.max(curvature * problem.row_step) > tolerance.stiff)
    if not problem.loss.piecewise_quadratic:
        # Unpenalized columns may have separated the rows that have flattened. The search for such a direction is dear
        # to compile, so it is there only if weights could leave some columns free. If all are, the general route looks.
        flat = (problem.loss.weights > 0) & (curvature * problem.row_step < jnp.sqrt(budget.tol))
        trusted &= jnp.any(model.bounds + model.ridge > 0) | ~flat.any()
        if elastic_net.weighted(problem.columns.operators[0]):
            trusted &= ~runs_off(problem, lam, point, budget.tol)
    if leave_out:
        hat, magnification = working.hat(model.design)
        whole = jnp.count_nonzero(working.signs) == jnp.count_nonzero(_signs(model, point))
        accurate = whole & (tolerance.eps * magnification <= tolerance.saturation / 10) & jnp.isfinite(hat).all()
        trusted &= accurate | model.refitting
    return _Trail(point, working, trusted), (point, hat, curvature, trusted)


def _signs(model: _Model, point: Point) -> Array:
    """The face. A column that varies and has no kink is always on it."""
    return jnp.where((model.bounds == 0) & model.varying, 1, jnp.sign(point.coef))


def _rebuilt(model: _Model, point: Point, working: WorkingSet, subgradient: Array, needed: Array) -> WorkingSet:
    """The working set at `point`, with the columns whose `subgradient` is nearest to their bounds or beyond."""
    signs = _signs(model, point)
    urge = jnp.where(
        signs != 0, jnp.inf, jnp.where(model.bounds > 0, jnp.minimum(jnp.abs(subgradient) / model.bounds, 1e30), 0)
    )
    active = jnp.count_nonzero(signs)
    wanted = jnp.clip(jnp.sum(urge > 1) - active, 0, jnp.maximum(active, 2 * _CANDIDATES))
    curvature = model.curvature(point)
    order = jax.lax.top_k(urge.astype(jnp.float32), min(urge.size, working.columns.size))[1]  # Far quicker than a sort.
    # Without its rows a face can be singular. A damped step runs along such a direction until a coefficient is zero.
    damping = jnp.where(model.refitting, tolerances(curvature.dtype).root, 0)
    count = jnp.where(needed, active + wanted + _CANDIDATES, 0)
    return working.rebuilt(model.design, curvature, model.ridge, damping, order, count, signs)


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


ROUTE = Route(_applies, _lambda_range, _fits, _refits)
