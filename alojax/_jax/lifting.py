"""A user's program, rewritten so that its numbers are arguments and its reverse-mode rules serve forward mode too."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

Values = dict[int, Any]  # By the identity of the literal or constant in a program that each stands for.

_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr"}


def held(program: core.ClosedJaxpr) -> Iterator[tuple[Any, Any]]:
    """The constants and literals that `run` can replace, each with its value. Loops and custom rules keep theirs."""
    jaxpr = program.jaxpr
    yield from zip(jaxpr.constvars, program.consts, strict=True)
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    yield from ((atom, atom.val) for atom in atoms if isinstance(atom, core.Literal))
    for equation in jaxpr.eqns:
        for inner in _opened(equation):
            yield from held(inner)


def run(program: core.ClosedJaxpr, values: Values, *arguments: Any) -> list[Any]:
    """The program's results, with `values` in place of its own."""
    jaxpr = program.jaxpr
    known = dict(zip(map(id, (*jaxpr.constvars, *jaxpr.invars)), (*program.consts, *arguments), strict=True))
    known.update((id(var), values[id(var)]) for var in jaxpr.constvars if id(var) in values)

    def read(atom: Any) -> Any:
        return values.get(id(atom), atom.val) if isinstance(atom, core.Literal) else known[id(atom)]

    for equation in jaxpr.eqns:
        inputs, inner = list(map(read, equation.invars)), _opened(equation)
        if equation.primitive.name in _CALLS:
            outputs = run(inner[0], values, *inputs)
        elif inner:
            outputs = jax.lax.switch(inputs[0], [lambda *xs, b=b: run(b, values, *xs) for b in inner], *inputs[1:])
        elif "custom_vjp" in equation.primitive.name:
            outputs = _with_forward_rule(equation, inputs, equation.params["num_consts"])
        else:
            outputs = apply(equation, inputs)
        known.update(zip(map(id, equation.outvars), outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def apply(equation: core.JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The results of one equation."""
    with equation.ctx.manager:
        result = equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def _opened(equation: core.JaxprEqn) -> Sequence[core.ClosedJaxpr]:
    """The programs of a call or of a choice by value."""
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS:
        return [parameters[_CALLS[name]]]
    return parameters["branches"] if name == "cond" and parameters.get("branches_platforms") is None else []


def _with_forward_rule(equation: core.JaxprEqn, inputs: list[Any], closed_over: int) -> list[Any]:
    """A `custom_vjp` call as a `custom_jvp` one, whose rule is the transpose of its own; unchanged if there is none."""

    def pushed(primals: list[Any], tangents: list[Any]) -> Any:
        moving = [i for i in range(closed_over, len(primals)) if jnp.issubdtype(primals[i].dtype, jnp.floating)]

        def call(moved: dict[int, Any]) -> list[Any]:
            return apply(equation, [moved.get(i, primal) for i, primal in enumerate(primals)])

        outputs, pull = jax.vjp(call, {i: primals[i] for i in moving})
        return outputs, jax.linear_transpose(pull, outputs)(({i: tangents[i] for i in moving},))[0]

    try:
        tangents = [
            jax.ShapeDtypeStruct(x.shape, core.primal_dtype_to_tangent_dtype(x.dtype)) for x in map(jax.typeof, inputs)
        ]
        rule = jax.make_jaxpr(pushed)(inputs, tangents)
    except Exception as error:  # JAX has no one error for a function that is not linear.
        # A call that was traced twice lists what it closes over as its first arguments, and has no rule for them.
        if type(error).__name__ == "CustomVJPException" and closed_over < len(inputs):
            return _with_forward_rule(equation, inputs, closed_over + 1)
        return apply(equation, inputs)

    @jax.custom_jvp
    def function(*primals: Any) -> list[Any]:
        return run(equation.params["call_jaxpr"], {}, *primals)

    @function.defjvp
    def derivative(primals: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
        results = run(rule, {}, *primals, *tangents)  # The rule may call the function, or others of its kind.
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    return function(*inputs)
