"""The protocol of a way to refit folds, and what it starts from."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from alojax._fast.job import Fits, Job, Models
from alojax._jax.control import Values, tracing
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.points import point_of

T = TypeVar("T")
Batch = Callable[[Values], Models]  # From the indices of some folds, with the empty places last

SMALL_FOLD = 24  # Up to this many rows leave as an update of the full fit's factorization.


class Memo:
    """Calls each function once for its argument.

    Under a trace a value that is first computed inside a branch cannot be used outside it, so only those of the
    `eager` functions are kept.
    """

    def __init__(self, argument: Any, *eager: Callable[[Any], Any]) -> None:
        self._argument = argument
        self._values = {function: function(argument) for function in eager if tracing()}

    def __call__(self, function: Callable[[Any], T]) -> T:
        if function in self._values:
            return self._values[function]
        value = function(self._argument)
        return value if tracing() else self._values.setdefault(function, value)


class FullFit:
    """The fit with all rows at one λ.

    `per_call(f)` keeps f(job) for all λ, and `per_lambda(f)` keeps f(self) for all methods. In `carried` a method may
    leave arrays for the next λ of the same thread.
    """

    def __init__(self, job: Job, lam: Values, fit: Fits, per_call: Memo, carried: dict[str, Any]) -> None:
        assert job.folds is not None
        self.job, self.folds, self.lam, self.fit = job, job.folds, lam, fit
        self.per_call, self.carried = per_call, carried
        self.per_lambda = Memo(self, _point)

    @property
    def problem(self) -> Prepared:
        return self.per_call(problem_of)

    @property
    def point(self) -> Point:
        return self.per_lambda(_point)


def problem_of(job: Job) -> Prepared:
    return job.problem


def _point(full: FullFit) -> Point:
    return point_of(full.problem, *full.fit[:3])


class RefitMethod(NamedTuple):
    """It may fail on any fold, which then goes to the next method."""

    name: str
    applies: Callable[[Job], bool]
    start: Callable[[FullFit], Batch | None]
    """Does the work that all folds at one λ share. `None` if the method does not suit this λ after all."""
    size: Callable[[Job], int]
    """How many folds make a batch. Ctrl-C waits for one, so it should take under a second."""
    least: Callable[[Job], float] = lambda _: 1
    """How many folds repay the start. For fewer the host skips the method."""
    threads: Callable[[Job], int] = lambda job: job.plan.threads
    tested: bool = False
    """Whether its models have passed the core's test of optimality. Else they are only proposals."""


def small_folds(job: Job) -> bool:
    """Whether the full fit's factorization is still of use without a fold."""
    assert job.folds is not None
    return job.folds.mean_size <= SMALL_FOLD


def worth_compiling(job: Job) -> bool:
    """A traced program holds every method that applies, and a few repairs do not repay more than the solver."""
    return not tracing() or job.plan.goal != "alo"
