"""The working set's functions in NumPy, against those that JAX derives from the model."""

import hypothesis
import numpy as np
import pytest
from hypothesis import strategies
from samples import close

from alojax import losses, regularizers
from alojax._fast.working_set import functions
from alojax._fast.working_set.directions import Directions
from alojax._input.data import Data
from alojax._jax.backend import bound
from alojax._jax.traced import Spec
from alojax._operator.protocol import Operator
from alojax.losses._base import Loss
from alojax.regularizers._fusion import unscaled

LOSSES = {
    "squared": (losses.squared(), (12, 3), lambda rng: rng.standard_normal((12, 3))),
    "logistic": (losses.logistic(), (12,), lambda rng: rng.choice([-1, 0, 0.25, 1], 12)),
    "poisson": (losses.poisson(), (12, 3), lambda rng: rng.poisson(1, (12, 3)) * 1.0),
    "huber": (losses.huber(2.0), (12,), lambda rng: rng.standard_normal(12)),
    "gamma": (losses.gamma(), (12,), lambda rng: rng.exponential(1, 12)),
    "tweedie": (losses.tweedie(1.3), (12,), lambda rng: rng.poisson(1, 12) * 0.7),
    "multinomial": (losses.multinomial(), (12, 3), lambda rng: rng.integers(0, 3, 12)),
}
WEIGHTS = np.array([1, 0, 2, 0.5, 1, 3.0])
PENALTIES = {
    "l1": regularizers.l1(),
    "ridge": 3 * regularizers.ridge(WEIGHTS),
    "elastic net": 2 * regularizers.elastic_net(0.3, WEIGHTS),
    "any sum of those": regularizers.l1(WEIGHTS) + 2 * regularizers.ridge(),
    "groups": 0.5 * regularizers.group_lasso(list("abacbd"), [1, 2, 0, 1]),
    "slope": 2 * regularizers.slope([3, 1, 1, 0.5, 0.2, 0.1]),
}


def descendants(kind):
    return {kind}.union(*map(descendants, kind.__subclasses__()))


def test_every_closed_form_has_a_row():
    tested = {type(loss) for loss, *_ in LOSSES.values()}
    tested |= {type(unscaled(penalty.terms(Spec((6,), float))[0].operator)) for penalty in PENALTIES.values()}
    kinds = (descendants(Loss) | descendants(Operator)) - {Loss, Operator}
    assert {kind for kind in kinds if "closed_form" in vars(kind)} == tested


@pytest.mark.parametrize("model", [losses.squared(), regularizers.l1(), PENALTIES["groups"].inner])
def test_a_subclass_inherits_no_closed_form(model):
    subclass = type("Changed", (type(model),), {})
    assert functions.has_closed_form(model) and not functions.has_closed_form(subclass(**vars(model)))


def test_a_dropped_row_may_overflow():
    data = Data(None, np.ones(2), np.array([1.0, 0]), np.zeros(2), losses.poisson(), (), None, (), False, False)
    with np.errstate(all="ignore"):
        assert functions.derivatives(data).curvatures(np.array([[0], [1e3]])).tolist() == [[1], [0]]


@pytest.mark.parametrize("name", LOSSES)
@hypothesis.given(seed=strategies.integers(0, 10**6), scale=strategies.floats(0, 15))
def test_derivatives(name, seed, scale):
    (loss, shape, draw), rng = LOSSES[name], np.random.default_rng(seed)
    data = Data(None, draw(rng), rng.integers(0, 3, 12) * 1.0, np.zeros(shape), loss, (), None, (), False, False)
    closed, derived = functions.derivatives(data), functions.Derivatives(data)
    assert type(closed) is not type(derived)
    u, dropped = scale * rng.standard_normal((12, data.offset[0].size, 3)), rng.random((12, 3)) < 0.2

    def results(own):
        slopes, second = own.of_folds(u, dropped, 4)
        return own.slopes(u[..., 0]), own.curvatures(u[..., 0]), slopes, second()[0]

    got, want = results(closed), results(derived)
    for a, b in zip(got, want, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-14, strict=True)
    np.testing.assert_allclose(got[0], want[0], rtol=1e-9)  # A tiny slope has all its digits.


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("shape", [(6,), (6, 2)])
@hypothesis.given(seed=strategies.integers(0, 10**6), step=strategies.floats(0.01, 3))
def test_prox_and_jacobian(name, shape, seed, step):
    shape = (6 // shape[-1], shape[-1]) if name == "slope" else shape  # It has a weight for each coefficient.
    rng, operator = np.random.default_rng(seed), PENALTIES[name].terms(Spec(shape, np.dtype(float)))[0].operator
    z = rng.standard_normal(shape) * (rng.random(shape) < 0.8)
    t = step * rng.uniform(0.5, 2, shape) if operator.separable else np.float64(step)

    def results(prox):
        image, basis, eigenvalues = prox(z, t)
        directions, jacobian = Directions.of(basis, eigenvalues, np.ones(z.size)), np.zeros((z.size, z.size))
        for row, unit in zip(jacobian, np.eye(z.size), strict=True):
            row[:] = directions.added(row, eigenvalues[eigenvalues > 0] * directions.restricted(unit))
        return image.ravel(), jacobian

    closed, derived = functions.prox(operator), bound(functions.prox_and_spectrum, operator)
    assert functions.has_closed_form(unscaled(operator))
    for got, want in zip(results(closed), results(derived), strict=True):
        close(got, want, 1e-12)
