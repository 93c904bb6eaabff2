"""The settings of JAX and NumPy that the library is written for. They hold in the calling thread, for one call."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from alojax._jax.control import tracing

F = TypeVar("F", bound=Callable[..., Any])


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Full precision, and none of the strict modes by which a user checks their own code.

    The library broadcasts, mixes masks with numbers, moves small arrays to the host, and tells a failed factorization
    by its NaN. It checks its results itself, so an overflow or underflow on the way is no news to the user.
    """
    with (
        # For the reason of `kernels.product`. A trace may yet be compiled for any device.
        jax.default_matmul_precision("highest" if tracing() or jax.default_backend() != "cpu" else "default"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield


def allowing(dtype: np.dtype) -> contextlib.AbstractContextManager[Any]:
    """The scope in which JAX has this dtype."""
    return jax.enable_x64(True) if dtype != jax.dtypes.canonicalize_dtype(dtype) else contextlib.nullcontext()


def precise(function: F) -> F:
    """`function` with matrix products at full precision, for one that a user or a rule of JAX calls outside `scope`."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return cast(F, call)


def rescoped(function: Callable[..., Any], looped: bool = False) -> Callable[..., Any]:
    """`function` of trees of arrays, for a caller who is in a strict mode of promotion now.

    In `grad(jit(f))` and `vmap(jit(f))` JAX runs the library's rules of differentiation and batching after the call
    has returned, and so outside its scope. These two rules come first, and open it again. If it is to be `looped`, a
    `vmap` takes one member of the batch after another, unless it is differentiated.
    """
    if not looped and (jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value) == ("allow", "standard"):
        return function
    batchable = jax.custom_batching.custom_vmap(lambda *trees: function(*trees))
    differentiable = jax.custom_jvp(lambda *trees: batchable(*trees))

    @batchable.def_vmap
    @scope()
    def batched(size: int, flags: list[Any], *trees: Any) -> tuple[Any, Any]:
        def member(index: jax.Array) -> Any:
            return batchable(
                *jax.tree.map(lambda flag, x: jax.numpy.asarray(x)[index] if flag else x, tuple(flags), trees)
            )

        if looped:
            result = jax.lax.map(member, jax.numpy.arange(size))
        else:
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(flags))
            result = jax.vmap(function, axes, axis_size=size)(*trees)
        return result, jax.tree.map(lambda _: True, result)

    @scope()
    def derivative(primals: Any, tangents: Any) -> Any:
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: leaf for i, leaf in enumerate(jax.tree.leaves(tangents)) if not isinstance(leaf, SymbolicZero)}

        def partly(moved: dict[int, Any]) -> Any:
            return function(*jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

        return jax.jvp(partly, ({i: leaves[i] for i in moving},), (moving,))

    differentiable.defjvp(derivative, symbolic_zeros=True)
    return differentiable
