"""What routes and refits are given, and what they return."""

import dataclasses
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.control import Values, choose
from alojax._jax.pytree import pytree, static
from alojax._repair.doubt import Doubt
from alojax.core._leave_out.approximate import LeftOut, Request
from alojax.core._leave_out.packs import Packs
from alojax.core._prepared import Prepared, prepare
from alojax.core._risk import Scoring
from alojax.core._solve.face import Method
from alojax.core._solve.newton import Budget

Goal = Literal["fit", "alo", "refine", "loo"]

_SOLVER_THREADS = 2  # Each thread sees a coarser grid, and so needs more steps for each λ.


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static part of a job."""

    goal: Goal
    solver: Method
    kernel: Method
    solver_chunk: int
    kernel_chunk: int
    fold_chunk: int  # Folds that the solver refits side by side, in the program of the fits if it can
    fold_batch: int  # The same where it has a program of its own: under a trace, and for many folds
    threads: int
    polish: bool
    progress: bool
    repair: bool
    own_grid: bool = False  # Whether the library chose the ends of the grid.
    exact_models: bool = False  # Whether `left_out_models` refits every fold.
    intervals: bool = False  # Whether its models are to be good enough for intervals.
    lone_class: bool = False  # Whether a fold holds all the rows of a class, and so no risk is known.
    repairable: bool = True  # Whether refits would help, if `repair` were on.

    @property
    def single(self) -> Method:
        """The solver's method for one problem at a time."""
        return dataclasses.replace(self.solver, batched=False)

    @property
    def solver_threads(self) -> int:
        return min(self.threads, _SOLVER_THREADS)

    def label(self, name: str) -> str | None:
        return name if self.progress else None


class Fits(NamedTuple):
    """At each λ. The multipliers are the loss's weighted slopes, and then those of the further rows.

    A route on the host leaves them out if they follow from the coefficients, since they are as large as the result.
    """

    coef: Values
    intercept: Values
    multipliers: Values | None
    converged: Values
    left_out: LeftOut | None


class Models(NamedTuple):
    """The flat coefficients and the intercept without each of some folds. A fold past the last is an empty place."""

    folds: Values
    coef: Values
    intercept: Values
    converged: Values
    unsolvable: Values | None = None  # Whether the method has found that there is no solution
    multipliers: Values | None = None  # For the test of a proposal: a kinked loss's slopes, or the further rows'

    def without_solution(self, count: int) -> Values:
        """One of the `count` folds that is `unsolvable`, or −1."""
        if self.unsolvable is None:
            return np.int32(-1)
        return choose(self.unsolvable & (self.folds < count), self.folds, -1).max().astype("int32")


@pytree
class Job:
    """`lambdas` fall. `given` holds another solver's coefficients and intercepts, and `fits` any that are known."""

    data: Data
    lambdas: Array
    given: tuple[Array, Array] | None
    budget: Budget
    request: Request
    scoring: Scoring | None
    folds: Folds | None
    plan: Plan = static()
    fits: Fits | None = None
    packs: Packs | None = None  # For whole left-out models
    unstepped: Values | None = None  # The cases of folds that are too large for a step, if only some are
    start: Fits | None = None  # The fit at the first λ, from which a route may begin
    prepared: Prepared | None = None  # Under a trace, where each call of `prepare` would be compiled

    @property
    def problem(self) -> Prepared:
        """The data in the form that the core takes."""
        return prepare(self.data) if self.prepared is None else self.prepared

    @property
    def doubt(self) -> Doubt:
        return Doubt(self.data.loss.kinked, any(term.operator.kinked for term in self.data.all_terms))

    @property
    def usual(self) -> bool:
        """Whether the call leaves the method to the library, and takes one λ after another."""
        return self.given is None and not self.plan.solver.batched and self.plan.kernel.framework == "auto"

    @property
    def plain_alo(self) -> bool:
        """Whether ALO is asked for, and nothing that only the general kernel can do."""
        return self.request.plain and self.plan.goal != "fit"
