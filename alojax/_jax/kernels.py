"""Ways to the same numbers in fewer kernels. The time to compile follows their count, on every device.

XLA makes a kernel of each reduction and of each array that a loop carries, however small.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def sums(*terms: Array, axis: int | None = None) -> tuple[Array, ...]:
    """The sum of each, in one pass. They have one shape, and a mask counts its entries.

    They have no derivative, and on a CPU no tree either, so they serve as sizes and counts.
    """
    dtype = jnp.result_type(*terms, np.float32)
    if len(terms) == 1:  # XLA would make several kernels of it.
        return (operator.add(*sums(terms[0], jnp.zeros_like(terms[0]), axis=axis)),)
    fixed = tuple(jax.lax.stop_gradient(term).astype(dtype) for term in terms)
    axes = tuple(range(terms[0].ndim)) if axis is None else (axis,)
    return jax.lax.reduce(fixed, (np.zeros((), dtype),) * len(terms), lambda a, b: tuple(map(operator.add, a, b)), axes)


@jax.jit
def product(left: Array, right: Array) -> Array:
    """The sum over the last axis of `left` and the first of `right`, at full precision.

    A CPU always has that. If it is asked for, XLA adds the terms of a product with a vector in order, 9 times slower.
    """
    usual, highest = (functools.partial(jnp.tensordot, axes=1, precision=name) for name in ("default", "highest"))
    if min(left.ndim, right.ndim) > 1:
        return highest(left, right)
    return jax.lax.platform_dependent(left, right, cpu=usual, default=highest)


def folded(leaf: Any) -> Any:
    """A host array of one value, such as the default weights, as a broadcast. XLA drops the arithmetic on that."""
    uniform = isinstance(leaf, np.ndarray) and leaf.size > 1 and leaf.flat[0] == leaf.flat[-1]
    return jnp.full(leaf.shape, leaf.flat[0]) if uniform and np.all(leaf == leaf.flat[0]) else leaf


def extremes(values: Array) -> tuple[Array, Array]:
    """The least and the largest of these floats, in one pass. Both are NaN if any is."""
    start, fixed = np.array([np.inf, -np.inf], values.dtype), (jax.lax.stop_gradient(values),) * 2
    return jax.lax.reduce(
        fixed, tuple(start), lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1])), tuple(range(values.ndim))
    )


def anywhere(marks: Array) -> Array:
    """`marks.any()`."""
    return sums(marks)[0] > 0


def packed_while(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, with all scalars of the state in one vector of floats. Counts must stay below 2²⁴."""
    leaves, structure = jax.tree.flatten(state)
    dtype = jnp.result_type(*leaves, np.float32)
    kinds: dict[str, Any] = {"b": bool, "i": np.int32, "f": dtype}
    scalars = {index: kinds[jnp.result_type(leaf).kind] for index, leaf in enumerate(leaves) if np.ndim(leaf) == 0}
    places = np.arange(len(scalars))

    def packed(state: T) -> tuple[Array, list[Any]]:
        leaves = jax.tree.leaves(state)
        # Choices fuse with the arithmetic before them, which a concatenation does not.
        spread = [jax.lax.broadcast(jnp.asarray(leaves[index], dtype), places.shape) for index in scalars]
        vector = functools.reduce(lambda rest, k: jax.lax.select(places == k, spread[k], rest), places[1:], spread[0])
        return vector, [None if index in scalars else leaf for index, leaf in enumerate(leaves)]

    def unpacked(carry: tuple[Array, list[Any]]) -> T:
        found = dict(zip(scalars, jnp.unstack(carry[0]), strict=True))
        leaves = [found[k].astype(scalars[k]) if k in found else x for k, x in enumerate(carry[1])]
        return jax.tree.unflatten(structure, leaves)

    end = jax.lax.while_loop(lambda c: going(unpacked(c)), lambda c: packed(step(unpacked(c))), packed(state))
    return unpacked(end)
