"""How a call's fits and refits are to be found: to what tolerance, in which chunks, and by which methods."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

from alojax._jax.control import concrete
from alojax._jax.pytree import pytree, static
from alojax.core._solve.face import Method
from alojax.core._solve.newton import Budget

_SOLVER_THREADS = 2  # Each thread sees a coarser grid, and so needs more steps for each λ.


class Choice(NamedTuple):
    """Which faster routes and refit methods may run. Tests and benchmarks make one by `only` and `without`."""

    names: frozenset[str] = frozenset()
    exclusive: bool = False

    def allows(self, name: str) -> bool:
        return (name in self.names) == self.exclusive


CHOICE = contextvars.ContextVar("choice", default=Choice())  # noqa: B039  (it is immutable)


def only(*names: str) -> contextlib.AbstractContextManager[None]:
    """The scope in which these alone come before the core's solver, however few folds there are to refit."""
    return _choosing(Choice(frozenset(names), True))


def without(*names: str) -> contextlib.AbstractContextManager[None]:
    """The scope in which the routes and refit methods of these names are passed over."""
    return _choosing(Choice(frozenset(names)))


@contextlib.contextmanager
def _choosing(choice: Choice) -> Iterator[None]:
    token = CHOICE.set(choice)
    try:
        yield
    finally:
        CHOICE.reset(token)


@pytree
class Plan:
    budget: Budget
    solver: Method = static()
    kernel: Method = static()
    solver_chunk: int = static()
    kernel_chunk: int = static()
    fold_chunk: int = static()  # Folds that the solver refits side by side, in the program of the fits if it can
    fold_batch: int = static()  # The same where it has a program of its own: under a trace, and for many folds
    threads: int = static()
    progress: bool = static()
    free: bool = static()  # Whether the call leaves the method to the library
    choice: Choice = static()
    scouting: bool = static(default=False)  # Whether the λ at which a faster route gives out may stay unsolved

    @property
    def traced(self) -> bool:
        """Whether the call is one program, in which no value can choose a method."""
        return not concrete(self.budget)

    @property
    def in_turn(self) -> bool:
        """Whether the method is free, and takes one λ after another."""
        return self.free and not self.solver.batched

    @property
    def single(self) -> Method:
        """The solver's method for one problem at a time."""
        return dataclasses.replace(self.solver, batched=False)

    @property
    def solver_threads(self) -> int:
        return min(self.threads, _SOLVER_THREADS)

    def label(self, name: str) -> str | None:
        return name if self.progress else None
