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
import numpy as np

from alojax._jax.control import Values, namespace, take, tracing

T = TypeVar("T")

_STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("stops", default=())
_WAITING = 3  # Tasks that `alongside` queues, each of which holds its memory.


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
            others = [pool.submit(with_settings(run), carry, range(k, count, threads)) for k in range(1, threads)]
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


def repeated(count: Values, step: Callable[[Values, T], T], state: T, threads: int = 1, warm: bool = False) -> T:
    """`lax.fori_loop` from zero. On the host the threads of `scan` share the state, which the step changes in place."""
    if tracing():
        return jax.lax.fori_loop(0, count, step, state)
    if count:
        each(lambda index: step(index, state) and None, np.arange(count), None, min(threads, count), warm)
    return state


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
