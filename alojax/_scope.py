"""The settings of JAX that the library is written for. They hold in the calling thread, for one call."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def scope() -> Iterator[None]:
    """Full precision, and none of the strict modes by which a user checks their own code.

    The library broadcasts, mixes masks with numbers, moves small arrays to the host, and tells a failed factorization
    by its NaN.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield
