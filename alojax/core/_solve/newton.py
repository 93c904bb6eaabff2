"""The general solver: semismooth Newton steps on the optimality conditions, with a safeguard that always converges.

Plain *Newton* steps solve the problem on the current face and then apply the prox maps. From a nearby start a few of
them end on the exact face, at rounding level. When they stall, a *proximal* round follows: one step of the proximal
method of multipliers, whose dual is smooth and strongly convex, by Newton's method with a line search. Its step grows
from round to round, and Newton steps are tried again after each. Both kinds share one loop, so one factorization is
compiled.

A vector holds the columns and then the rows: x the coefficients and predictions, v the subgradient and multipliers.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._input import inputs
from alojax._jax.control import Values, choose, largest_of_a_batch
from alojax._jax.kernels import packed_while, sums
from alojax._jax.pytree import pytree
from alojax._jax.tolerances import tolerances
from alojax.core._linear.curvature import Curvature
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Arguments, Face, Method, balanced, largest_balance, sizes
from alojax.core._solve.line_search import Bracket, Found, Line, narrowed, point_on
from alojax.core._solve.optimality import unmet
from alojax.core._solve.recession import RESTLESS, paces

MAX_ITER = 1000
_NEVER = 2**20  # More steps than any budget has

_PATIENCE = 2  # Newton steps without progress that are borne at the start; one fewer after a proximal round.
_CROWDED_PATIENCE = 4  # Further ones on a degenerate face, where their error falls unevenly and proximal rounds creep.
_LEAP = 1e-2  # A Newton step that cuts the error to this share is kept, even if the next ones stall.
_BLOW_UP = 1e3
_MODEST = 1e2  # A point that is so many times the anchor's size may owe its small residuals to that.
_TILTED = 1e2  # The most that x may be over τv in the end. At 1e6 a weak penalty on nearly equal columns is lost.
_CREEP = 1e-3  # At the default `tol`, a last step beyond 3e-6 of a prediction leaves it in doubt.
_FIRST_GROWTH = 3.0
_ROUND_STEPS = 20  # A round that needs more is dropped, and taken again with a shorter step.


@pytree
class Budget:
    tol: Values
    max_iter: Values

    @staticmethod
    def of(tol: Any, max_iter: Any, dtype: np.dtype) -> "Budget":
        """From the user's keywords."""
        tol = tolerances(dtype).optimality if tol is None else checks.parameter("tol", tol, 0, 0, 1, True)
        return Budget(inputs.to(tol, dtype), inputs.to(min(checks.whole("max_iter", max_iter), _NEVER - 1), np.int32))

    def only_if(self, wanted: Array) -> "Budget":
        """Else no step at all."""
        return Budget(self.tol, jnp.where(wanted, self.max_iter, -1))


class Solution(NamedTuple):
    point: Point
    converged: Array
    steps: Array
    unsolvable: Array  # Whether the coefficients run off to infinity, so that more steps would not help


class _Control(NamedTuple):
    scale: Array  # The factor on the steps, from `balance`. It is fixed within a round.
    primal: Array  # The anchor's size
    dual: Array
    growth: Values = _FIRST_GROWTH  # The step of a proximal round, over that of a Newton step.
    least_error: Values = np.inf
    record: Values = 0.0  # The error at the start, or at the last point of a Newton step that became the anchor.
    streak: Values = 0  # Newton steps without progress, or steps of this proximal round.
    steps: Values = 0
    restless: Values = 0  # Steps that went on moving the predictions, although they passed the test.
    proximal: Values = False
    stepped: Values = False  # Whether the line comes from a step. Else the next point is the anchor's image.
    converged: Values = False
    crowded: Values = False  # Whether the last face was degenerate.


class _State(NamedTuple):
    line: Line
    last: Array  # The last point's x
    anchor: Array  # x and v: the centre of the proximal round, and in the end the solution.
    control: _Control
    bracket: Bracket

    @property
    def x(self) -> Array:
        return self.anchor[0]

    @property
    def v(self) -> Array:
        return self.anchor[1]


class _Measures(NamedTuple):
    """Of a point, in the metric of the steps."""

    primal: Array
    dual: Array
    error: Array
    offset: Array
    cancelled: Array  # Whether the coefficients are so large that the predictions are lost in their rounding
    passes: Array
    moving: Array  # Whether the last step has kept the pace of predictions that run off
    creeping: Array  # Whether it was longer than Newton's last one is, unless the face is ill-conditioned
    round_ends: Array  # Whether the round's gradient is small beside the distance that it has come
    rise: Array  # Of the dual's slope along the line


