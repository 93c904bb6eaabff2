"""Values far from zero, in float32 and with x64 off. The oracle is float64 on the same numbers, without their level."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from catalogue import LOSSES
from samples import N, P, close, same_path, sample
from sklearn.linear_model import Lasso, Ridge

import alojax
from alojax import losses, metrics, regularizers
from alojax._input.intercept import intercept_at
from alojax._input.translation import loss_of_difference, of_difference

X, Y = sample()
LAMBDAS = np.array([6.0, 2.0, 0.5])
EPS = float(np.finfo(np.float32).eps)
TIME = np.arange(N, dtype=float)
slow = pytest.mark.slow


def path(X, y, offset=None, loss=None, regularizer=None, **options):
    model = loss or losses.squared(), regularizer or regularizers.l1(), LAMBDAS
    return alojax.alo_path(X, y, *model, offset=offset, repair=False, **options)


def narrow(*arrays):
    return [np.asarray(array, np.float32) for array in arrays]


def expanded(u, y):
    """Half the squared error, in a form that hides that it sees only u − y."""
    return (2 * u - 2 * y) ** 2 / 8


def agrees(got, want, level):
    assert not got.status.any() and got.coef.dtype == got.predictions.dtype == got.risk.dtype == np.float32
    same_path(got, want, 1e-3, fields=("coef", "leverage", "risk", "risk_se"))
    error = np.abs(np.asarray(got.predictions, float) - level - np.asarray(want.predictions))
    assert (error <= 1e-3 + 2 * EPS * np.abs(level)).all()


@pytest.mark.parametrize(
    ("model", "traced"),
    [
        ({}, False),
        ({}, True),
        pytest.param({"regularizer": regularizers.ridge(), "metric": metrics.absolute_error}, False, marks=slow),
        pytest.param({"loss": lambda u, y: optax.huber_loss(u, y, delta=2.0)}, True, marks=slow),
    ],
    ids=["lasso", "lasso-jit", "ridge", "own-jit"],
)
def test_float32_with_far_response_columns_and_offset(model, traced):
    run = (jax.jit if traced else lambda f: f)(lambda *arrays: path(*arrays, **model))
    wild = 1e4 * np.cos(TIME).round(1)
    for columns, level, offset in [(0, 1e4, 0), (0, 1e5, 0), (1e6, 0, 0), (0, 0, 1e5), (1e4, wild + 1e5, wild)]:
        arrays = narrow(X + columns, Y + level, offset + 0 * Y)
        with jax.enable_x64(False):
            got = run(*arrays)
            fitted = jax.jit(alojax.predict)(got, arrays[0], arrays[2])
        near = arrays[0].astype(float) - columns
        want = path(near, arrays[1].astype(float) - level, **model)
        agrees(got, want, level)
        error = np.asarray(fitted, float) - level - np.asarray(alojax.predict(want, near))
        assert np.abs(error).max() <= 1e-3 + 2 * EPS * np.max(level)


@slow
def test_offset_far_from_zero_under_a_loss_with_a_link():
    arrays = narrow(*sample("label"), 1e5 + X[:, 5])
    want = path(
        *(array.astype(float) - level for array, level in zip(arrays, (0, 0, 1e5), strict=True)), losses.logistic()
    )
    got = path(*arrays, losses.logistic())
    agrees(got, want, 0)
    close(alojax.predict(got, arrays[0], arrays[2]), alojax.predict(want, X, arrays[2] - 1e5), 1e-3)


@pytest.mark.parametrize("loss", [None, pytest.param(expanded, marks=slow)], ids=["no intercept", "own"])
def test_a_level_that_cannot_be_removed_gets_float64_or_a_status(loss):
    matrix, y = narrow(np.where(np.arange(P) == 8, 1, X), Y + 1e5)
    model = {"loss": loss, "fit_intercept": loss is not None, "regularizer": regularizers.l1(np.arange(P) < 8)}
    with jax.enable_x64(False):
        got, traced = path(matrix, y, **model), jax.jit(lambda y: path(matrix, y, **model))
        failed, fine = traced(y), traced(y - 1e5)
    want = path(matrix.astype(float), y.astype(float) - 1e5, **model)
    assert got.coef.dtype == np.float32
    close(got.coef[:, :8], want.coef[:, :8], 1e-3)
    close(got.risk, want.risk, 1e-3)
    assert failed.status.all() and (np.asarray(failed.risk) == np.inf).all()
    agrees(fine, want, 0)


@slow
def test_a_target_that_the_loss_closes_over_or_picks_from_y():
    matrix, target = narrow(X, Y + 1e5)
    want = path(matrix.astype(float), target.astype(float) - 1e5)
    picked, closed = (lambda u, y: (u - y[:, 1]) ** 2 / 2), (lambda u, _: (u - target) ** 2 / 2)
    for loss, y in ((picked, np.column_stack([TIME, target])), (closed, np.zeros(N))):
        got = alojax.fit_path(matrix, y, loss, regularizers.l1(), LAMBDAS)
        assert got.coef.dtype == np.float32
        close(got.coef, want.coef, 1e-6)


def test_a_metric_sees_the_users_units():
    offset = X[:, 5] + 20
    got = path(X, Y + 100, offset, metric=lambda u, y: jnp.abs(u / y - 1))
    close(got.risk, np.abs(got.predictions / (Y + 100) - 1).mean(1))
    padded = path(X, Y + 100, offset, metric=metrics.zero_one)
    assert not padded.risk.any()


def test_given_coefficients_are_in_the_users_units():
    far, y = X + 1e3, Y - 1e4
    peers = [Lasso(lam / N, tol=1e-14).fit(far, y - 50) for lam in LAMBDAS]
    coef, intercept = np.array([peer.coef_ for peer in peers]), np.array([peer.intercept_ for peer in peers])
    model = losses.squared(), regularizers.l1(), LAMBDAS
    got = alojax.alo(far, y, *model, coef, intercept=intercept, offset=50.0, polish=False)
    close(got.intercept, intercept)
    close(got.risk, path(X, Y).risk)


ROWS = jax.ShapeDtypeStruct((N,), np.float32)


@pytest.mark.parametrize(
    ("function", "shifts"),
    [
        (lambda u, y: jnp.logaddexp(u - y, y - u) * TIME, True),
        (lambda u, y: jnp.where(u > y, u - y, 3 * (y - u)), True),
        (lambda u, y: jnp.maximum(u, y + 1) - y, True),
        (lambda u, y: jax.lax.cond(u > y, lambda r: r, jnp.square, u - y), True),
        (lambda u, y: (u + y) ** 2, False),
        (lambda u, y: (u - y) ** 2 / y, False),
        (lambda u, y: (u - Y) ** 2, False),
        (lambda u, y: jnp.where(y > 1e4, 2, 1) * (u - y) ** 2, False),
        (lambda u, y: jnp.maximum(u, 0) - y, False),
        (lambda u, y: u - y.astype(int), False),
        (lambda u, y: jnp.exp(u) - y * u, False),
    ],
)
def test_which_functions_see_only_the_difference(function, shifts):
    assert of_difference(function, ROWS) == shifts


def test_which_losses_see_only_the_difference():
    for entry in LOSSES.values():
        if type(entry.loss).__module__.endswith(("_smooth", "_kinked")):
            assert loss_of_difference(entry.loss, ROWS) == np.allclose(
                entry.loss(X[:, 0] + 5, Y + 5), entry.loss(X[:, 0], Y)
            )
    assert loss_of_difference(losses.from_prox(lambda z, t, y: y + (z - y) / (1 + t)), ROWS)
    assert not loss_of_difference(losses.from_prox(lambda z, t, y: (z - y) / (1 + t)), ROWS)


def test_intercept_without_float64():
    rng = np.random.default_rng(0)
    point, coef = 1e7 * rng.standard_normal(200), rng.standard_normal((4, 200)).astype(np.float32)
    exact = coef.astype(float) @ point
    with jax.enable_x64(False):
        value, remainder = jax.jit(lambda coef: intercept_at(point, coef, [jnp.ones(4)], np.float32))(coef)
    np.testing.assert_allclose(np.asarray(value, float) + np.asarray(remainder, float).sum(1) - exact, 1, atol=1e-5)


@pytest.mark.parametrize(("origin", "step"), [(1.7e9, 1.0), (1.7e9, 2.0**-6), (-1e15, 1e4)])
def test_predict_from_a_column_of_times_with_x64_off(origin, step):
    times, y = np.column_stack([X[:, :8], origin + step * TIME]), Y + TIME / 10
    near, weights = np.column_stack([X[:, :8], TIME]), np.append(np.ones(8), step**2)
    want = np.array([Ridge(lam).fit(near, y).predict(near) for lam in LAMBDAS])
    with jax.enable_x64(False):
        got = pickle.loads(pickle.dumps(path(times, y, regularizer=regularizers.ridge(weights))))
        for rows in (times, scipy.sparse.csr_array(times)):
            close(alojax.predict(got, rows), want, 1e-5)
            close(jax.jit(lambda path, rows=rows: alojax.predict(path, rows))(got), want, 1e-4)
        close(alojax.predict(got, times[:1]), want[:, :1], 1e-5)
        moves = alojax.plot.influence(got, times, index=0).collections[0].get_offsets()[:, 1]
    plain = path(near, y, regularizer=regularizers.ridge())
    same_path(got, plain, 1e-5, fields=("predictions", "risk", "risk_se"))
    close(moves, want[0] - plain.predictions[0], 1e-5)


def test_replaced_fields_are_what_predict_uses():
    with jax.enable_x64(False):
        got = path(X + 1e6, Y)
        close(alojax.predict(dataclasses.replace(got, intercept=jnp.zeros(3)), X), np.asarray(got.coef) @ X.T, 1e-6)
        one = jax.tree.map(lambda leaf: leaf[1], got)
        close(alojax.predict(one, X + 1e6), alojax.predict(path(X, Y), X)[1], 1e-6)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_a_risk_beyond_float32_is_refused_with_x64_off(scale):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"risk has size.*beyond the range of float32"):
        alojax.alo_path(X, scale * Y, losses.squared(), regularizers.l1(), scale * LAMBDAS, repair=False)


@pytest.mark.parametrize("standardize", [False, True])
def test_sparse_column_with_a_huge_mean(standardize):
    near, y = np.column_stack([np.where(np.abs(X[:, :8]) > 0.7, X[:, :8], 0), 60 * TIME]), Y + TIME / 10
    far, weights = near + 1.7e9 * (np.arange(P) == 8), (TIME > 0) * 1.0
    far[0, 8] = 0  # A missing time, in a dropped row.
    options = {"weights": weights, "standardize": standardize}
    got, want = path(scipy.sparse.csr_array(far), y, **options), path(near, y, **options)
    assert want.coef[:, 8].all()
    same_path(got, want, fields=("coef", "leverage", "risk"))
    close(alojax.predict(got, scipy.sparse.csc_array(far[1:])), alojax.predict(want, near[1:]))


def test_predict_refuses_other_columns():
    frame = pd.DataFrame(X, columns=list("abcdefghi"))
    fitted, want = path(frame, Y), alojax.predict(path(X, Y), X)
    copies = pickle.loads(pickle.dumps(fitted)), jax.jit(lambda path: path)(fitted), dataclasses.replace(fitted)
    for copy in (fitted, *copies):
        close(alojax.predict(copy, frame), want)
        close(alojax.predict(copy, X), want)
        with pytest.raises(ValueError, match=r"X must have the columns of the fit.*another order"):
            alojax.predict(copy, frame.iloc[:, ::-1])
    with pytest.raises(ValueError, match=r"lacks \['a'\] and has the new \['z'\]"):
        alojax.predict(fitted, frame.rename(columns={"a": "z"}))
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), fitted)
    close(jax.vmap(lambda path: alojax.predict(path, frame))(stacked)[1], want)
    close(alojax.predict(stacked, frame)[1], want)
