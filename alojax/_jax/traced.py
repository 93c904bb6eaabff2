"""A user's function as a pytree: the numbers and arrays in it are leaves, and its program is the structure.

So a fresh closure with the same code compiles nothing, is never confused with one that holds other values, and can
be differentiated with respect to what it closes over.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from alojax._jax import lifting
from alojax._jax.control import concrete
from alojax._jax.programs import equations
from alojax._jax.pytree import pytree, static

Spec = jax.ShapeDtypeStruct

# Compositions of these are smooth wherever they are finite.
_SMOOTH = frozenset(
    "add add_any sub mul div neg exp exp2 expm1 log log1p logistic tanh cosh sinh integer_pow square lgamma erf erfc "
    "dot_general reduce_sum cumsum broadcast_in_dim reshape squeeze transpose slice concatenate pad rev iota copy "
    "convert_element_type jit pjit".split()
)
# So are these functions of JAX, although they take a maximum or an absolute value to keep their digits.
_SMOOTH_CALLS = frozenset("logaddexp logaddexp2 softplus log_sigmoid".split())

# Rules call functions with rules, often without end. The risk's gradient takes four derivatives, and its Hessian five.
_RULE_DEPTH = 5
_REVERSE_ONLY = (
    "calls a jax.custom_vjp function from which no forward derivative follows: its backward rule is not linear, or it "
    "is inside a loop, a checkpoint or another rule. Write it with jax.custom_jvp."
)
_TRACED_RULE = (
    "calls a function whose custom derivative rule closes over a value that jit, vmap or grad is tracing. Pass that "
    "value to the function as an argument."
)


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: str
    smooth: bool
    obstacle: str | None  # Why it has no forward derivatives.
    fixed: tuple[bool, ...]  # Which constants were literals, and so have no derivative.
    jaxpr: core.ClosedJaxpr = dataclasses.field(compare=False, repr=False)


@pytree
class Traced:
    """A function of arrays of fixed shapes, with one array as its result."""

    constants: tuple[Any, ...]
    program: _Program = static()

    def __call__(self, *arguments: Array) -> Array:
        program = self.program
        # A zero tangent is not enough: that of an exponent would be multiplied by the logarithm of a negative base.
        pairs = zip(self.constants, program.fixed, strict=True)
        constants = [jax.lax.stop_gradient(value) if fixed else value for value, fixed in pairs]
        values = zip((*constants, *arguments), program.jaxpr.in_avals, strict=True)
        inputs = [jnp.broadcast_to(jnp.asarray(value, aval.dtype), aval.shape) for value, aval in values]
        return core.jaxpr_as_fun(program.jaxpr)(*inputs)[0]

    def differentiable(self, name: str) -> "Traced":
        """The function itself, after a check that the solver can take its derivatives."""
        if self.program.obstacle is not None:
            raise ValueError(f"{name} {self.program.obstacle}")
        return self

    @property
    def arguments(self) -> tuple[Spec, ...]:
        """The shapes and dtypes that it takes."""
        return tuple(Spec(aval.shape, aval.dtype) for aval in self.program.jaxpr.in_avals[len(self.constants) :])

    @property
    def smooth(self) -> bool:
        """Whether the program has no operation that could make a kink."""
        return self.program.smooth


def trace(
    name: str, function: Callable[..., Any], specs: tuple[Spec, ...], shape: tuple[int, ...], form: str
) -> Traced:
    """Trace `function`, which must return `shape`. `form` tells the user what was expected."""

    def typed(*arguments: Array) -> Array:
        return jnp.asarray(function(*arguments)).astype(specs[0].dtype)

    try:
        closed = jax.make_jaxpr(typed)(*specs)
    except Exception as cause:
        raise ValueError(
            f"{name} could not be traced by JAX ({type(cause).__name__}: {str(cause).partition(chr(10))[0]}). It must "
            f"be {form}, written with jax.numpy, and with jnp.where in place of if."
        ) from cause
    if closed.out_avals[0].shape != shape:
        raise ValueError(f"{name} returned shape {closed.out_avals[0].shape} in place of {shape}. It must be {form}.")
    held = {id(atom): (atom, value) for atom, value in lifting.held(closed)}
    constants = tuple(value if isinstance(value, Array) else np.asarray(value) for _, value in held.values())
    lifted = jax.make_jaxpr(lambda values, *xs: lifting.run(closed, dict(zip(held, values, strict=True)), *xs))(
        [Spec(atom.aval.shape, atom.aval.dtype) for atom, _ in held.values()], *specs
    )
    found = list(_with_rules(lifted, _RULE_DEPTH))
    programs = [program for program in found if program is not None]
    primitives = {equation.primitive.name for program in programs for equation in equations(program.jaxpr)}
    reverse_only = any("custom_vjp" in primitive for primitive in primitives)
    # A rule or callback that prints as a mere name may hold anything, so such a function equals only itself.
    opaque = reverse_only or None in found or any("callback" in primitive for primitive in primitives)
    digest = hashlib.sha256(np.random.default_rng().bytes(16) if opaque else b"")
    for program in programs:
        digest.update(str(program.jaxpr).encode())
        for value in _embedded(program):
            digest.update(_bytes(value))
    captured = not concrete([list(_embedded(rule)) for rule in programs[1:]])
    obstacle = _TRACED_RULE if captured else _REVERSE_ONLY if reverse_only else None
    fixed = tuple(isinstance(atom, core.Literal) for atom, _ in held.values())
    return Traced(constants, _Program(digest.hexdigest(), _smooth(closed.jaxpr), obstacle, fixed, lifted))


def trace_elementwise(name: str, function: Callable[..., Any], specs: tuple[Spec, ...], form: str) -> Traced:
    """Trace a function that maps over the leading axis, whether it was written for arrays or for one entry."""
    shape = specs[0].shape[:1]
    try:
        return trace(name, function, specs, shape, form)
    except ValueError as error:
        if error.__cause__ is None:
            raise
        try:
            return trace(name, jax.vmap(function), specs, shape, form)
        except ValueError:
            raise error from error.__cause__


def _smooth(jaxpr: core.Jaxpr) -> bool:
    def of(equation: core.JaxprEqn) -> bool:
        inner = core.jaxprs_in_params(equation.params)
        return _is_smooth_call(equation) or (equation.primitive.name in _SMOOTH and all(map(_smooth, inner)))

    return all(map(of, jaxpr.eqns))


def _is_smooth_call(equation: core.JaxprEqn) -> bool:
    inner = list(core.jaxprs_in_params(equation.params))
    of_jax = len(inner) == 1 and (inner[0].debug_info.func_filename or "").startswith(os.path.dirname(jax.__file__))
    return of_jax and inner[0].debug_info.func_name.lstrip("_") in _SMOOTH_CALLS


def _with_rules(program: core.ClosedJaxpr | None, depth: int) -> Iterator[core.ClosedJaxpr | None]:
    """A program, then its `custom_jvp` rules and theirs, which are part of the function but are not printed with it."""
    yield program
    for equation in equations(program.jaxpr) if depth and program is not None else ():
        if equation.primitive.name == "custom_jvp_call" and not _is_smooth_call(equation):  # Those hold no values.
            yield from _with_rules(_rule(equation), depth - 1)


def _rule(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    def derivative(*inputs: Any) -> Any:
        moving = {i: x for i, x in enumerate(inputs) if jnp.issubdtype(x.dtype, jnp.inexact)}
        return jax.jvp(
            lambda moved: lifting.apply(equation, [moved.get(i, x) for i, x in enumerate(inputs)]), (moving,), (moving,)
        )

    try:
        return jax.make_jaxpr(derivative)(*(atom.aval for atom in equation.invars))
    except Exception:  # It may never be needed, as in a metric.
        return None


def _embedded(program: core.ClosedJaxpr) -> Iterator[Any]:
    """The values that are part of the program itself, which its printed form omits or rounds."""
    yield from program.consts
    programs = [program.jaxpr]
    for equation in equations(program.jaxpr):
        programs += core.jaxprs_in_params(equation.params)
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                yield from item.consts if isinstance(item, core.ClosedJaxpr) else ()
    for jaxpr in programs:
        atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
        yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))


def _bytes(value: Any) -> bytes:
    if isinstance(value, jax.core.Tracer):  # The program keeps it alive, so no other takes its address.
        return str(id(value)).encode()
    keys = isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if keys else value).tobytes()
