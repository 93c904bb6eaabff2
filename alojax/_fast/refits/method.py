"""The protocol of a way to refit folds, and what it starts from."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from alojax._fast.plan import Plan
from alojax._fast.results import Fits, Models
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.control import Values, remembered
from alojax.core._prepared import Prepared
from alojax.core._problem import Problem

Batch = Callable[[Values], Models]  # From the indices of some folds, with the empty places last

SMALL_FOLD = 24  # Up to this many rows leave as an update of the full fit's factorization.


@dataclasses.dataclass(frozen=True)
class Setting:
    """What the refits at all λ share. A method's own share of that is a `remembered` function of it."""

    problem: Problem
    folds: Folds
    plan: Plan
    few: bool  # Whether only some folds are to be repaired

    @property
    def data(self) -> Data:
        return self.problem._data

    @property
    @remembered
    def inner(self) -> Prepared:
        return self.problem._inner

    @property
    def small_folds(self) -> bool:
        """Whether the full fit's factorization is still of use without a fold."""
        return self.folds.mean_size <= SMALL_FOLD


@dataclasses.dataclass(frozen=True)
class FullFit:
    """The fit with all rows at one λ. What methods share there is a `remembered` function of it."""

    setting: Setting
    lam: Values
    fit: Fits


class RefitMethod(NamedTuple):
    """It proposes models for the core's test, and may fail on any fold, which then goes to the next method."""

    name: str
    applies: Callable[[Setting], bool]
    start: Callable[[FullFit], Batch | None]
    """Does the work that all folds at one λ share. `None` if the method does not suit this λ after all."""
    size: Callable[[Setting], int]
    """How many folds make a batch. Ctrl-C waits for one, so it should take under a second."""
    least: Callable[[Setting], float] = lambda _: 1
    """How many folds repay the start. For fewer the method is skipped."""
    threads: Callable[[Setting], int] = lambda setting: setting.plan.threads
