"""Losses against regularizers and constraints, with the fit and ALO checked against the oracle."""

import itertools

import numpy as np
import oracles
import pytest
from catalogue import CONSTRAINTS, LOSSES, REGULARIZERS
from samples import N, P, close, same_path, sample, weights_and_offset

import alojax
from alojax import losses, regularizers

SMOOTH = ["squared", "logistic", "poisson", "huber", "squared_hinge", "own_smooth"]
KINKED = [name for name in LOSSES if name not in SMOOTH]
# With a kinked loss ALO is finite only if the penalty has curvature.
CURVED = ["ridge", "elastic_net", "sparse_fused", "ridge_and_linf", "spectral", "separable", "plain"]

# Each operator meets two losses, the second on the general route. A quarter of the first turn runs by default.
PAIRS = []
for turn in range(2):
    smooth, kinked = SMOOTH[2 * turn :] + SMOOTH[: 2 * turn], KINKED[2 * turn :] + KINKED[: 2 * turn]
    rows = [(loss, name, None) for name, loss in zip(REGULARIZERS, itertools.cycle(smooth))]
    rows += [(loss, name, None) for name, loss in zip(CURVED, itertools.cycle(kinked))]
    rows += [
        (loss, "ridge", name) for name, loss in zip(CONSTRAINTS, [smooth[0], kinked[0], *smooth[1:]], strict=False)
    ]
    rows += [(smooth[0], "l1", "nonnegative"), (smooth[1], ["group_lasso", "fused_lasso"][turn], "box")]
    PAIRS += [
        pytest.param(*row, (k + turn) % 3 > 0, turn, marks=[pytest.mark.slow] * (turn > 0 or k % 4 != 1))
        for k, row in enumerate(rows)
    ]


@pytest.mark.parametrize(("loss", "penalty", "constraint", "intercept", "turn"), PAIRS)
def test_fit_and_alo(loss, penalty, constraint, intercept, turn, request):
    if turn:
        request.getfixturevalue("general_route")
    loss, penalty, constraint = LOSSES[loss], REGULARIZERS[penalty], CONSTRAINTS.get(constraint)
    (X, y), options = sample(loss.kind), weights_and_offset() | {"fit_intercept": intercept}
    shape, lambdas = (constraint or penalty).shape, [5.0, 1.3]
    path = alojax.alo_path(
        X.reshape(N, *shape),
        y,
        loss.loss,
        penalty.operator,
        lambdas,
        constraint=constraint and constraint.operator,
        repair=False,
        **options,
    )
    for k, lam in enumerate(lambdas):
        beta, level, predictions = oracles.alo(X, y, loss, penalty, lam, constraint, **options)
        # The tolerances are those of the oracle's interior-point solver on cones.
        close(np.ravel(path.coef[k]), beta, 5e-5)
        close(path.intercept[k], level, 5e-5)
        close(path.predictions[k], predictions, 2e-4)


@pytest.mark.parametrize(
    "regularizer",
    [regularizers.slope(np.ones(P)), regularizers.group_lasso(np.arange(P)), regularizers.generalized_lasso(np.eye(P))],
    ids=["slope", "groups", "generalized"],
)
def test_special_cases_are_the_lasso(regularizer):
    X, y = sample()
    got, want = (alojax.alo_path(X, y, losses.squared(), r, [20.0, 5.0, 0.5]) for r in (regularizer, regularizers.l1()))
    same_path(got, want)


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("logistic", "ridge"),
        ("hinge", "ridge"),
        ("huber", "elastic_net"),
        pytest.param("squared", "group_lasso", marks=pytest.mark.slow),
        pytest.param("quantile", "ridge_and_linf", marks=pytest.mark.slow),
    ],
)
def test_wide(loss, penalty):
    """More columns than rows, which takes the dual side."""
    loss, penalty = LOSSES[loss], REGULARIZERS[penalty]
    X, y = sample(loss.kind, n=7, seed=3)
    # A JAX array is not padded with rows.
    path = alojax.alo_path(alojax.prox.ridge(X, 0), y, loss.loss, penalty.operator, [1.0], repair=False)
    close(path.predictions[0], oracles.alo(X, y, loss, penalty, 1.0)[2], 2e-4)


def test_piecewise_linear_pair_is_reported_and_its_fit_is_right():
    X, y = sample()
    with pytest.warns(alojax.StatusWarning, match="SATURATED.*loo_path"):
        path = alojax.alo_path(X, y, losses.quantile(0.3), regularizers.l1(), [2.0], repair=False)
    assert path.risk[0] == np.inf and not np.isnan(path.predictions).any()
    close(path.coef[0], oracles.fit(X, y, LOSSES["quantile"], REGULARIZERS["l1"], 2.0)[0], 1e-6)
