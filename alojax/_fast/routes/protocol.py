"""The protocol of a route, which proposes fits for the core's test to decide on."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
from jax import Array

from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._jax.loops import counted
from alojax.core._leave_out.approximate import Request
from alojax.core._problem import Problem

T = TypeVar("T")


class Route(NamedTuple):
    """A way to fit the paths that it applies to."""

    name: str
    applies: Callable[[Problem, Plan], bool]
    lambda_range: Callable[[Problem, Plan], tuple[float, float]]
    """The λ at which the model is null, or as good as null, and a small one: the first ends of the default grid."""
    fits: Callable[[Problem, Array, Plan, Request | None], Fits]
    """At falling λ, with plain ALO if there is a request. A λ that is not `converged`, or whose ALO has a status, goes
    to the next route.
    """


def in_one_step(plan: Plan, function: Callable[[], T]) -> T:
    """For a route whose whole path is one program: call it behind the progress bar."""
    (found,) = (jax.block_until_ready(function()) for _ in counted(range(1), plan.label("path")))
    return found