def solve(problem: Prepared, lam: Array, start: Point, budget: Budget, method: Method) -> Solution:
    """Solve at one λ. Not differentiable."""
    p, shortest = problem.column_step.size, _shortest(problem, lam)
    unit, columns = jnp.concatenate([problem.column_step, problem.row_step]), np.arange(p + problem.row_step.size) < p

    open_ended = (lam > 0) & (p > problem.n)  # Whether the penalty, however weak, has to choose among exact fits
    # In float32 a start can pass the test and yet be 4% off along nearly equal columns, which one step puts right.
    distrusts_start = lam.dtype == np.float32 and not problem.loss.kinked and problem.joint is None

    def iterate(state: _State) -> _State:
        now = state.control
        steps, damping = unit * now.scale * jnp.where(now.proximal, now.growth, 1), _damping(problem, now)
        line = choose(now.stepped, state.line, Line(state.x + steps * state.v, 0.0, state.x, 0.0))
        found = point_on(problem, lam, line, state.bracket.length, steps, damping)
        x, v = found.image, (found.arguments - found.image) / steps
        # A proximal round's own variable is the multiplier w for which the rows' argument is the anchor + step·w.
        linear = problem.completed(x[:p], ((found.arguments - jnp.where(now.proximal, state.x, x)) / steps)[p:])
        x_linear, v_linear = linear.stacked
        descent = jnp.where(columns, 0, x_linear - x - damping * (v_linear - state.v))

        measures = _measured(problem, state, found, steps, linear, descent, damping, budget.tol)
        bracket, done = narrowed(state.bracket, measures.rise, line.fall)
        # A batch waits for its last search, since a step costs all its members a factorization.
        taken = ~largest_of_a_batch(~done & going(state))
        if distrusts_start:
            measures = measures._replace(passes=measures.passes & (now.steps > 0))
        control, kept = _decided(now, measures, shortest, open_ended)
        control, kept = choose(taken, control, now), kept & taken

        def step() -> tuple[Line, Array]:
            forces = jnp.where(now.proximal, -descent, jnp.where(columns, v_linear - v, x - x_linear))
            return _step(problem, lam, now, found, steps, linear, forces, damping, method)

        stepping = largest_of_a_batch(control.stepped & taken & going(state))
        line, crowded = jax.lax.cond(stepping, step, lambda: (state.line, now.crowded))
        anchor = jnp.where(kept, jnp.stack([x, jnp.where(now.proximal, v_linear, v)]), state.anchor)
        last, bracket = choose(taken, (x, Bracket()), (state.last, bracket))
        return _State(line, last, anchor, control._replace(crowded=crowded), bracket)

    def going(state: _State) -> Array:
        return (
            ~state.control.converged & (state.control.steps <= budget.max_iter) & (state.control.restless <= RESTLESS)
        )

    (x, v), (primal, dual) = start.stacked, sizes(problem, start)
    control = _Control(balanced(primal, dual, shortest), primal, dual)
    line = Line(x, jnp.zeros_like(x), x, jnp.zeros_like(lam))
    end = packed_while(going, iterate, _State(line, x, jnp.stack([x, v]), control, Bracket()))
    point, control = Point(end.x[:p], end.v[:p], end.x[p:], end.v[p:]), end.control
    return Solution(point, control.converged, control.steps.astype(jnp.int32), control.restless > RESTLESS)


def _measured(
    problem: Prepared,
    state: _State,
    found: Found,
    steps: Array,
    linear: Point,
    descent: Array,
    damping: Array,
    tol: Array,
) -> _Measures:
    (z, x, _, rise), now, p = found, state.control, problem.column_step.size
    v, (x_linear, v_linear), unit = (z - x) / steps, linear.stacked, jnp.append(problem.column_step, problem.row_step)
    at, point = Arguments(z[:p], z[p:], steps[:p], steps[p:]), Point(x[:p], v[:p], x[p:], v[p:])
    squares, columns = (x - jnp.pad(problem.offset, (p, 0))) ** 2 / unit, np.arange(x.size) < p
    pace = jnp.pad(paces(problem, x[p:], state.last[p:], tol), (p, x.size - p - problem.n))
    coef, fitted, dual, error, offset, failures, moving, creeping, excess, rise = sums(
        squares * columns,
        squares * ~columns,
        v**2 * unit,
        jnp.where(columns, now.scale * (v - v_linear) * unit, x - x_linear) ** 2 / unit,
        jnp.pad(problem.offset, (p, 0)) ** 2 / unit,
        unmet(problem, at, point, linear, now.primal + now.scale * now.dual, tol),
        pace > 1,
        pace > jnp.sqrt(tol) / _CREEP,
        now.growth * (descent**2 / unit - now.scale * damping * (v_linear - state.v) ** 2) - (x - state.x) ** 2 / unit,
        rise,
    )
    cancelled = tolerances(x.dtype).eps ** 2 * coef > tolerances(x.dtype).accuracy ** 2 * (fitted + dual)
    norms = map(jnp.sqrt, (coef + fitted, dual, error, offset))
    return _Measures._make([*norms, cancelled, failures == 0, moving > 0, creeping > 0, ~(excess > 0), rise])


