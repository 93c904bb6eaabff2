"""Whether values can be read or are traced, and work on trees of arrays that serves both."""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
Values = Any  # An array of NumPy on the host, and of JAX under a trace.


def tracing() -> bool:
    """Whether a JAX transformation is running."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state != get_opaque_trace_state()


def concrete(*trees: Any) -> bool:
    """Whether the values of all leaves are known."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def readable(*trees: Any) -> bool:
    """Whether NumPy can read all leaves: they are concrete, and no other process holds a part."""
    return concrete(trees) and all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(trees))


def in_host_memory(array: Any) -> bool:
    """Whether NumPy can read a concrete array without copying it from an accelerator, or from several devices."""
    devices = array.devices() if isinstance(array, jax.Array) else ()
    return len(devices) <= 1 and all(device.platform == "cpu" for device in devices)


def namespace(*trees: Any) -> Any:
    """NumPy for work on readable arrays, since each eager JAX operation compiles; else `jax.numpy`."""
    return np if all(type(tree) is np.ndarray for tree in trees) or readable(trees) else jnp


def ambient_namespace() -> Any:
    """For arrays that come from no argument: NumPy, unless a program would then hold them as constants."""
    return jnp if tracing() else np


def unless_traced(function: F) -> F:
    """A function that must read values. Where it cannot, it does nothing and returns `None`."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return None if tracing() or not readable(arguments) else function(*arguments)

    return cast(F, call)


def remembered(function: F) -> F:
    """A function whose first argument keeps its value, which so ends with that. The other arguments are hashable.

    Under a trace nothing is kept, since a value from inside a branch cannot be used outside it.
    """

    @functools.wraps(function)
    def call(owner: Any, *others: Any) -> Any:
        known = {} if tracing() else vars(owner).setdefault("_remembered", {})
        if (key := (function, *others)) not in known:
            known[key] = function(owner, *others)
        return known[key]

    return cast(F, call)


def marked(flags: Values) -> Values:
    """The indices at which the flags hold; all, if those are traced."""
    return np.flatnonzero(flags) if readable(flags) else np.arange(flags.size)


def replaced(tree: T, index: Any, parts: T) -> T:
    """With these parts along the leading axis. On the host the leaves are NumPy's, and change in place."""

    def put(whole: Values, part: Values) -> Values:
        if tracing():
            return jnp.asarray(whole).at[index].set(part)
        whole[index] = part
        return whole

    return jax.tree.map(put, tree, parts)


def combined(whole: Values, index: Values, rows: Values, how: Literal["add", "max"]) -> Values:
    """As `replaced`, for rows that are combined with those of one array, at an index that may repeat."""
    if tracing():
        return getattr(jnp.asarray(whole).at[index], how)(rows)
    for place, row in zip(index, np.asarray(rows), strict=True):
        whole[place] = np.add(whole[place], row) if how == "add" else np.maximum(whole[place], row)
    return whole


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    xp = namespace(tree, index)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[index], tree)


def choose(condition: Any, yes: T, no: T | float) -> T:
    """`where` on trees; `condition` indexes the leading axes."""
    xp = namespace(condition, yes, no)

    def pick(a: Any, b: Any) -> Any:
        spare = max(np.ndim(a), np.ndim(b)) - np.ndim(condition)
        return xp.where(xp.reshape(xp.asarray(condition), np.shape(condition) + (1,) * spare), a, b)

    return jax.tree.map(pick, yes, no)


@jax.custom_batching.custom_vmap
def largest_of_a_batch(index: jax.Array) -> jax.Array:
    """A branch on this flag or index stays a branch under `vmap`, which would take all of them."""
    return index


@largest_of_a_batch.def_vmap
def _largest_of_the_batch(_size: int, _batched: list[bool], indices: jax.Array) -> tuple[jax.Array, bool]:
    return largest_of_a_batch(indices.max()), False


def chunked(tree: T, size: int) -> T:
    """Split the leading axis into `(chunks, size)`, repeating the last item to fill the last chunk."""
    length = len(jax.tree.leaves(tree)[0])
    xp = namespace(tree)
    if length % size:
        tree = take(tree, np.minimum(np.arange(length + -length % size), length - 1))
    return jax.tree.map(lambda leaf: xp.reshape(leaf, (-1, size, *leaf.shape[1:])), tree)


def unchunked(tree: T, length: int | None) -> T:
    """Undo `chunked`."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:])[:length], tree)
