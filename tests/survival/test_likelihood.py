"""The partial likelihood, its derivatives and Harrell's C, against their definitions."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import N, close
from studies import at_risk, likelihood, study

from alojax import losses
from alojax.losses._concordance import concordance

STUDIES = st.builds(
    study,
    n=st.integers(2, 40),
    seed=st.integers(0, 999),
    ties=st.booleans(),
    strata=st.sampled_from([0, 3, 8]),
    late=st.booleans(),
)


def draw(n, size):
    rng = np.random.default_rng(n)
    return size * rng.uniform(-1, 1, n), rng.uniform(0.5, 2, n) * (rng.random(n) < 0.9), rng.standard_normal(n)


@hypothesis.settings(max_examples=80)
@hypothesis.given(STUDIES, st.sampled_from(["efron", "breslow"]), st.sampled_from([1, 60, 500, 5000]))
def test_value_slopes_and_hessian_on_the_host(drawn, ties, size):
    y = drawn[1]
    u, weights, v = draw(len(y), size)
    loss, (value, gradient) = losses.cox(ties).on(y, weights), likelihood(u, y, weights, ties)
    at = loss.expansion(u)
    close(weights @ loss(u, y.event), value, 1e-10)
    close(at.slopes, gradient, 1e-10)
    above, below = (likelihood(u + step * v, y, weights, ties)[1] for step in (1e-5, -1e-5))
    close(at.curvatures * v - loss.coupling(at, v), (above - below) / 2e-5, 1e-6)


@pytest.mark.parametrize(("dtype", "late", "tolerance"), [("float64", True, 1e-10), ("float32", False, 1e-4)])
def test_value_and_gradient_with_everything_traced(dtype, late, tolerance):
    y = study(strata=3, late=late)[1]
    function = jax.jit(jax.value_and_grad(lambda u, y: losses.cox()(u, y).sum()))
    for size in (1, 500):
        u = draw(N, size)[0].astype(dtype)
        (value, gradient), want = function(u, y), likelihood(u.astype(float), y)
        assert value.dtype == dtype
        close(value, want[0], tolerance)
        close(gradient, want[1], tolerance)


def test_the_metric_has_the_mean_of_the_loss_and_no_spread_at_the_null_model():
    y, (u, weights, _) = study()[1], draw(N, 1)
    metric = jax.jit(lambda u: losses.cox().on(y, weights).metric(u, y.event))
    close(weights @ metric(u), likelihood(u, y, weights)[0])
    assert np.ptp(metric(jnp.zeros(N))) < 1e-12


@hypothesis.given(STUDIES)
def test_concordance_counts_the_comparable_pairs(drawn):
    y = drawn[1]
    u, weights, _ = draw(len(y), 3)
    u, right, pairs = u.round(), 0, 0
    for i in np.flatnonzero(y.event):
        others = weights[i] * weights * (at_risk(y, i) & ~(y.event & (y.time == y.time[i])))
        right, pairs = right + others @ (1 + np.sign(u[i] - u)) / 2, pairs + others.sum()
    if pairs:
        close(concordance(u, y, weights), right / pairs)
    else:
        with pytest.raises(ValueError, match="no comparable pair"):
            concordance(u, y, weights)
