"""Calls under the modes by which users check their own JAX code, and with JAX's own containers."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from samples import close, same_path, sample

import alojax
from alojax import losses, regularizers

X, Y = sample()
LAMBDAS = np.array([6.0, 2.0, 0.5])
LASSO = losses.squared(), regularizers.l1()
slow = pytest.mark.slow


@contextlib.contextmanager
def strict(transfers="disallow"):
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.transfer_guard(transfers),
    ):
        yield
        assert jax.numpy_rank_promotion.value == "raise" and jax.debug_nans.value


def workflow(function, model, **options):
    def run(X, y, lambdas):
        path = function(X, y, *model, lambdas, standardize=True, **options)
        return path, alojax.predict(path, X), alojax.select(path, "1se"), repr(path)

    return run


@pytest.mark.parametrize(
    ("function", "model", "dtype"),
    [
        (alojax.alo_path, LASSO, np.float64),
        (alojax.loo_path, LASSO, np.float64),
        pytest.param(alojax.alo_path, (lambda u, y: jnp.cosh(u - y), regularizers.ridge()), np.float64, marks=slow),
    ],
)
def test_strict_modes(function, model, dtype):
    arrays, run = [jnp.asarray(array, dtype) for array in (X + 10, Y + 10, LAMBDAS)], workflow(function, model)
    with strict():
        got = run(*arrays)
    want = run(*arrays)
    same_path(got[0], want[0])
    close(got[1], want[1])
    assert got[2:] == want[2:]


def score(X, y, lambdas):
    path, fitted, index, _ = workflow(alojax.alo_path, LASSO, repair=False)(X, y, lambdas)
    return path.risk[index] + fitted.mean(1)[0]


def test_strict_modes_under_jit():
    arrays = [jnp.asarray(array, np.float32) for array in (X, Y, LAMBDAS)]
    with strict():
        got = jax.jit(score)(*arrays)
    close(got, score(X, Y, LAMBDAS), 1e-5)


@slow
def test_strict_modes_under_grad_and_vmap_around_jit():
    arrays, step = [jnp.asarray(array) for array in (X, Y, LAMBDAS)], 1e-5
    with strict():
        jax.jit(jax.grad(score, 2)).lower(*arrays)
    with strict(transfers="allow"):  # Outside jit, JAX's own grad moves a constant to the device.
        slope = jax.grad(jax.jit(score), 2)(*arrays)
        ends = jax.vmap(jax.jit(score), (None, None, 0))(X, Y, np.stack([LAMBDAS + step, LAMBDAS - step]))
    close(slope.sum(), (ends[0] - ends[1]) / (2 * step))


@pytest.mark.parametrize(
    "loss", [lambda u, y: (u - y) ** 2 / 2, pytest.param(lambda u, y: (u - y[:, 0]) ** 2 / 2, marks=slow)]
)
def test_own_loss_with_a_column_of_responses(loss):
    close(alojax.fit_path(X, Y[:, None], loss, LASSO[1], LAMBDAS).coef, alojax.fit_path(X, Y, *LASSO, LAMBDAS).coef)


@pytest.mark.slow
def test_sparse_matrices_of_jax():
    dense = np.where(np.abs(X) > 0.7, X, 0)
    want = alojax.alo_path(dense, Y, *LASSO, LAMBDAS, repair=False)
    padded = sparse.BCOO.fromdense(dense, nse=dense.size)
    for matrix in (padded, sparse.BCSR.fromdense(dense), sparse.BCOO.fromdense(dense, n_batch=1)):
        close(alojax.predict(want, matrix), alojax.predict(want, dense))
        close(jax.jit(lambda path, matrix=matrix: alojax.predict(path, matrix))(want), alojax.predict(want, dense))
    same_path(alojax.alo_path(padded, Y, *LASSO, LAMBDAS, repair=False), want)
    with pytest.raises(TypeError, match=r"X is a sparse array of JAX.*close over it"):
        jax.jit(lambda X: alojax.fit_path(X, Y, *LASSO, LAMBDAS))(padded)


@slow
def test_shard_map_is_told_what_it_needs():
    def mapped(**options):
        mesh, spec = jax.make_mesh((1,), ("lambdas",), (jax.sharding.AxisType.Auto,)), jax.P("lambdas")
        coef = lambda lambdas: alojax.fit_path(X, Y, *LASSO, lambdas).coef
        return jax.jit(jax.shard_map(coef, mesh=mesh, in_specs=spec, out_specs=spec, **options))(LAMBDAS)

    with pytest.raises(ValueError, match="check_vma=False"):
        mapped()
    close(mapped(check_vma=False), alojax.fit_path(X, Y, *LASSO, LAMBDAS).coef)
