"""A user's function as a pytree: the arrays that it closes over are leaves, and its program is the structure.

So a fresh closure with the same code compiles nothing, is never confused with one that holds other values, and can
be differentiated with respect to what it closes over.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from alojax._core.pytree import pytree, static

Spec = jax.ShapeDtypeStruct

# Compositions of these are smooth wherever they are finite.
_SMOOTH = frozenset(
    "add add_any sub mul div neg exp exp2 expm1 log log1p logistic tanh cosh sinh integer_pow square lgamma erf erfc "
    "dot_general reduce_sum cumsum broadcast_in_dim reshape squeeze transpose slice concatenate pad rev iota copy "
    "convert_element_type jit pjit".split()
)


@dataclasses.dataclass(frozen=True)
class _Program:
    fingerprint: str
    smooth: bool
    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)


@pytree
class Traced:
    """A function of arrays of fixed shapes, with one array as its result."""

    constants: tuple[Any, ...]
    program: _Program = static()

    def __call__(self, *arguments: Array) -> Array:
        jaxpr = self.program.jaxpr
        avals: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]
        values = zip((*self.constants, *arguments), avals, strict=True)
        inputs = [jnp.broadcast_to(jnp.asarray(value, aval.dtype), aval.shape) for value, aval in values]
        count = len(self.constants)
        return jax.core.eval_jaxpr(jaxpr, inputs[:count], *inputs[count:])[0]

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
    programs = [closed.jaxpr]
    primitives = {equation.primitive.name for equation in _equations(closed.jaxpr)}
    if "custom_jvp_call" in primitives:  # The rule is part of the function, but not of its printed program.
        programs.append(jax.make_jaxpr(lambda x, *rest: jax.jvp(lambda v: typed(v, *rest), (x,), (x,)))(*specs).jaxpr)
    # A rule or callback that prints as a mere name may hold anything, so such a function equals only itself.
    opaque = any("callback" in primitive or "custom_vjp" in primitive for primitive in primitives)
    digest = hashlib.sha256(np.random.default_rng().bytes(16) if opaque else b"")
    for program in programs:
        digest.update(str(program).encode())
        for value in _embedded(program):
            digest.update(np.asarray(value).tobytes())
    constants = tuple(c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts)
    return Traced(constants, _Program(digest.hexdigest(), primitives <= _SMOOTH, closed.jaxpr))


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


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _embedded(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """The values that are part of the program itself, which its printed form omits or rounds."""
    for equation in _equations(jaxpr):
        yield from (var.val for var in equation.invars if isinstance(var, core.Literal))
        for value in equation.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, core.ClosedJaxpr):
                    yield from (c if not isinstance(c, jax.core.Tracer) else id(c) for c in item.consts)
