"""The general solver: semismooth Newton steps on the optimality conditions, with a safeguard that always converges.

Plain *Newton* steps solve the problem on the current face and then apply the prox maps. From a nearby start a few of
them end on the exact face, at rounding level. When they stall, a *proximal* round follows: one step of the proximal
method of multipliers, whose dual is smooth and strongly convex, by Newton's method with a line search. Its step grows
from round to round, and Newton steps are tried again after each. Both kinds share one loop, so one factorization is
compiled.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.control import Values, choose
from alojax._jax.pytree import pytree
from alojax._linear.curvature import Curvature
from alojax._problem.problem import Point, Problem
from alojax._solve.face import Arguments, Face, Method, arguments, balance, evaluate, largest_balance, sizes
from alojax._solve.goals import emphasis
from alojax._solve.line_search import line_search
from alojax._solve.recession import RESTLESS, at_rest, runs_off
from alojax._tolerances import tolerances

_PATIENCE = 2  # Newton steps without progress that are borne at the start; one fewer after a proximal round.
_CROWDED_PATIENCE = 4  # Further ones on a degenerate face, where their error falls unevenly and proximal rounds creep.
_LEAP = 1e-2  # A Newton step that cuts the error to this share is kept, even if the next ones stall.
_BLOW_UP = 1e3
_FIRST_GROWTH = 3.0
_ROUND_STEPS = 20  # A round that needs more is dropped, and taken again with a shorter step.


@pytree
class Budget:
    tol: Values
    max_iter: Values


class Solution(NamedTuple):
    point: Point
    converged: Array
    steps: Array
    unsolvable: Array  # Whether the coefficients run off to infinity, so that more steps would not help


class _State(NamedTuple):
    at: Arguments
    proximal: Array
    scale: Array  # The factor on the steps, from `balance`. It is fixed within a round.
    growth: Array  # The step of a proximal round, over that of a Newton step.
    anchor: Point  # The centre of the proximal round, and in the end the solution.
    least_error: Array
    record: Array  # The error at the start, or at the last point of a Newton step that became the anchor.
    streak: Array  # Newton steps without progress, or steps of this proximal round.
    steps: Array
    converged: Array
    crowded: Array  # Whether the last face was degenerate.
    fitted: Array  # Of the last point.
    restless: Array  # Steps that went on moving it, although the residuals were small.

    @staticmethod
    def first(problem: Problem, start: Point, scale: Array) -> "_State":
        no, zero = jnp.array(False), jnp.zeros((), jnp.int32)
        return _State(
            at=arguments(problem, start, scale),
            proximal=no,
            scale=scale,
            growth=jnp.full_like(scale, _FIRST_GROWTH),
            anchor=start,
            least_error=jnp.full_like(scale, jnp.inf),
            record=jnp.zeros_like(scale),
            streak=zero,
            steps=zero,
            converged=no,
            crowded=no,
            fitted=start.fitted,
            restless=zero,
        )


def satisfied(
    problem: Problem,
    point: Point,
    gaps: tuple[Array, Array],
    tol: Array,
    cap: Array | float,
    scale: Array | float = 1.0,
) -> Array:
    """Whether the norms of the two linear equations' residuals are within `tol`, or within rounding.

    `cap` bounds the sizes that they are relative to, so that a point cannot pass by being huge. Far beyond it the prox
    maps are lost in rounding, and residuals of exactly zero mean nothing. Steps that are `scale` times longer resolve
    smaller multipliers.
    """
    whole, tolerance = sizes(problem, point), tolerances(point.coef.dtype)
    primal, dual = (jnp.minimum(size, cap) for size in whole)
    aspect = (problem.column_step.size / problem.row_step.size) ** 0.5
    offset = jnp.sqrt(jnp.sum(problem.offset**2 / problem.row_step))
    floor = tolerance.rounding * (1 + aspect) * (primal + offset + dual)
    resolved = tolerance.stiff * whole[0] <= cap
    fine = jnp.clip(tolerance.root * dual, floor / scale, floor)
    return resolved & (gaps[0] <= tol * dual + fine) & (gaps[1] <= tol * (primal + dual) + floor)


def gaps(problem: Problem, point: Point, linear: Point, factors: tuple[Any, Any] = (1, 1)) -> tuple[Array, Array]:
    """The norms by which a point of the prox maps misses the linear equations, which `linear` satisfies."""
    columns = jnp.sum((factors[0] * (point.subgradient - linear.subgradient)) ** 2 * problem.column_step)
    return jnp.sqrt(columns), jnp.sqrt(jnp.sum((factors[1] * (point.fitted - linear.fitted)) ** 2 / problem.row_step))


def _emphasis(problem: Problem, point: Point, tol: Array) -> tuple[Any, Any]:
    """The `emphasis` of each output, for each column and each row. A further row belongs to no output."""
    if not problem.outputs or problem.loss.y.size != problem.n:
        return 1, 1

    def by_output(columns: Array, rows: Array) -> Array:
        return columns.reshape(-1, *problem.outputs).sum(0) + problem.by_row(rows).sum(0)

    column_step, row_step = problem.column_step, problem.row_step
    primal = by_output(
        point.coef**2 / column_step, ((point.fitted - problem.offset) ** 2 + problem.offset**2) / row_step
    )
    dual = by_output(point.subgradient**2 * column_step, point.multiplier**2 * row_step)
    y, aspect = problem.by_row(problem.loss.y.ravel()), (column_step.size / row_step.size) ** 0.5
    columns, rows = emphasis(primal, dual, y, tol, aspect)
    return jnp.resize(columns, column_step.shape), jnp.ones_like(row_step).at[: problem.n].set(
        jnp.resize(rows, (problem.n,))
    )


def solve(problem: Problem, lam: Array, start: Point, budget: Budget, method: Method) -> Solution:
    """Solve at one λ. Not differentiable."""
    tolerance, shortest, longest = tolerances(lam.dtype), _shortest(problem, lam), largest_balance(lam.dtype)
    # A start can be huge too, so sizes count only up to a large multiple of the data's.
    data = jnp.maximum(jnp.maximum(jnp.abs(problem.loss.y).max(), jnp.abs(problem.offset).max()), 1)
    ceiling = data * jnp.sqrt(jnp.sum(1 / problem.row_step)) / tolerance.saturation
    coupled = problem.loss.loss.coupled
    levelled = problem.loss.loss.ignores_level(problem.by_row(problem.offset), problem.loss.y)

    def iterate(state: _State) -> _State:
        at, proximal, anchor = state.at, state.proximal, state.anchor
        point = evaluate(problem, lam, at)
        # A proximal round's own variable is the multiplier w for which at.rows = anchor.fitted + step·w.
        multiplier = jnp.where(proximal, (at.rows - anchor.fitted) / at.row_step, point.multiplier)
        linear = problem.completed(point.coef, multiplier)
        gap = gaps(problem, point, linear, _emphasis(problem, point, budget.tol))
        cap = jnp.minimum(100 * sum(sizes(problem, anchor)), ceiling)
        met = ~proximal & satisfied(problem, point, gap, budget.tol, cap, state.scale)
        moving = jnp.array(False)
        if coupled:
            moving = met & ~at_rest(problem.by_row(point.fitted), problem.by_row(point.fitted - state.fitted), levelled)
        met &= ~moving
        # Multipliers that are lost in the rounding of x + τv meet any condition, so they get a longer step.
        blurred = met & _unresolved(problem, point, state.scale) & (state.scale < longest)
        converged = met & ~blurred

        error = jnp.hypot(gap[0] * state.scale, gap[1])
        count = jnp.where(~proximal & (error < 0.8 * state.least_error), 0, state.streak + 1)
        patience = (
            jnp.where(state.growth == _FIRST_GROWTH, _PATIENCE, _PATIENCE - 1) + _CROWDED_PATIENCE * state.crowded
        )
        stalled = ~proximal & ~met & ~moving & ((count > patience) | ~(error <= _BLOW_UP * state.least_error))

        damping = _damping(problem, state)
        descent = linear.fitted - point.fitted - damping * (multiplier - anchor.multiplier)
        settled = proximal & (_round_ends(problem, state, point, multiplier, descent, damping) | (count > _ROUND_STEPS))

        stepping = ~(met | stalled | settled)
        at, crowded = jax.lax.cond(
            method.largest(stepping) > 0,
            lambda: _step(problem, lam, state, point, linear, descent, damping, proximal & stepping, method),
            lambda: (at, state.crowded),
        )

        failed = (count > _ROUND_STEPS) | ~jnp.isfinite(error)
        advanced = settled & ~failed
        outcome = Point(point.coef, linear.subgradient, point.fitted, multiplier)
        leap = ~proximal & (error < _LEAP * state.record) & (sum(sizes(problem, point)) <= cap)
        anchor = choose(met | leap, point, choose(advanced, outcome, anchor))
        scale = jnp.clip(balance(problem, point, shortest), state.scale / 10, state.scale * 10)
        scale = jnp.where(advanced, scale, state.scale)
        scale = jnp.where(blurred, jnp.minimum(scale * tolerance.root / tolerance.rounding, longest), scale)
        # The easier a round was, the longer the next one's step.
        factor = jnp.where(failed, 0.1, jnp.maximum(8 * 0.8 ** count.astype(scale.dtype), 0.5))
        limit = 1 / tolerance.stiff
        growth = jnp.where(settled, jnp.clip(state.growth * factor, 1 / limit, limit), state.growth)
        return _State(
            at=choose(stepping, at, arguments(problem, anchor, jnp.where(stalled, scale * growth, scale))),
            proximal=stalled | (proximal & ~settled),
            scale=scale,
            growth=growth,
            anchor=anchor,
            least_error=jnp.where(proximal | blurred, jnp.inf, jnp.minimum(error, state.least_error)),
            record=jnp.where(leap | (state.steps == 0), error, state.record),
            streak=jnp.where(stepping, count, 0),
            steps=state.steps + (stepping | stalled),
            converged=converged,
            crowded=crowded,
            fitted=point.fitted,
            restless=state.restless + moving,
        )

    state = _State.first(problem, start, balance(problem, start, shortest))
    state = jax.lax.while_loop(
        lambda state: ~state.converged & (state.steps <= budget.max_iter) & (state.restless <= RESTLESS), iterate, state
    )
    lost = runs_off(problem, lam, state.anchor, budget.tol, _unresolved(problem, state.anchor, state.scale))
    return Solution(state.anchor, state.converged & ~lost, state.steps, lost | (state.restless > RESTLESS))


def _shortest(problem: Problem, lam: Array) -> Array | float:
    """The least scale of the steps.

    A strong smooth penalty lets the multipliers move the predictions only by the share that its prox leaves. Rows on
    a kink have no curvature to set their step, and with a longer one their multipliers would creep.
    """
    if not problem.loss.kinked or any(operator.kinked for operator in problem.columns.operators):
        return 1.0
    p, unit = problem.p, jnp.sqrt(problem.column_step)
    share = jnp.mean(jnp.abs(problem.columns.prox(unit, problem.column_step, lam) / unit)[:p])
    # With a still shorter step, rounding would keep the multipliers from their tolerance.
    return jnp.clip(share, tolerances(lam.dtype).root ** 0.4, 1)


def _unresolved(problem: Problem, point: Point, scale: Array) -> Array:
    """Whether at this scale of the steps the multipliers keep less than half their digits."""
    (primal, dual), tolerance = sizes(problem, point), tolerances(scale.dtype)
    return tolerance.rounding * primal > tolerance.root * dual * scale


def _step(
    problem: Problem,
    lam: Array,
    state: _State,
    point: Point,
    linear: Point,
    descent: Array,
    damping: Array,
    searching: Array,
    method: Method,
) -> tuple[Arguments, Array]:
    """The arguments of the prox maps after one Newton step of either kind, and whether its face was degenerate."""
    at, proximal, growth = state.at, state.proximal, state.growth
    face = Face.at(problem, lam, at, method, ties=False)
    crowded = face.degenerate
    # The Hessian of a round's dual is the face's system with the curvatures 1/(τd), which are all finite.
    columns = Curvature.of_compliance(at.column_step * face.columns.bottom, at.column_step / growth)
    rows = Curvature.of_compliance(at.row_step * face.rows.bottom + damping, at.row_step / growth)
    face = dataclasses.replace(
        face, columns=choose(proximal, columns, face.columns), rows=choose(proximal, rows, face.rows)
    )
    p = jnp.where(proximal, 0, linear.subgradient - point.subgradient)
    q = jnp.where(proximal, -descent, point.fitted - linear.fitted)
    coef, multiplier = face.solve(p, q, tolerances(p.dtype).optimality)
    end = problem.completed(point.coef + coef, jnp.where(proximal, 0, point.multiplier) + multiplier)
    direction = at._replace(columns=at.column_step * end.subgradient, rows=at.row_step * multiplier)
    length = line_search(problem, lam, at, point, direction, multiplier @ descent, damping, searching)
    moved = at._replace(columns=at.columns + length * direction.columns, rows=at.rows + length * direction.rows)
    return choose(proximal, moved, arguments(problem, end, state.scale)), crowded


def _damping(problem: Problem, state: _State) -> Array:
    """The weight of a round's proximal term on the multipliers, which only rows with kinks depend on."""
    kinked = np.repeat([operator.kinked for operator in problem.rows.operators], problem.rows.sizes)
    # Independent rows determine their multipliers without damping, which would only slow the weakest directions.
    weight = state.scale / jnp.maximum(state.growth, 1) if problem.independent else state.scale
    return problem.row_step * jnp.where(kinked, weight, 1e-3) / state.growth


def _round_ends(
    problem: Problem, state: _State, point: Point, multiplier: Array, descent: Array, damping: Array
) -> Array:
    """Whether the round's gradient is small beside the distance that it has come."""
    anchor = state.anchor
    primal = jnp.sum((point.coef - anchor.coef) ** 2 / problem.column_step)
    primal += jnp.sum((point.fitted - anchor.fitted) ** 2 / problem.row_step)
    dual = jnp.sum((multiplier - anchor.multiplier) ** 2 * damping) * state.scale * state.growth
    return ~(jnp.sum(descent**2 / problem.row_step) * state.growth > primal + dual)
