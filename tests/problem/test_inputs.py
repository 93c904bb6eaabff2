"""Input as people bring it."""

import jax
import numpy as np
import pandas as pd
import pytest
from samples import N, P, close, python, same_path, sample, weights_and_offset

import alojax
from alojax import losses, metrics, regularizers

X, Y = sample()
LABELS = sample("label")[1]
LAMBDAS = [6.0, 2.0, 0.5]
ROUTES = pytest.mark.parametrize("loss", [losses.squared(), losses.huber(2.0)], ids=["tuned", "general"])


def path(X=X, y=Y, loss=None, lambdas=LAMBDAS, **options):
    return alojax.alo_path(X, y, loss or losses.squared(), regularizers.l1(), lambdas, **options)


def changed(array, index, value, dtype=float):
    array = np.array(array, dtype=dtype)
    array[index] = value
    return array


COUNTS = np.round(2 * X)


@pytest.mark.parametrize(
    ("given", "floats"),
    [
        (COUNTS.astype(np.int8), COUNTS),
        (np.abs(COUNTS).astype(np.uint8), np.abs(COUNTS)),
        (X > 0, (X > 0) * 1.0),
        (X.tolist(), X),
        (np.asfortranarray(X), X),
        (X.astype(">f8"), X),
        (X.astype(object), X),
        (jax.numpy.asarray(COUNTS, int), COUNTS),
        (pd.DataFrame(X, index=np.arange(N)[::-1]), X),
        (pd.DataFrame(COUNTS).convert_dtypes(), COUNTS),
        (pd.DataFrame(X).assign(flag=X[:, 0] > 1).drop(columns=8), np.column_stack([X[:, :8], X[:, 0] > 1])),
    ],
)
def test_containers_and_dtypes(given, floats):
    got, want = path(given, pd.Series(Y)), path(floats, Y[:, None].tolist())
    same_path(got, want, 1e-10)
    close(alojax.predict(got, given), want.coef @ floats.T + want.intercept[:, None])


@pytest.mark.parametrize("loss", [losses.logistic(), losses.squared_hinge()])
def test_any_two_labels(loss):
    words = np.where(LABELS > 0, "yes", "no")
    want = path(y=LABELS, loss=loss, metric=metrics.zero_one)
    close(want.risk, np.mean((want.predictions > 0) != LABELS, axis=1))
    for y in (words, words.tolist(), pd.Series(words), pd.Categorical(words), LABELS > 0, 2 * LABELS - 1, LABELS + 1):
        same_path(path(y=y, loss=loss, metric=metrics.zero_one), want, 1e-12)


def test_metric_gets_signed_labels_as_they_are():
    signed = 2 * LABELS - 1
    got = path(y=signed, loss=losses.logistic(), metric=lambda u, y: u * y < 0)
    close(got.risk, np.mean(got.predictions * signed < 0, axis=1))


