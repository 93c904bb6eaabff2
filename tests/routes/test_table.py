"""Every route against the general one. To test a new route, name it in the rows that it applies to."""

from typing import Any, NamedTuple

import hypothesis
import numpy as np
import pytest
import scipy.sparse
from catalogue import LOSSES
from hypothesis import strategies
from logs import logged
from samples import N, P, close, same_path, sample, weights_and_offset

import alojax
from alojax import constraints, regularizers
from alojax._fast import routes
from alojax._fast.plan import only

TALL, WIDE = (N, P), (40, 80)


class Row(NamedTuple):
    routes: list
    loss: str
    penalty: Any  # A function of weights for the columns, one of which is zero
    shape: tuple = TALL
    lambdas: tuple = (40, 4, 3, 1.5)
    degree: int = 1  # The power of X's scale that λ follows
    constraint: Any = None
    convert: Any = np.asarray


def plain_ridge(_):
    return regularizers.ridge()


def net(weights):
    return 2 * regularizers.elastic_net(0.5, weights)


def groups(weights):
    return regularizers.group_lasso(np.arange(weights.size) // 4)


TABLE = {
    "lasso": Row(["lasso", "working set"], "squared", lambda weights: 2 * regularizers.l1(weights)),
    "ridge": Row(["ridge", "working set"], "squared", plain_ridge, degree=2),
    "logistic": Row(["working set"], "logistic", net),
    "svm": Row(["svm", "kinks"], "hinge", plain_ridge, (60, 40), (10, 2, 0.01), 2),
    "wide lasso": Row(["lasso", "working set"], "squared", regularizers.l1, WIDE, (40, 10, 5)),
    "wide ridge": Row(["ridge", "working set"], "squared", plain_ridge, WIDE, (100, 1, 0.1), 2),
    "wide logistic ridge": Row(["working set"], "logistic", plain_ridge, WIDE, degree=2),
    "wide groups": Row(["working set"], "squared", groups, WIDE),
    "wide poisson": Row(["working set"], "poisson", net, WIDE),
    "nonnegative": Row(["working set"], "squared_hinge", regularizers.l1, constraint=constraints.nonnegative()),
    "sparse": Row(["working set"], "huber", net, convert=scipy.sparse.csr_array),
}
ROWS = [pytest.param(row, id=name, marks=[pytest.mark.slow] * (k > 3)) for k, (name, row) in enumerate(TABLE.items())]


def problem(row, seed, correlation=0.5, scale=0.0):
    (X, y), rng, p = sample(LOSSES[row.loss].kind, *row.shape, seed), np.random.default_rng(seed), row.shape[1]
    X = (X + correlation * X[:, :1] + 5) * 10**scale
    X[:, 5] = 10**scale
    options = weights_and_offset(len(y), seed) | {"constraint": row.constraint}
    options["weights"][:3] = 0
    penalty = row.penalty(rng.uniform(0.5, 2, p) * (np.arange(p) != 3))
    return (
        row.convert(X),
        y,
        LOSSES[row.loss].loss,
        penalty,
        10 ** (scale * row.degree) * np.array(row.lambdas),
    ), options


def by(route, function, arguments, options):
    """The route must apply, and must not hand its fits on."""
    with only(route), logged() as log:
        found = function(*arguments, **options)
    assert log.routes == {route}
    return found


def test_every_route_has_a_row():
    assert {route for row in TABLE.values() for route in row.routes} == {route.name for route in routes.ROUTES}


@pytest.mark.parametrize("row", ROWS)
@hypothesis.given(
    seed=strategies.integers(0, 10**6), correlation=strategies.floats(0, 3), scale=strategies.floats(-3, 3)
)
def test_fits_and_steps(row, seed, correlation, scale):
    # Only a penalty of one degree has the same face at every scale.
    arguments, options = problem(row, seed, correlation, scale / (3 if row.penalty is net else 1))
    want = by("general", alojax.alo_path, arguments, options | {"repair": False})
    for route in row.routes:
        same_path(by(route, alojax.alo_path, arguments, options | {"repair": False}), want, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso", "ridge", "logistic", "nonnegative"])
def test_grids_refits_and_left_out_models(name):
    (*model, lambdas), options = problem(TABLE[name], 0)

    def results(route):
        grid = by(route, alojax.fit_path, model, options | {"n_lambdas": 4, "min_ratio": 0.1}).lambdas
        refits = by(route, alojax.loo_path, (*model, lambdas), options).predictions
        steps = by(route, alojax.left_out_models, (*model, lambdas[1]), options | {"repair": False})
        return grid, refits, steps.coef, steps.intercept

    want = results("general")
    for route in TABLE[name].routes:
        for got, expected in zip(results(route), want, strict=True):
            close(got, expected, 1e-6)
