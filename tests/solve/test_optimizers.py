"""`tune` with the optimizers of optax, on a risk whose minimum is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from samples import close, sample

import alojax

TARGET = np.array([1.0, -2.0])
START = {"a": np.zeros(2)}


def risk(params):
    return jnp.sum((params["a"] - TARGET) ** 2)


def model(params):
    return alojax.Path(jnp.ones(1), jnp.zeros((1, 1)), jnp.zeros(1), jnp.zeros(1, int), risk=risk(params)[None])


@pytest.mark.parametrize("paired", [False, True])
def test_lookahead_takes_the_steps_of_a_loop_by_hand(paired):
    optimizer = optax.chain(optax.clip(3.0), optax.lookahead(optax.adam(0.3), sync_period=3, slow_step_size=0.5))
    pair = start = optax.LookaheadParams.init_synced(START)
    state, want = optimizer.init(pair), []
    for _ in range(8):
        want.append(pair.fast["a"])
        updates, state = jax.jit(optimizer.update)(jax.grad(risk)(pair.fast), state, pair)
        pair = optax.apply_updates(pair, updates)
    if paired:
        history = alojax.tune(lambda pair: model(pair.fast), start, optimizer, steps=7).history.fast
    else:
        history = alojax.tune(model, START, optimizer, steps=7).history
    close(history["a"], want)


@pytest.mark.parametrize(
    "optimizer",
    [optax.polyak_sgd(), optax.masked(optax.sgd(0.3), {"a": True}), optax.contrib.sophia(0.3, weight_decay=0)],
    ids=["value", "mask", "obj_fn"],
)
def test_optimizers_that_ask_for_more(optimizer):
    assert alojax.tune(model, START, optimizer, steps=20).risk < 0.05 * risk(START)


def test_strict_modes():
    start = jax.device_put(START)
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.transfer_guard("disallow"):
        tuned = alojax.tune(model, start, optax.sgd(0.5), steps=1)
    close(tuned.params["a"], TARGET)


def test_a_second_tune_compiles_nothing_and_sees_new_data(compilations):
    held = dict(zip("Xy", sample(), strict=True))

    def ridge(log_lambda):
        return alojax.alo_path(
            *held.values(), alojax.losses.squared(), alojax.regularizers.ridge(), jnp.exp(log_lambda), repair=False
        )

    first = alojax.tune(ridge, np.zeros(1), steps=2)
    compilations.clear()
    held["y"] = 2 * held["y"]
    second = alojax.tune(ridge, np.zeros(1), steps=2)
    assert compilations == []
    close(second.risks[0], 4 * first.risks[0])
