"""Control flow that runs on the host when it can, and inside the program when it is traced.

On the host a loop can show progress, answers Ctrl-C, and compiles only the branches that it takes.
"""

import concurrent.futures
import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
Values = Any  # An array of NumPy on the host, and of JAX under a trace.

_STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("stops", default=())
_WAITING = 3  # Tasks that `alongside` queues, each of which holds its memory.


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


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, else `value`."""
    if tracing():
        return jax.lax.cond(condition, change, lambda same: same, value)
    return change(value) if condition else value


def loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`."""
    if tracing():
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state


@jax.custom_batching.custom_vmap
def largest_of_a_batch(index: jax.Array) -> jax.Array:
    """A branch on this flag or index stays a branch under `vmap`, which would take all of them."""
    return index


@largest_of_a_batch.def_vmap
def _largest_of_the_batch(_size: int, _batched: list[bool], indices: jax.Array) -> tuple[jax.Array, bool]:
    return largest_of_a_batch(indices.max()), False


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    inputs: Any,
    label: str | None = None,
    threads: int = 1,
    warm: bool = False,
) -> Any:
    """The stacked outputs of `lax.scan`, with a progress bar named `label` on the host.

    There the items are dealt out in turn to the `threads`, each with a carry of its own. XLA keeps only one core busy
    with a chain of small steps, and it releases the interpreter's lock. Unless the step is `warm`, they take their
    first items in turn, so that only one compiles it.
    """
    if tracing():
        return jax.lax.scan(step, carry, inputs)[1]
    count = len(jax.tree.leaves(inputs)[0])
    outputs: list[Any] = [None] * count
    lock, stops = threading.Lock(), (*_STOPS.get(), threading.Event())

    def run(carry: Any, indices: range) -> None:
        _STOPS.set(stops)  # After Ctrl-C the loops inside a step end too, in every thread.
        for index in indices:
            with lock if index < threads and not warm else contextlib.nullcontext():
                if any(stop.is_set() for stop in stops):
                    raise concurrent.futures.CancelledError
                result = step(carry, take(inputs, index))
            carry, outputs[index] = jax.block_until_ready(result)
            advance(1)

    with progress_bar(count, label) as advance, concurrent.futures.ThreadPoolExecutor(threads) as pool:
        try:
            others = [
                pool.submit(with_settings(run), jax.device_put(carry, may_alias=False), range(thread, count, threads))
                for thread in range(1, threads)
            ]
            contextvars.copy_context().run(run, carry, range(0, count, threads))
            for other in others:
                other.result()
        finally:
            stops[-1].set()
    xp = namespace(outputs)
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *outputs)


def with_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, for another thread to run under the settings that JAX and NumPy have in this one."""
    # JAX has no public list of its settings' context managers.
    settings = [(setting, setting.value) for setting in jax.config._value_holders.values() if callable(setting)]
    mesh, abstract_mesh = jax.sharding.get_mesh(), jax.sharding.get_abstract_mesh()
    errors: dict[str, Any] = dict(np.geterr())

    def run(*arguments: Any) -> T:
        with np.errstate(**errors), contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            if not mesh.empty:
                stack.enter_context(jax.set_mesh(mesh))
            if abstract_mesh != jax.sharding.get_abstract_mesh():
                stack.enter_context(jax.sharding.use_abstract_mesh(abstract_mesh))
            return function(*arguments)

    return run


@contextlib.contextmanager
def alongside() -> Iterator[Callable[..., concurrent.futures.Future[Any]]]:
    """A function `(task, wanted)` that starts a task on another thread. If that is busy, or not wanted, it runs it."""
    waiting: list[concurrent.futures.Future[Any]] = []

    def start(task: Callable[[], Any], wanted: bool) -> concurrent.futures.Future[Any]:
        waiting[:] = [future for future in waiting if not future.done()]
        if wanted and len(waiting) < _WAITING:
            waiting.append(pool.submit(with_settings(task)))
            return waiting[-1]
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()
        future.set_result(task())
        return future

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        yield start


def each(
    function: Callable[[Any], Any], inputs: Any, label: str | None = None, threads: int = 1, warm: bool = False
) -> Any:
    """`lax.map`, with the progress bar and the threads of `scan` on the host."""
    return scan(lambda _, item: (None, function(item)), None, inputs, label, threads, warm)


@contextlib.contextmanager
def progress_bar(total: int, label: str | None) -> Iterator[Callable[[int], Any]]:
    """The function by which any thread advances a bar, which is shown if there is a label."""
    if label is None:
        yield lambda _: None
        return
    from tqdm import tqdm

    def advance(count: int) -> None:
        with bar.get_lock():
            bar.update(count)

    with tqdm(total=total, desc=label, miniters=1) as bar:
        yield advance


def counted(items: Sequence[T], label: str | None) -> Iterator[T]:
    """`items` behind a progress bar, if there is a label."""
    with progress_bar(len(items), label) as advance:
        for item in items:
            yield item
            advance(1)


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
