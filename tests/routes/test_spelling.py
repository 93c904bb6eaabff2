"""A sum of ℓ1 norms and ridges takes the same route however it is written."""

import cvxpy as cp
import jax
import numpy as np
import oracles
import pytest
from catalogue import LOSSES, REGULARIZERS
from samples import P, close, same_path, sample

import alojax
from alojax import losses
from alojax.regularizers import elastic_net, group_lasso, l1, ridge

W, GROUPS = np.linspace(0, 1, P), group_lasso(np.arange(P) // 3)
SPELLINGS = {
    "net and groups": (elastic_net(0.25) + GROUPS, 0.25 * l1() + 0.75 * ridge() + GROUPS, "working set"),
    "two lassos": (l1(W) + l1(1 - W), l1(), "lasso"),
    "two ridges": (ridge() + 2 * ridge(), 3 * ridge(), "ridge"),
    "two nets": (elastic_net(0.2, W) + elastic_net(0.8, W), l1(W) + ridge(W), "working set"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_both_spellings_take_the_faster_route(name, log):
    *penalties, route = SPELLINGS[name]
    same_path(*(alojax.alo_path(*sample(), losses.squared(), penalty, [8.0, 2.0]) for penalty in penalties), 1e-8)
    assert log.routes == {route}


@pytest.mark.parametrize("loss", ["logistic", "quantile"])
def test_the_merged_sum_is_the_sum(loss):
    X, y = sample(LOSSES[loss].kind)
    path = alojax.fit_path(X, y, LOSSES[loss].loss, l1(W) + 2 * elastic_net(0.3, 1 - W), [1.5])
    value = lambda b: (W + 0.6 * (1 - W)) @ cp.abs(b) + 0.7 * (1 - W) @ cp.square(b)
    close(path.coef[0], oracles.fit(X, y, LOSSES[loss], REGULARIZERS["l1"]._replace(expression=value), 1.5)[0], 1e-4)


@pytest.mark.slow
def test_a_traced_negative_weight_does_not_hide_in_the_sum():
    status = jax.jit(lambda w: alojax.fit_path(*sample(), losses.squared(), l1(w) + 5 * l1(), [1.0]).status)
    assert status(W) == alojax.Status.OK and status(-W) == alojax.Status.INVALID_INPUT
