"""The steps of tight loops, against NumPy."""

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies

from alojax._jax.backend import one_kernel
from alojax._jax.strides import largest, over_strides


@pytest.mark.parametrize("used", [0, 1, 8, 9])
def test_a_constant_length_is_counted_right(used):
    total = jax.jit(lambda start: over_strides(lambda _, total: total + 1, start, jnp.int32(used)))(0.0)
    assert total == len(range(0, used, 8))


@pytest.mark.parametrize("size", [1, 7, 256, 1001])
@hypothesis.given(seed=strategies.integers(0, 10**6), dtype=strategies.sampled_from([np.float32, np.float64]))
def test_largest_is_the_first_maximum(size, seed, dtype):
    values = np.random.default_rng(seed).integers(-40, 40, size).astype(dtype)
    hypothesis.assume(values.max() > 0)
    assert jax.jit(largest)(values) == np.argmax(values)


def test_kernel_may_ignore_an_argument_and_take_a_constant():
    """Either would abort the process, were it left to XLA."""
    kernel = one_kernel(lambda x, _, count: jax.lax.fori_loop(0, count, lambda _, x: 2 * x, x))
    np.testing.assert_array_equal(jax.jit(lambda x: kernel(x, x + 1, jnp.int32(3)))(np.ones(500)), 8)
