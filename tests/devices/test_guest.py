"""The library in someone else's process: its programs, threads and settings."""

import contextlib
import pathlib
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from samples import close

from alojax._jax import backend
from alojax._jax.backend import compiled, quiet_blas
from alojax._jax.loops import each
from alojax._jax.programs import Programs

MAPS = pathlib.Path("/proc/self/maps")


@pytest.mark.skipif(not MAPS.exists(), reason="counts the memory maps of Linux")
@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["called", "differentiated"])
def test_old_programs_are_released_and_the_users_are_not(transform, monkeypatch, compilations):
    monkeypatch.setattr(backend, "PROGRAMS", Programs(500))
    theirs = jax.jit(lambda x: x + 1)
    ours = transform(compiled(lambda x: jnp.sort(jnp.cumsum(jnp.sin(x))).sum()))
    theirs(1.0)
    maps = []
    for size in range(2, 16):
        ours(np.ones(size))
        ours(np.ones(2))
        maps.append(len(MAPS.read_text().splitlines()))
    assert maps[-1] - maps[5] < 3 * (maps[2] - maps[1])
    compilations.clear()
    theirs(1.0), ours(np.ones(2)), ours(np.ones(15))
    assert compilations == []
    ours(np.ones(3))
    assert compilations


def test_static_and_named_arguments():
    def function(tree, power, name, shift=1.0):
        return tree[name] ** power + shift

    call, x = compiled(function, static=("power", "name")), jnp.arange(3.0)
    close(call({"a": x}, 2, name="a"), [1, 2, 5])
    close(jax.jit(lambda x: call({"a": x}, 3, "a", 0.0))(np.arange(3.0)), [0, 1, 8])
    assert [compiled(lambda x, *rest: x + sum(rest))(*range(1, count)) for count in (2, 4)] == [1, 6]


def test_an_unknown_compiler_option_costs_only_itself(monkeypatch):
    monkeypatch.setattr(backend, "_OLDER", {"xla_no_such_option": True})
    assert backend._quick_options.__wrapped__() == backend._WIDE  # The tests choose a level of their own.
    monkeypatch.setenv("XLA_FLAGS", "")
    assert backend._quick_options.__wrapped__() == backend._NEWER | backend._WIDE


def test_work_on_a_closed_over_matrix_is_not_done_while_compiling():
    X, squares = np.random.default_rng(0).standard_normal((256, 128)), compiled(lambda X: (X**2).sum(0))
    program = jax.jit(lambda scale: scale * squares(X)).lower(2.0).compile()
    assert "[256,128]" in program.as_text()
    close(program(2.0), 2 * (X**2).sum(0))


def test_blas_gets_its_threads_back_when_calls_overlap():
    def limits():
        return {pool["num_threads"] for pool in backend._thread_pools().info()}

    entered, leave = threading.Event(), threading.Event()

    def second():
        with quiet_blas(10):
            entered.set()
            leave.wait(60)

    limits()
    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = limits(), threading.Thread(target=second)
        with quiet_blas(10):
            thread.start()
            entered.wait(60)
            during = limits()
        leave.set()
        thread.join()
        assert 2 in before and during == {1} and limits() == before


def test_worker_threads_have_all_the_callers_settings():
    seen = {}

    def look(item):
        seen[threading.get_ident()] = dict(jax.config.values), jax.sharding.get_mesh()
        return item

    settings = [jax.numpy_rank_promotion("warn"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True)]
    settings += [jax.transfer_guard("log"), jax.enable_x64(False), jax.disable_jit(True)]
    with contextlib.ExitStack() as stack:
        for setting in [*settings, jax.set_mesh(jax.make_mesh((1,), ("rows",)))]:
            stack.enter_context(setting)
        each(look, np.arange(4), threads=2)
    first, second = seen.values()
    assert first == second and first[0]["jax_debug_nans"]
