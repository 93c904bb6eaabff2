"""The protocol of a route."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.control import Values, counted, tracing
from alojax._jax.lapack import unbatched
from alojax._job import Fits, Job
from alojax._refit.method import Refit

T = TypeVar("T")


class Refits(NamedTuple):
    """`at(carry, λ, fit)` gives what to carry to the next λ, and the methods for that one, the fastest first."""

    at: Callable[[Any, Array, Fits], tuple[Any, Iterable[Refit]]]
    carry: Any = None
    threads: int | None = None  # If not those of the plan


class Models(NamedTuple):
    """The flat coefficients and the intercept without each of some folds. A fold past the last is an empty place."""

    folds: Values
    coef: Values
    intercept: Values
    converged: Values


class Route(NamedTuple):
    """A way to solve the jobs that it applies to."""

    applies: Callable[[Job], bool]
    lambda_range: Callable[[Job], tuple[float, float]]
    """The λ at which the model is null, or as good as null, and a small one: the first ends of the default grid."""
    fits: Callable[[Job], tuple[Fits | None, Array | bool]]
    """The fits, and whether they passed the route's checks. Without `left_out`, the general kernel supplies it."""
    refits: Callable[[Job], Refits]
    models: Callable[[Job, Fits, Array], Iterable[Models]]
    """At the job's one λ: refits for the marked folds, and ALO steps for the others. The last for a fold counts."""


def in_one_step(job: Job, function: Callable[[], T]) -> T:
    """For a route whose whole path is one program: call it behind the progress bar."""
    (found,) = (jax.block_until_ready(function()) for _ in counted(range(1), job.plan.label("path")))
    return found


def with_fallback(
    fast: Callable[[Job], tuple[Any, Any]], complete: Callable[[Job, Any], T], general: Callable[[Job], T], job: Job
) -> T:
    """The completed result of `fast` if it vouches for it, else that of `general`, which also gives all derivatives."""
    if not tracing():
        result, trusted = fast(job)
        return complete(job, result) if trusted else general(job)

    @jax.custom_jvp
    @unbatched  # A batched `cond` would run both.
    @jax.jit  # `unbatched` cannot take a function that closes over arrays, and `jit` hides those from it.
    def either(job: Job) -> T:
        result, trusted = fast(job)
        return jax.lax.cond(jnp.asarray(trusted), lambda: complete(job, result), lambda: general(job))

    @either.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(general, primals, tangents)

    return either(job)
