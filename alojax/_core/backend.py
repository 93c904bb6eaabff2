"""What makes programs quicker on a CPU. No setting outlasts a call."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from alojax._core.control import tracing
from alojax._core.lapack import unbatched

F = TypeVar("F", bound=Callable[..., Any])

_THREADED_SIZE = 4096
_MARKED_RELEASES = {(0, 10)}


def compiled(function: F, static: str | None = "method", donate: str | None = None) -> F:
    """`jax.jit` for programs of many small kernels, whose first call is mostly compilation."""
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, static_argnames=static, donate_argnames=donate, compiler_options=_quick_options())

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (nested if tracing() else outermost())(*arguments)

    return cast(F, call)


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    """XLA's older emitters compile in two thirds of the time. A release that lacks an option does without."""
    options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options if jax.default_backend() == "cpu" else None


def one_kernel(function: F) -> F:
    """A loop of short vector steps as one compiled kernel on the CPU, where XLA would dispatch each step by itself.

    XLA does this unasked for tiny loops, by the mark that is set here. It aborts on a marked function that it cannot
    emit, so other releases than those tested go without. The function takes all its arrays as arguments, holds no
    matrix product, sort or scatter, and has no derivative.
    """
    if jax.__version_info__[:2] not in _MARKED_RELEASES:
        return function
    from jax.experimental.xla_metadata import set_xla_metadata

    # Nor can XLA emit an unused argument. So each gives an entry to the result, and none is a constant to it.
    @jax.jit
    def kernel(*arguments: Any) -> Any:
        return function(*arguments), [leaf.ravel()[0] for leaf in jax.tree.leaves(arguments)]

    def marked(*arguments: Any) -> Any:
        result = kernel(*jax.lax.optimization_barrier(arguments))[0]
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    # Under `vmap` an update in place would become a scatter.
    return cast(
        F, unbatched(lambda *xs: jax.lax.platform_dependent(*xs, cpu=marked, default=lambda *xs: kernel(*xs)[0]))
    )


def cores() -> int:
    """How many threads are worth starting."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


def quiet_blas(size: int) -> contextlib.AbstractContextManager[Any]:
    """Keep BLAS to one thread for factors up to this size.

    JAX takes Cholesky factors from SciPy's BLAS, whose threads spin after each call and halve the speed of the matrix
    products that XLA runs next.
    """
    if tracing() or jax.default_backend() != "cpu" or size > _THREADED_SIZE:
        return contextlib.nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that is to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
