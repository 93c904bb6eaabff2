"""What a tuned path returns, and the way back to the general route."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core.control import tracing
from alojax._core.lapack import unbatched
from alojax._leave_out.approximate import LeftOut

T = TypeVar("T")


class Shortcut(NamedTuple):
    """The result of a tuned path. Unless it is `trusted`, the general route runs instead."""

    coef: Array
    intercept: Array
    left_out: LeftOut | None
    trusted: Array


def with_fallback(fast: Callable[..., tuple[T, Array]], general: Callable[..., T], *arguments: Any) -> T:
    """The result of `fast` if it vouches for it, else that of `general`, which also gives all derivatives."""
    if not tracing():
        result, trusted = fast(*arguments)
        return result if trusted else general(*arguments)

    @jax.custom_jvp
    @unbatched  # A batched `cond` would run both.
    @jax.jit  # It keeps constants inside, where `unbatched` does not see them.
    def either(*arguments: Any) -> T:
        result, trusted = fast(*arguments)
        return jax.lax.cond(jnp.asarray(trusted), lambda: result, lambda: general(*arguments))

    @either.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.jvp(general, primals, tangents)

    return either(*arguments)
