"""The general solver: semismooth Newton steps on the optimality conditions, with a safeguard that always converges.

*Bold* steps solve the problem on the current face and then apply the prox maps. From a nearby start a few of them end
on the exact face, at rounding level. When they stall, a *safe* round follows: one step of the proximal method of
multipliers, whose dual is smooth and strongly convex, by Newton's method with a line search. Its step grows from round
to round, and bold steps are tried again after each. Both kinds share one loop, so one factorization is compiled.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core.control import choose
from alojax._core.pytree import pytree
from alojax._core.tolerances import tolerances
from alojax._linear.curvature import Curvature
from alojax._problem.problem import Point, Problem
from alojax._solve.face import Arguments, Face, Method, arguments, balance, evaluate, sizes
from alojax._solve.line_search import line_search

_FIRST_PATIENCE = 2  # Bold steps without progress that are borne at the start; none is after a safe round.
_BLOW_UP = 1e3
_FIRST_GROWTH = 3.0
_GROWTH = 4.0
_ROUND_STEPS = 25
_ROUND_ACCURACY = 0.3


@pytree
class Budget:
    tol: Array
    max_iter: Array


class Solution(NamedTuple):
    point: Point
    converged: Array
    steps: Array


class _State(NamedTuple):
    at: Arguments
    safe: Array
    scale: Array  # The balance, fixed within a round.
    growth: Array  # The step of a safe round, over that of a bold step.
    anchor: Point  # The centre of the safe round.
    anchor_error: Array
    best: Point
    best_error: Array
    count: Array  # Bold steps without progress, or steps of this safe round.
    steps: Array
    converged: Array


def satisfied(problem: Problem, point: Point, gaps: tuple[Array, Array], tol: Array, cap: Array | float) -> Array:
    """Whether the norms of the two linear equations' residuals are within `tol`, or within rounding.

    `cap` bounds the sizes that they are relative to, so that a point cannot pass by being huge.
    """
    primal, dual = (jnp.minimum(size, cap) for size in sizes(problem, point))
    aspect = (problem.column_step.size / problem.row_step.size) ** 0.5
    offset = jnp.sqrt(jnp.sum(problem.offset**2 / problem.row_step))
    floor = tolerances(primal.dtype).rounding * (1 + aspect) * (primal + offset + dual)
    return (gaps[0] <= tol * dual + floor) & (gaps[1] <= tol * (primal + dual) + floor)


def gaps(problem: Problem, point: Point, linear: Point) -> tuple[Array, Array]:
    """The norms by which a point of the prox maps misses the linear equations, which `linear` satisfies."""
    columns = jnp.sum((point.subgradient - linear.subgradient) ** 2 * problem.column_step)
    return jnp.sqrt(columns), jnp.sqrt(jnp.sum((point.fitted - linear.fitted) ** 2 / problem.row_step))


def solve(problem: Problem, lam: Array, start: Point, budget: Budget, method: Method) -> Solution:
    """Solve at one λ. Not differentiable."""
    dtype = start.coef.dtype
    tolerance, infinity = tolerances(dtype), jnp.array(jnp.inf, dtype)

    def iterate(state: _State) -> _State:
        at, safe, anchor = state.at, state.safe, state.anchor
        point = evaluate(problem, lam, at)
        # A safe round's own variable is the multiplier w for which at.rows = anchor.fitted + step·w.
        linear = problem.completed(
            point.coef, jnp.where(safe, (at.rows - anchor.fitted) / at.row_step, point.multiplier)
        )
        gap = gaps(problem, point, linear)
        error = jnp.hypot(gap[0] * state.scale, gap[1])
        converged = ~safe & satisfied(problem, point, gap, budget.tol, 100 * sum(sizes(problem, anchor)))

        better = ~safe & (error < state.best_error)
        stalls = jnp.where(error < 0.8 * state.best_error, 0, state.count + 1)
        patience = jnp.where(jnp.isinf(state.anchor_error), _FIRST_PATIENCE, 0)
        stalled = ~safe & ~converged & ((stalls > patience) | ~(error <= _BLOW_UP * state.best_error))
        found = dataclasses.replace(point, subgradient=linear.subgradient)
        state = state._replace(
            best=choose(converged, point, choose(better, found, state.best)),
            best_error=jnp.where(better, error, state.best_error),
            count=jnp.where(safe, state.count + 1, stalls),
            converged=converged,
        )

        damping = at.row_step / state.growth**2
        descent = linear.fitted - point.fitted - damping * (linear.multiplier - anchor.multiplier)
        settled = safe & (_round_ends(problem, state, point, linear, descent) | (state.count > _ROUND_STEPS))

        def advanced() -> Arguments:
            face = Face.at(problem, lam, at, method)
            face = dataclasses.replace(
                face,
                columns=choose(
                    safe, _proximal(face.columns.bottom * state.growth, at.column_step / state.growth), face.columns
                ),
                rows=choose(
                    safe,
                    _proximal(face.rows.bottom * state.growth + 1 / state.growth, at.row_step / state.growth),
                    face.rows,
                ),
            )
            p = jnp.where(safe, 0, linear.subgradient - point.subgradient)
            q = jnp.where(safe, -descent, point.fitted - linear.fitted)
            coef, multiplier = face.solve(p, q, tolerance.optimality)
            change = problem.completed(point.coef + coef, jnp.where(safe, 0, point.multiplier) + multiplier)
            direction = at._replace(columns=at.column_step * change.subgradient, rows=at.row_step * multiplier)
            searching = safe & ~settled
            length = line_search(problem, lam, at, point, direction, multiplier @ descent, damping, searching)
            moved = at._replace(columns=at.columns + length * direction.columns, rows=at.rows + length * direction.rows)
            return choose(safe, moved, arguments(problem, change, state.scale))

        stepping = ~(converged | stalled | settled)
        state = state._replace(
            at=jax.lax.cond(method.largest(stepping) > 0, advanced, lambda: at), steps=state.steps + stepping
        )
        outcome = Point(point.coef, linear.subgradient, point.fitted, linear.multiplier)
        return choose(
            stalled, _begin_round(problem, state), choose(settled, _end_round(problem, state, outcome), state)
        )

    scale, no = balance(problem, start), jnp.array(False)
    zero, growth = jnp.zeros((), jnp.int32), jnp.array(_FIRST_GROWTH, dtype)
    state = _State(
        arguments(problem, start, scale), no, scale, growth, start, infinity, start, infinity, zero, zero, no
    )
    state = jax.lax.while_loop(
        lambda s: ~s.converged & (s.steps <= budget.max_iter) & jnp.isfinite(s.scale), iterate, state
    )
    return Solution(state.best, state.converged, state.steps)


def _proximal(compliance: Array, step: Array) -> Curvature:
    """The curvature 1/(compliance · step)."""
    return Curvature(1 / (1 + compliance), compliance / (1 + compliance), 1 / step)


def _round_ends(problem: Problem, state: _State, point: Point, linear: Point, descent: Array) -> Array:
    """Whether the round's gradient is small beside the residual that even its exact solution would leave."""
    anchor = state.anchor
    primal = jnp.sum((point.coef - anchor.coef) ** 2 / problem.column_step)
    primal += jnp.sum((point.fitted - anchor.fitted) ** 2 / problem.row_step)
    dual = jnp.sum((linear.multiplier - anchor.multiplier) ** 2 * problem.row_step) * state.scale**2
    return ~(jnp.sum(descent**2 / problem.row_step) * state.growth > _ROUND_ACCURACY**2 * (primal + dual))


def _begin_round(problem: Problem, state: _State) -> _State:
    # The method converges from any anchor, and can move to a much better point only finitely often.
    adopt = state.best_error < 0.1 * state.anchor_error
    anchor = choose(adopt, state.best, state.anchor)
    return state._replace(
        at=arguments(problem, anchor, state.scale * state.growth),
        safe=jnp.array(True),
        anchor=anchor,
        anchor_error=jnp.minimum(state.best_error, state.anchor_error),
        count=jnp.zeros_like(state.count),
        steps=state.steps + 1,
    )


def _end_round(problem: Problem, state: _State, outcome: Point) -> _State:
    failed = ~jnp.isfinite(sum(sizes(problem, outcome)))
    outcome = choose(failed, state.anchor, outcome)
    scale = jnp.clip(balance(problem, outcome), state.scale / 10, state.scale * 10)
    growth = jnp.where(failed | (state.count > _ROUND_STEPS), state.growth / 2, state.growth * _GROWTH)
    return state._replace(
        at=arguments(problem, outcome, scale),
        safe=jnp.array(False),
        scale=scale,
        growth=jnp.clip(growth, 1, 1 / tolerances(scale.dtype).stiff),
        anchor=outcome,
        best_error=jnp.full_like(state.best_error, jnp.inf),
        count=jnp.zeros_like(state.count),
    )
