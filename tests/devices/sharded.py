"""Checks on several devices, in a process of their own: `sharded.py` alone, or `sharded.py PORT RANK` twice."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import alojax
from alojax import losses, regularizers

jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 1:
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, initialization_timeout=120
    )
assert jax.device_count() == 4


def spread(array, kind=AxisType.Auto):
    sharding = NamedSharding(jax.make_mesh((4,), ("devices",), (kind,)), PartitionSpec("devices"))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def agree(got, want):
    for field in ("coef", "predictions", "risk"):
        for shard in getattr(got, field).addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(getattr(want, field))[shard.index], rtol=1e-7, atol=1e-7)


def check(n, p, loss, regularizer, everything, unit=1):
    rng = np.random.default_rng(0)
    X, lambdas = rng.standard_normal((n, p)), unit * np.array([1.0, 4.0, 2.0, 8.0])
    y = (X[:, 0] + rng.standard_normal(n) > 0) * 1.0

    def run(X, y, lambdas):
        return alojax.alo_path(X, y, loss, regularizer, lambdas)

    want = run(X, y, lambdas)
    program = jax.jit(run).lower(spread(X), spread(y), lambdas).compile()
    whole = re.findall(rf"f64\[(?:{n},(?:{p}|{p + 1})|(?:{p}|{p + 1}),{n})\]", program.as_text())
    assert not whole, f"a device holds all of X: {whole[0]}"
    agree(program(spread(X), spread(y), lambdas), want)
    if everything:
        agree(run(spread(X, AxisType.Explicit), spread(y, AxisType.Explicit), lambdas), want)
        agree(run(X, y, spread(lambdas)), want)
    if everything and jax.process_count() == 1:
        X, y = spread(X, AxisType.Explicit), spread(y, AxisType.Explicit)
        agree(jax.jit(run)(X, y, lambdas), want)
        with jax.set_mesh(X.sharding.mesh):
            default = alojax.fit_path(X, y, loss, regularizer, n_lambdas=2)
        assert not np.any(np.asarray(default.coef)[0]) and np.any(np.asarray(default.coef)[1])


# Between processes each exchange takes milliseconds, and far longer on a busy machine.
check(*((200, 44) if jax.process_count() == 1 else (44, 10)), losses.logistic(), regularizers.l1(), everything=True)
if jax.process_count() == 1:
    # Smaller λ all give the hard margin, and rounding would choose which of those equal fits is repaired.
    check(40, 150, losses.hinge(), regularizers.ridge(), everything=False, unit=30)
print("agreed")