def test_logistic_takes_proportions():
    y = 0.2 + 0.6 * LABELS
    twice = path(np.vstack([X, X]), np.repeat([1, 0], N), losses.logistic(), weights=np.append(y, 1 - y))
    close(path(y=y, loss=losses.logistic()).coef, twice.coef)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"X": changed(X, (3, 2), np.nan)}, "X must not hold NaN.*row 3, column 2"),
        ({"X": changed(X, (3, 2), -np.inf)}, "X must be finite.*row 3, column 2"),
        ({"X": changed(X, (3, 2), None, object)}, "X must not hold NaN or missing.*row 3, column 2"),
        ({"X": np.ma.masked_greater(X, 2)}, "X has a masked entry"),
        ({"X": pd.DataFrame(X).assign(city="Oslo")}, "X must be numeric.*Oslo at row 0, column 9 .'city'"),
        ({"X": pd.DataFrame(X).assign(code="7")}, "X must be numeric.*'code'"),
        ({"X": pd.DataFrame(X).assign(day=pd.Timestamp(0))}, "X must be numeric.*'day'"),
        ({"X": pd.DataFrame(changed(COUNTS, (1, 1), np.nan)).convert_dtypes()}, "X must not hold NaN.*row 1, column 1"),
        ({"X": X * 1j}, "X is complex"),
        ({"X": [[1, 2], [3]]}, "X is not a rectangular"),
        ({"X": X[:, 0]}, r"X must have shape.*X\[:, None\]"),
        ({"X": X[:, :0]}, "X is empty"),
        ({"y": Y[1:]}, "y has shape .47,., but X has 48 rows"),
        ({"y": changed(Y, 5, np.nan)}, "y must not hold NaN.*index 5"),
        ({"y": ["a"] * N}, "y must be numeric"),
        ({"y": np.ones((N, 2, 2))}, "y must have shape"),
        ({"y": np.ones(N), "loss": losses.logistic()}, "y has one class only"),
        ({"y": LABELS, "weights": LABELS, "loss": losses.hinge()}, "y has one class only"),
        ({"y": np.arange(N) % 3, "loss": losses.logistic()}, "y has 3 classes"),
        ({"y": ["a", "b", np.nan] * 16, "loss": losses.logistic()}, "y must not hold NaN.*index 2"),
        ({"y": changed(LABELS, 4, -1), "loss": losses.poisson()}, "y holds counts.*index 4"),
        ({"weights": changed(np.ones(N), 7, -1)}, "weights must not be negative.*index 7"),
        ({"weights": np.zeros(N)}, "weights above zero"),
        ({"weights": np.ones(3)}, "weights has shape"),
        ({"offset": changed(Y, 0, np.inf)}, "offset must be finite.*index 0"),
        ({"lambdas": [1, -1]}, "lambdas must not be negative.*index 1"),
        ({"lambdas": [np.nan]}, "lambdas must not hold NaN"),
        ({"lambdas": []}, "lambdas must be one-dimensional and not empty"),
        ({"n_lambdas": 5}, "cannot be combined with lambdas"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
        ({"tol": 0}, "tol must lie"),
        ({"schedule": "fast"}, "schedule must be one of"),
        ({"fit_intercept": "no"}, "fit_intercept must be True or False"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        path(**options)


@ROUTES
def test_zero_weight_drops_the_row(loss):
    options, keep = weights_and_offset(), np.arange(N) % 5 > 0
    wild = np.where(keep[:, None], X, 1e6)
    got = path(wild, np.where(keep, Y, 1e9), loss, weights=options["weights"] * keep, offset=options["offset"])
    want = path(X[keep], Y[keep], loss, **{name: value[keep] for name, value in options.items()})
    same_path(got, want, fields=("coef", "intercept", "risk", "risk_se"))
    close(got.predictions[:, keep], want.predictions)
    close(got.predictions[:, ~keep], alojax.predict(got, wild[~keep], options["offset"][~keep]))


@ROUTES
def test_duplicated_and_constant_columns_change_no_prediction(loss):
    want = path(loss=loss)
    for extra in (X[:, [0, 0]], -X[:, [0, 2]], np.full((N, 2), 0.1), np.zeros((N, 2))):
        same_path(path(np.hstack([X, extra]), loss=loss), want, fields=("predictions", "leverage", "risk"))


@ROUTES
def test_shuffled_grid(loss):
    order = [1, 2, 0, 1]
    got, want = path(loss=loss, lambdas=np.take(LAMBDAS, order)), path(loss=loss)
    np.testing.assert_array_equal(got.lambdas, np.take(LAMBDAS, order))
    same_path(got, jax.tree.map(lambda leaf: leaf[np.array(order)], want))


@ROUTES
def test_saturated_end_of_a_wide_path(loss):
    with pytest.warns(alojax.StatusWarning, match="SATURATED at λ = 1e-09.*larger lambdas"):
        got = alojax.alo_path(*sample(n=40, p=80), loss, regularizers.l1(), [20.0, 5.0, 1e-9], repair=False)
    assert got.status.tolist() == [0, 0, alojax.Status.SATURATED] and got.risk[2] == np.inf
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(got))
    assert alojax.select(got) < 2 and alojax.select(got, "1se") < 2


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    want = path(loss=losses.huber(2.0))
    columns = np.logspace(-4, 4, P)
    got = alojax.alo_path(
        (X + 1000) * columns,
        scale * (Y + 1000),
        losses.huber(2 * scale),
        regularizers.l1(columns),
        scale * np.array(LAMBDAS),
    )
    close(got.predictions / scale - 1000, want.predictions)


def test_constant_response():
    got = path(y=np.full(N, 3.0), lambdas=None)
    assert not got.coef.any()
    close(got.predictions, np.full((50, N), 3.0))


@pytest.mark.slow
def test_float64_input_with_x64_off():
    script = """
import jax, numpy as np, alojax, sys
from alojax import losses, regularizers
before = dict(jax.config.values)
rng = np.random.default_rng(0)
X = rng.standard_normal((40, 5))
y = X[:, 0] + rng.standard_normal(40)
for loss in (losses.squared(), lambda u, y: (u - y) ** 2 / 2):
    near, far = (alojax.alo_path(X + shift, y, loss, regularizers.l1(), [3.0, 1.0]) for shift in (0, 1e6))
    np.testing.assert_allclose(far.predictions, near.predictions, atol=1e-6)
    assert far.risk.dtype == np.float32 and (far.risk * 2).dtype == np.float32
slope = jax.grad(lambda lam: alojax.alo_path(X, y, losses.squared(), regularizers.ridge(), lam).risk[0])(3.0)
risk = alojax.alo_path(X, y, losses.squared(), regularizers.ridge(), [2.9, 3.1]).risk
np.testing.assert_allclose(slope, (risk[1] - risk[0]) / 0.2, rtol=0.01)
assert dict(jax.config.values) == before and not jax.config.jax_enable_x64
assert not {"sklearn", "matplotlib", "optax"} & set(sys.modules)
"""
    python("-W", "error", "-c", script)
