"""What a JAX program does when it runs: its operations, those in matrix products, its kernels, and its waits.

The program is rewritten to carry these counts through its own loops and branches. Where it chooses by platform, the
accelerator's branch is counted. A kernel is an operation that XLA cannot fuse into its reader, and each is taken to
have one fused kernel before it. A factorization counts as a kernel for every 32 columns. A GPU waits for the host at
each branch, and at each turn of a loop that has no fixed count.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from alojax._jax.lifting import apply

UNFUSED = ("reduce", "arg", "cum", "scatter", "sort", "top_k", "dot_general")
FREE = {"broadcast_in_dim", "reshape", "squeeze", "stop_gradient", "optimization_barrier", "iota", "slice", "split"}
FACTORS = {"cholesky": 1 / 3, "lu": 2 / 3, "geqrf": 2, "qr": 2, "eigh": 9, "svd": 21}
PANEL = 32
TURN, WAIT = np.float32([0, 0, 1, 0]), np.float32([0, 0, 1, 1])


def own_counts(equation):
    """Operations, operations in matrix-matrix products, kernels and waits."""
    name, shapes = equation.primitive.name, [atom.aval.shape for atom in equation.invars]
    size = max(math.prod(shape) for shape in [*shapes[:1] * name.startswith(UNFUSED), equation.outvars[0].aval.shape])
    if name == "dot_general":
        (summed, _), (batched, _) = equation.params["dimension_numbers"]
        inner, batch = (math.prod(shapes[0][axis] for axis in axes) for axes in (summed, batched))
        sides = [math.prod(shape) // max(inner * batch, 1) for shape in shapes]
        work = 2 * batch * inner * math.prod(sides)
        return np.array([work, work * (min(inner, *sides) > 1), 2.0, 0])
    if name in FACTORS or name == "triangular_solve":
        side = shapes[0][-1]
        work = FACTORS[name] * math.prod(shapes[0]) * side if name in FACTORS else math.prod(shapes[1]) * side
        return np.array([work, 0, 1.0 + side // PANEL, 0])
    return np.array([size * (name not in FREE), 0, 2.0 * name.startswith(UNFUSED), 0])


def evaluate(jaxpr, *arguments):
    """The results of a program, followed by its counts."""
    jaxpr, consts = (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, core.ClosedJaxpr) else (jaxpr, [])
    jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]  # XLA drops what is not used.
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *arguments), strict=True))
    read = lambda atom: atom.val if isinstance(atom, core.Literal) else known[atom]
    fixed, total = np.zeros(4), jnp.zeros(4, np.float32)
    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        if (found := nested(equation, inputs)) is None:
            outputs, fixed = apply(equation, inputs), fixed + (own_counts(equation) if equation.outvars else 0)
        else:
            outputs, total = found[:-1], total + found[-1]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [*map(read, jaxpr.outvars), total + fixed.astype(np.float32)]


def nested(equation, inputs):
    """`evaluate` for an equation that holds programs."""
    name, given, zero = equation.primitive.name, equation.params, jnp.zeros(4, np.float32)
    if name == "cond" and given.get("branches_platforms"):
        return evaluate(given["branches"][-1], *inputs[1:])
    if name == "cond":
        branches = [lambda *xs, b=b: evaluate(b, *xs) for b in given["branches"]]
        *outputs, counts = jax.lax.switch(inputs[0], branches, *inputs[1:])
        return [*outputs, counts + WAIT]
    if name == "while":
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        going = lambda state: evaluate(given["cond_jaxpr"], *inputs[:first], *state[:-1])

        def step(state):
            *new, counts = evaluate(given["body_jaxpr"], *inputs[first:second], *state[:-1])
            on, test = going(state)  # Under vmap there is a condition for each member.
            new = [
                jnp.where(on.reshape(on.shape + (1,) * (jnp.ndim(a) - on.ndim)), a, b)
                for a, b in zip(new, state, strict=False)
            ]
            return [*new, state[-1] + counts + test + WAIT]

        return jax.lax.while_loop(lambda state: going(state)[0].any(), step, [*inputs[second:], zero + WAIT])
    if name == "scan":
        body = given["jaxpr"]
        second = sum(jnp.ndim(x) == aval.ndim for x, aval in zip(inputs, body.in_avals, strict=True))
        first = second - sum(x.aval.ndim == y.ndim for x, y in zip(equation.outvars, body.out_avals, strict=True))

        def turn(state, items):
            *new, counts = evaluate(body, *inputs[:first], *state[:-1], *items)
            return [*new[: second - first], state[-1] + counts + TURN], new[second - first :]

        state, stacked = jax.lax.scan(
            turn, [*inputs[first:second], zero], inputs[second:], given["length"], given["reverse"]
        )
        return [*state[:-1], *stacked, state[-1]]
    if name == "custom_linear_solve":
        lengths = given["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        return evaluate(given["jaxprs"].solve, *inputs[start : start + lengths.solve], *inputs[sum(lengths) :])
    inner = next((given[key] for key in ("jaxpr", "call_jaxpr", "call") if key in given), None)
    return None if inner is None or name == "reduce" else evaluate(inner, *inputs)


def counted(function, *arguments):
    """The four counts of one call, and the scratch memory of its program in bytes."""
    program = jax.make_jaxpr(function)(*arguments)
    compiled = jax.jit(lambda *xs: evaluate(program, *xs)).lower(*arguments).compile()
    return *np.asarray(compiled(*arguments)[-1], float), compiled.memory_analysis().temp_size_in_bytes