def _decided(now: _Control, point: _Measures, shortest: Array | float, open_ended: Array) -> tuple[_Control, Array]:
    """What to do next, and whether the point becomes the anchor."""
    tolerance, longest, newton = tolerances(now.scale.dtype), largest_balance(now.scale.dtype), ~now.proximal
    modest = point.primal + point.dual <= _MODEST * (now.primal + now.dual)
    passes = (
        newton & point.passes & ~point.cancelled & (tolerance.stiff * point.primal <= _MODEST * (now.primal + now.dual))
    )
    # Multipliers that lose their digits in x + τv can meet any condition, so they get a longer step.
    tilt = (point.primal + point.offset) / (point.dual * now.scale)
    blurred = passes & (tilt > _TILTED) & ((now.scale < longest) | open_ended)
    lost = blurred & (now.scale >= longest)

    count = jnp.where(newton & (point.error < 0.8 * now.least_error), 0, now.streak + 1)
    converged = passes & ~blurred & ~point.moving & ~(point.creeping & (count == 0))
    met, moving = converged | blurred, passes & ~blurred & point.moving
    patience = jnp.where(now.growth == _FIRST_GROWTH, _PATIENCE, _PATIENCE - 1) + _CROWDED_PATIENCE * now.crowded
    stalled = newton & ~passes & ((count > patience) | ~(point.error <= _BLOW_UP * now.least_error))
    failed = (count > _ROUND_STEPS) | ~jnp.isfinite(point.error)
    settled = now.proximal & (point.round_ends | failed)
    advanced, leap = settled & ~failed, newton & (point.error < _LEAP * now.record) & modest
    stepping, kept = ~(met | stalled | settled), met | leap | advanced

    scale = jnp.clip(balanced(point.primal, point.dual, shortest), now.scale / 10, now.scale * 10)
    scale = jnp.where(advanced, scale, now.scale)
    # The easier a round was, the longer the next one's step.
    factor, limit = jnp.where(failed, 0.1, jnp.maximum(8 / (1 + count / 5) ** 2, 0.5)), 1 / tolerance.stiff
    control = now._replace(
        scale=jnp.where(blurred, jnp.minimum(scale * jnp.minimum(tilt, 1 / tolerance.root), longest), scale),
        primal=jnp.where(kept, point.primal, now.primal),
        dual=jnp.where(kept, point.dual, now.dual),
        growth=jnp.where(settled, jnp.clip(now.growth * factor, 1 / limit, limit), now.growth),
        least_error=jnp.where(now.proximal | blurred, jnp.inf, jnp.minimum(point.error, now.least_error)),
        record=jnp.where(leap | (now.steps == 0), point.error, now.record),
        streak=jnp.where(stepping, count, 0),
        steps=jnp.where(lost, _NEVER, now.steps + (stepping | stalled)),
        restless=now.restless + moving,
        proximal=stalled | (now.proximal & ~settled),
        stepped=stepping,
        converged=converged,
    )
    return control, kept


def _shortest(problem: Prepared, lam: Array) -> Array | float:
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


def _step(
    problem: Prepared,
    lam: Array,
    now: _Control,
    found: Found,
    steps: Array,
    linear: Point,
    forces: Array,
    damping: Array,
    method: Method,
) -> tuple[Line, Array]:
    """The line of one Newton step of either kind under these `forces`, and whether its face was degenerate."""
    (z, x, diagonal, _), p = found, problem.column_step.size
    at = Arguments(z[:p], z[p:], steps[:p], steps[p:])
    face = Face.at(problem.around(x[p:]), lam, at, method, diagonals=(diagonal[:p], diagonal[p:]))
    crowded = face.degenerate
    # The Hessian of a round's dual is the face's system with the curvatures 1/(τd), which are all finite.
    d = jnp.append(face.columns.bottom, face.rows.bottom)
    top, bottom = choose(now.proximal, (steps, now.growth * (steps * d + damping)), (1 - d, d))
    shares = jnp.stack([top, bottom, jnp.where(now.proximal, now.growth, 1) + 0 * d]) / jnp.stack(
        [top + bottom] * 2 + [steps]
    )
    face = dataclasses.replace(face, columns=Curvature(*shares[:, :p]), rows=Curvature(*shares[:, p:]))
    coef, multiplier = face.solve(forces[:p], forces[p:], tolerances(x.dtype).optimality)

    matrix, (x_linear, v_linear) = problem.design.matrix, linear.stacked
    end, pull = x_linear + jnp.append(coef, matrix.dot(coef)), jnp.append(-matrix.tdot(multiplier), multiplier)
    origin, near = choose(now.proximal, (z, x), (end + steps * (v_linear + pull), end))
    line = Line(
        origin, jnp.where(now.proximal, steps * pull, 0), near, jnp.where(now.proximal, -sums(pull * forces)[0], 0)
    )
    return line, crowded


def _damping(problem: Prepared, now: _Control) -> Array:
    """The weight of a round's proximal term on the multipliers, which only rows with kinks depend on."""
    # Independent rows determine their multipliers without damping, which would only slow the weakest directions.
    weight = now.scale / jnp.maximum(now.growth, 1) if problem.independent else now.scale
    rows = problem.row_step * jnp.where(problem.rows.where(lambda operator: operator.kinked), weight, 1e-3) / now.growth
    return jnp.pad(rows, (problem.column_step.size, 0))
