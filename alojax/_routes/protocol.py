"""The protocol of a route, and its fallback on the general one."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from alojax import _log
from alojax._jax.control import counted, tracing
from alojax._jax.lapack import unbatched
from alojax._job import Fits, Job

T = TypeVar("T")


class Route(NamedTuple):
    """A way to fit the paths that it applies to."""

    name: str
    applies: Callable[[Job], bool]
    lambda_range: Callable[[Job], tuple[float, float]]
    """The λ at which the model is null, or as good as null, and a small one: the first ends of the default grid."""
    fits: Callable[[Job], tuple[Fits, Array | bool]]
    """The fits, and whether they passed the route's checks. Without `left_out`, the general kernel supplies it."""


class GaveUpError(Exception):
    """A route on the host cannot go on. The message completes "it falls back, since"."""


def in_one_step(job: Job, function: Callable[[], T]) -> T:
    """For a route whose whole path is one program: call it behind the progress bar."""
    (found,) = (jax.block_until_ready(function()) for _ in counted(range(1), job.plan.label("path")))
    return found


def with_fallback(route: Route, complete: Callable[[Job, Fits], T], general: Callable[[Job], T], job: Job) -> T:
    """The route's completed fits if it vouches for them, else those of `general`, which also gives all derivatives."""
    if not tracing():
        try:
            result, trusted = route.fits(job)
            reason = None if trusted else "its fits fail the check of their optimality or conditioning"
        except GaveUpError as error:
            reason = str(error)
        if reason is not None:
            _log.fallback(route.name, reason)
            return general(job)
        _log.route(route.name, len(job.lambdas))
        return complete(job, result)

    @jax.custom_jvp
    @unbatched  # A batched `cond` would run both.
    @jax.jit  # `unbatched` cannot take a function that closes over arrays, and `jit` hides those from it.
    def either(job: Job) -> T:
        result, trusted = route.fits(job)
        return jax.lax.cond(jnp.asarray(trusted), lambda: complete(job, result), lambda: general(job))

    @either.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(general, primals, tangents)

    _log.traced("fits", [route.name, "general"])
    return either(job)
