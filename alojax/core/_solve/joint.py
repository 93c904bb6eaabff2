"""The solution under a `JointLoss`, by Newton's method on the solutions of its surrogates.

Let G(u) be the predictions that solve the problem with the surrogate that touches the loss at u. The solution is the
fixed point of G, and since the surrogate lies above the loss, plain steps u ← G(u) converge from anywhere, but slowly.
The Jacobian of G is KE, where K = ZM⁻¹Zᵀ is the response of the surrogate's face to forces on the rows, and E is the
loss's coupling. So Newton's step, and the derivative of the solution, need solves with I − KE.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.control import choose, largest_of_a_batch
from alojax._jax.tolerances import tolerances
from alojax.core._linear.iterative import conjugate_gradients
from alojax.core._linear.matrix import Linear
from alojax.core._prepared import Point, Prepared
from alojax.core._solve import newton
from alojax.core._solve.face import Face, Method
from alojax.core._solve.newton import Budget, Solution
from alojax.losses._base import Expansion

_STEPS = 200  # Of conjugate gradients. KE has few large eigenvalues, so a dozen are usual.
_REACH = 4.0  # The most that Newton's step adds to a prediction. Far beyond it the surrogate overflows.
_HALVINGS = 3  # Of a Newton step that does harm, before the plain step is taken in its place.
_RUNNING = 0.1  # A last Newton step this long shows predictions that run off to infinity as the residual vanishes.


class _State(NamedTuple):
    start: Point
    plain: Point  # The last surrogate's solution that was accepted
    error: Array  # The length of the plain step that led to it
    halvings: Array
    steps: Array
    ended: Array
    converged: Array
    unsolvable: Array


def solve(problem: Prepared, lam: Array, start: Point, budget: Budget, method: Method) -> Solution:
    """Solve at one λ, under any loss. Not differentiable."""
    if (joint := problem.joint) is None:
        return newton.solve(problem, lam, start, budget, method)
    n, tolerance = problem.n, tolerances(lam.dtype)

    def largest(change: Array) -> Array:
        return jnp.where(problem.loss.weights > 0, jnp.abs(change[:n]), 0).max()

    def iterate(state: _State) -> _State:
        touching = problem.touching(touched := state.start.fitted)
        left = Budget(budget.tol, jnp.where(state.ended, -1, budget.max_iter - state.steps))
        point, solved, steps, lost = newton.solve(touching, lam, state.start, left, method)
        error = jnp.sqrt(problem.loss.weights @ (point.fitted - touched)[:n] ** 2)
        running = (largest(touched - state.plain.fitted) >= _RUNNING) & (budget.tol <= tolerance.stiff)
        # A start that solves its own surrogate has the loss's slopes, and so solves the problem.
        ended = ~solved | (steps == 0) | (running & (error <= budget.tol * jnp.sqrt(problem.loss.weights.sum())))
        converged = solved & (steps == 0) & ~running

        expansion = joint.expansion(touched[:n])  # Outside the branch, where it is the surrogate's own

        def extrapolated() -> Point:
            face = Face.of_solution(touching, lam, point, method)
            change = coupled_change(face, expansion, point.fitted - touched, rough=True)
            share = _REACH / jnp.maximum(largest(change.fitted), _REACH)
            return choose(share > 0, jax.tree.map(lambda x, dx: x + share * dx, point, change), point)

        accepted = ended | (error < state.error) | (state.halvings > _HALVINGS)
        onward = jax.lax.cond(largest_of_a_batch(accepted & ~ended), extrapolated, lambda: point)
        halved = jax.tree.map(lambda a, b: (a + b) / 2, state.plain, state.start)
        back = choose(state.halvings < _HALVINGS, halved, state.plain)
        outcome = ended, converged, lost | (solved & ended & ~converged)
        taken = _State(onward, point, error, 0 * state.halvings, state.steps + steps, *outcome)
        refused = taken._replace(start=back, plain=state.plain, error=state.error, halvings=state.halvings + 1)
        return choose(accepted, taken, refused)

    no, zero = jnp.array(False), jnp.zeros((), jnp.int32)
    state = _State(start, start, jnp.full_like(lam, jnp.inf), zero, zero, no, no, no)
    state = jax.lax.while_loop(lambda state: ~state.ended, iterate, state)
    return Solution(state.plain, state.converged, state.steps, state.unsolvable)


def coupled_change(face: Face, expansion: Expansion, plain: Array, rough: bool = False) -> Point:
    """What the coupling adds to a `plain` change of the predictions, on a face of the surrogate at `expansion`.

    A `rough` one serves for a Newton step. It has no derivative, and takes half as long to compile.
    """
    problem, n, tolerance = face.problem, face.problem.n, tolerances(plain.dtype)
    jitter, tol = (tolerance.optimality, tolerance.root**0.5) if rough else (None, tolerance.optimality)
    assert problem.joint is not None
    joint, matrix, unforced = problem.joint, problem.design.matrix, jnp.zeros_like(problem.offset)

    def coupling(change: Array) -> Array:
        return unforced.at[:n].set(joint.coupling(expansion, change[:n]))

    def step(solve: Callable[[Array, Array], tuple[Array, Array]]) -> tuple[Array, Array]:
        def respond(forces: Array) -> tuple[Array, Array]:
            coef, multiplier = solve(face.column_basis.into(matrix.tdot(forces)), unforced)
            return face.column_basis.out(coef), face.row_basis.out(multiplier) - forces

        def response(forces: Array) -> Array:
            return matrix.dot(respond(forces)[0])

        def direct(_: Linear, change: Array) -> Array:
            return change + response(_settled(response, coupling, change, tol))

        def transposed(_: Linear, forces: Array) -> Array:
            return forces + _settled(response, coupling, response(forces), tol)

        if rough:
            return respond(_settled(response, coupling, plain, tol))
        change = jax.lax.custom_linear_solve(lambda x: x - response(coupling(x)), plain, direct, transposed)
        return respond(coupling(change))

    coef, multiplier = face.factored(
        lambda part: step(part.solve), lambda turned: step(lambda p, q: face.iterated(turned, p, q)), jitter
    )
    return Point(coef, -matrix.tdot(multiplier), matrix.dot(coef), multiplier)


def _settled(response: Linear, coupling: Linear, target: Array, tol: float) -> Array:
    """E(I − KE)⁻¹·target, by conjugate gradients in the inner product of E, in which I − KE is symmetric."""
    return conjugate_gradients(lambda x, pulled: x - response(pulled), coupling, target, tol, _STEPS)[0]
