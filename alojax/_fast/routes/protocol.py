"""The protocol of a route, which proposes fits for the core's test to decide on."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax

from alojax._fast.job import Fits, Job
from alojax._jax.control import counted

T = TypeVar("T")


class Route(NamedTuple):
    """A way to fit the paths that it applies to."""

    name: str
    applies: Callable[[Job], bool]
    lambda_range: Callable[[Job], tuple[float, float]]
    """The λ at which the model is null, or as good as null, and a small one: the first ends of the default grid."""
    fits: Callable[[Job], Fits]
    """Where they are `converged`, the route has come to its end. Without `left_out`, the general kernel supplies it."""


class GaveUpError(Exception):
    """A route on the host cannot go on. The message completes "it falls back, since"."""


def in_one_step(job: Job, function: Callable[[], T]) -> T:
    """For a route whose whole path is one program: call it behind the progress bar."""
    (found,) = (jax.block_until_ready(function()) for _ in counted(range(1), job.plan.label("path")))
    return found
