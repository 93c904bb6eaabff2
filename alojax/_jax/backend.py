"""What makes programs quicker on a CPU. No setting outlasts a call."""

import contextlib
import functools
import hashlib
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from alojax._jax.control import tracing
from alojax._jax.kernels import folded
from alojax._jax.lapack import unbatched
from alojax._jax.programs import PROGRAMS

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_THREADED_SIZE = 4096
_BLAS_LIMITED = threading.Lock()
_FOLDED_SIZE = 2**14
_MARKED_RELEASES = {(0, 10)}
# XLA's older emitters compile in two thirds of the time. Where they are gone, fewer passes of LLVM save an eighth.
_OLDER, _NEWER = {"xla_cpu_use_fusion_emitters": False}, {"xla_backend_optimization_level": 1}
_WIDE = {"xla_cpu_prefer_vector_width": 512}


def compiled(function: Callable[..., T], static: str | tuple[str, ...] | None = "method") -> Callable[..., T]:
    """`jax.jit` with quicker compilation, for programs that are released when they have long been out of use.

    The arguments named in `static` are hashable, and the others trees of arrays.
    """
    signature = inspect.signature(function)
    names = list(signature.parameters)
    statics = (static,) if isinstance(static, str) else static or ()
    fixed = [index for index, name in enumerate(names) if name in statics]

    def build(constants: tuple[Any, ...], structure: Any, nested: bool, cpu: bool) -> Any:
        def program(*leaves: Any) -> Any:
            trees = structure.unflatten(map(_unfolded, leaves) if nested else leaves)
            given = dict(zip(fixed, constants, strict=True))
            return function(*(given.get(index, tree) for index, tree in enumerate(trees)))

        program.__name__ = program.__qualname__ = getattr(function, "__name__", "program")
        # Only the outermost program takes options.
        return jax.jit(program, compiler_options=_quick_options() if cpu and not nested else None)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if keywords or len(arguments) != len(names):
            bound = signature.bind(*arguments, **keywords)
            bound.apply_defaults()
            arguments = bound.args
        leaves, structure = jax.tree.flatten([None if index in fixed else x for index, x in enumerate(arguments)])
        form = tuple(arguments[index] for index in fixed), structure, tracing(), platform() == "cpu"
        leaves = list(map(folded, leaves)) if tracing() else leaves
        return PROGRAMS.get((function, form, _types(leaves)), lambda: build(*form), leaves)(*leaves)

    return call


def bound(function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    """`function` compiled, with its first arguments fixed, for a loop on the host that gives it the others as arrays.

    Its results are NumPy's. The call would take longer than a small program does if it flattened and copied the fixed
    trees each time, or if it passed options to the compiler.
    """
    leaves, structure = jax.tree.flatten(jax.device_put(fixed))
    programs: dict[Any, Any] = {}

    def build(count: int = len(leaves), structure: Any = structure) -> Any:
        # The defaults keep the program from holding on to these leaves.
        return jax.jit(lambda *arrays: function(*structure.unflatten(arrays[:count]), *arrays[count:]))

    def call(*arrays: Any) -> Any:
        if (types := _types(arrays)) not in programs:
            programs[types] = PROGRAMS.get((function, structure, _types(leaves), types), build, [*leaves, *arrays])
        return jax.tree.map(np.asarray, programs[types](*leaves, *arrays))

    return call


def _types(leaves: Any) -> tuple[Any, ...]:
    return tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)


def _unfolded(leaf: Any) -> Any:
    """In the user's `jit` a closed-over X is a constant, and XLA would work on it while compiling, very slowly."""
    return jax.lax.optimization_barrier(leaf) if leaf.size >= _FOLDED_SIZE else leaf


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those of the options that this release of XLA knows."""

    def known(options: dict[str, Any]) -> dict[str, Any]:
        try:
            jax.jit(lambda x: x, compiler_options=options).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            return {}
        return options

    chosen = any(name in os.environ.get("XLA_FLAGS", "") for name in _NEWER)  # By the user
    return (known(_OLDER) or known({} if chosen else _NEWER)) | known(_WIDE)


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


def default_device() -> Any:
    """Where new arrays go, which `jax.default_device` may have set."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def platform() -> str:
    """That of `default_device`: "cpu", "gpu" or "tpu"."""
    return default_device().platform


def has_float64() -> bool:
    """A scope with x64 on cannot open inside a transformation that runs without it."""
    return platform() != "tpu" and (jax.enable_x64.value or not tracing())


def widest() -> contextlib.AbstractContextManager[Any]:
    """The scope in which JAX has float64, unless the device lacks it."""
    return jax.enable_x64(platform() != "tpu")


def loops_over_batches() -> bool:
    """Whether a `vmap` of a whole solve is a loop. On a CPU a batch leaves the cache, and waits for its slowest."""
    return tracing() and platform() == "cpu" and jax.device_count() == 1


def cores() -> int:
    """How many threads are worth starting."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


@contextlib.contextmanager
def quiet_blas(size: int) -> Iterator[None]:
    """Keep BLAS to one thread for factors up to this size.

    JAX takes Cholesky factors from SciPy's BLAS, whose threads spin after each call and halve the speed of the matrix
    products that XLA runs next.
    """
    wanted = not tracing() and platform() == "cpu" and size <= _THREADED_SIZE
    with contextlib.ExitStack() as stack:
        # The limit belongs to the process, so a call that overlaps another would take the lowered one for the user's.
        if wanted and _BLAS_LIMITED.acquire(blocking=False):
            stack.callback(_BLAS_LIMITED.release)
            stack.enter_context(_thread_pools().limit(limits=1))
        yield


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads the library that is to be found)
    import threadpoolctl

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def retraced(function: Callable[..., T], *example: Any) -> Callable[..., T]:
    """A user's function compiled for arguments like these, unless the same program has been compiled before.

    It is traced anew, and the arrays that it closes over become arguments. So it never runs on stale values.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, results = closed.jaxpr, jax.tree.structure(shapes)
    constants = jax.device_put(closed.consts)
    program, leaves = (
        jax.jit(lambda constants, *xs: jax.core.eval_jaxpr(jaxpr, constants, *xs)),
        jax.tree.leaves(example),
    )
    if "callback" not in (text := program.lower(constants, *leaves).as_text()):  # The text only numbers callbacks.
        key = hashlib.sha256(text.encode()).digest(), _types(constants)
        program = PROGRAMS.get(key, lambda fresh=program: fresh, [constants, *leaves])  # type: ignore[misc]
    return lambda *arguments: jax.tree.unflatten(results, program(constants, *jax.tree.leaves(arguments)))
