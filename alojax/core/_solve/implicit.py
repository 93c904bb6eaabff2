"""The derivative of a solution, by the implicit function theorem: one solve on its face, whatever the solver did."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Face, Method, arguments, balance, evaluate
from alojax.core._solve.joint import coupled_change


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def attach(problem: Prepared, lam: Array, solution: Point, method: Method) -> Point:
    """`solution`, as a differentiable function of the problem and λ."""
    del problem, lam, method
    return solution


@attach.defjvp
def _attach_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Point, Point]:
    problem, lam, solution = primals
    solution = attach(problem, lam, solution, method)
    with jax.default_matmul_precision("highest"):
        at = arguments(problem, solution, balance(problem, solution))
        face = Face.at(problem.touching(solution.fitted).around(solution.fitted), lam, at, method)

        def newton_step(problem: Prepared, lam: Array) -> Point:
            """At a solution, the derivative of this step's end is that of the solution."""
            point = evaluate(problem.touching(solution.fitted).around(solution.fitted), lam, at)
            linear = problem.completed(point.coef, point.multiplier)
            coef, multiplier = face.solve(linear.subgradient - point.subgradient, point.fitted - linear.fitted)
            return problem.completed(point.coef + coef, point.multiplier + multiplier)

        change = jax.jvp(newton_step, (problem, lam), tangents[:2])[1]
        if problem.joint is not None:  # That was the surrogate's, which itself moves with the solution.
            rest = coupled_change(face, problem.joint.expansion(solution.fitted[: problem.n]), change.fitted)
            change = jax.tree.map(jnp.add, change, rest)
        return solution, change
