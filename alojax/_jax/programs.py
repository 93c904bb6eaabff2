"""The programs that the library has compiled, of which it keeps only those used last.

`jax.jit` keeps a program for as long as its function lives, and on a CPU each kernel of it takes memory maps, of which
a process has a limited number. So here each program has a function of its own, and goes when that is dropped. JAX's
caches are never cleared, since they hold the user's programs too.
"""

import collections
import gc
import threading
from collections.abc import Callable, Iterator
from typing import Any

from jax.extend import core

# Memory and maps grow with the equations. This many take about 1 GB, and 20,000 of the 65,530 maps on Linux.
_EQUATIONS = 100_000
_OVERHEAD = 100  # What the smallest program costs, in equations.


class Programs:
    """Jitted functions by key, up to a total size. Safe to use from several threads."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._kept: collections.OrderedDict[Any, tuple[Any, int]] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Any, build: Callable[[], Any], arguments: list[Any]) -> Any:
        """The function kept under `key`, or else the one that `build` returns, which is traced for `arguments`."""
        with self._lock:
            if (found := self._kept.get(key)) is not None:
                self._kept.move_to_end(key)
                return found[0]
        jitted = build()
        size = _OVERHEAD + sum(1 for _ in equations(jitted.trace(*arguments).jaxpr.jaxpr))
        with self._lock:
            jitted = self._kept.setdefault(key, (jitted, size))[0]
            total = sum(size for _, size in self._kept.values())
            full = total > self.capacity
            # Many go at once, because a collection is slow.
            while full and total > 0.8 * self.capacity and len(self._kept) > 1:
                total -= self._kept.popitem(last=False)[1][1]
        if full:
            gc.collect()  # A jitted function refers to itself, so it outlives its last reference.
        return jitted


PROGRAMS = Programs(_EQUATIONS)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """All equations of a program, also those of its calls, branches and loops."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)
