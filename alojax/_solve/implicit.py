"""The derivative of a solution, by the implicit function theorem: one solve on its face, whatever the solver did."""

import functools
from typing import Any

import jax
from jax import Array

from alojax._problem.problem import Point, Problem
from alojax._solve.face import Face, Method, arguments, balance, evaluate


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def attach(problem: Problem, lam: Array, solution: Point, method: Method) -> Point:
    """`solution`, as a differentiable function of the problem and λ."""
    del problem, lam, method
    return solution


@attach.defjvp
def _attach_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Point, Point]:
    problem, lam, solution = primals
    solution = attach(problem, lam, solution, method)
    with jax.default_matmul_precision("highest"):
        at = arguments(problem, solution, balance(problem, solution))
        face = Face.at(problem, lam, at, method)

        def newton_step(problem: Problem, lam: Array) -> Point:
            """At a solution, the derivative of this step's end is that of the solution."""
            point = evaluate(problem, lam, at)
            linear = problem.completed(point.coef, point.multiplier)
            coef, multiplier = face.solve(linear.subgradient - point.subgradient, point.fitted - linear.fitted)
            return problem.completed(point.coef + coef, point.multiplier + multiplier)

        return solution, jax.jvp(newton_step, (problem, lam), tangents[:2])[1]
