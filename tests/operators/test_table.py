"""Every operator through the same properties."""

import functools

import cvxpy as cp
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from catalogue import CONSTRAINTS, FIRST, GROUPS, LOSSES, REDUNDANT, REGULARIZERS, SECOND, SORTED, A, B
from hypothesis import strategies
from hypothesis.extra.numpy import arrays
from samples import P, close, sample

from alojax import prox, regularizers
from alojax._input.inputs import as_loss
from alojax._jax.traced import Spec
from alojax._operator.protocol import Operator
from alojax.losses._base import WeightedLoss
from alojax.regularizers._base import as_regularizer
from alojax.regularizers._fusion import fuse

STEP = 0.6
ON_ROWS = {
    "sparse_fused",
    "slope_and_groups",
    "precomposed",
}  # The solver takes these in parts, with no prox of the sum.
PLAIN = {
    "fused_lasso": prox.fused_lasso,
    "trend_filter": lambda z, t: prox.trend_filter(z, t, 1),
    "generalized_lasso": lambda z, t: prox.generalized_lasso(z, t, REDUNDANT),
}
NAMES = [*(name for name in REGULARIZERS if name not in ON_ROWS), *CONSTRAINTS, *LOSSES]


class Wrapped(Operator):
    def __init__(self, function):
        self.prox = function


@functools.cache
def built(name):
    """The operator, its flat prox and Jacobian, and its CVXPY objective and constraints."""
    if name in LOSSES:
        case, y, shape = LOSSES[name], sample(LOSSES[name].kind, n=P)[1], (P,)
        operator = WeightedLoss(as_loss(case.loss).bind(Spec(shape, float), y), y, np.ones(P))
        describe = lambda x: (cp.sum(case.expression(x, y)), [])
    elif name in CONSTRAINTS:
        case = CONSTRAINTS[name]
        shape, operator = case.shape, case.operator.bind(Spec(case.shape, float))
        describe = lambda x: (0, case.expression(x))
    else:
        case = REGULARIZERS[name]
        shape, describe = case.shape, lambda x: (case.expression(x), [])
        operator = fuse(as_regularizer(case.operator).terms(Spec(shape, float)))[0] or Wrapped(PLAIN[name])

    def flat(z):
        return operator.prox(z.reshape(shape), jnp.array(STEP)).ravel()

    def structured(z):
        basis, values = operator.spectrum(z.reshape(shape), jnp.array(STEP))
        return basis.out(values[:, None] * basis.into(jnp.eye(P)))

    return jax.jit(flat), jax.jit(jax.jacfwd(flat)), jax.jit(structured), describe


def points():
    return np.random.default_rng(0).standard_normal((3, P)) * np.array([[0.3], [1.0], [3.0]])


def differences(function, z):
    return np.array([function(z + e) - function(z - e) for e in 1e-6 * np.eye(P)]).T / 2e-6


@pytest.mark.parametrize("name", NAMES)
def test_prox_matches_cvxpy(name):
    flat, _, _, describe = built(name)
    for z in points():
        x = cp.Variable(P)
        value, rules = describe(x)
        oracles.minimize(STEP * value + cp.sum_squares(x - z) / 2, rules)
        close(flat(z), x.value, 2e-5)


# Few distinct values make ties and zeros common.
entries = strategies.sampled_from([0.0, 0.6, -0.6, 1.0]) | strategies.floats(-30, 30, allow_subnormal=False, width=32)


@pytest.mark.parametrize("name", NAMES)
@hypothesis.given(z=arrays(float, (2, P), elements=entries))
def test_prox_is_firmly_nonexpansive_and_has_a_finite_jacobian(name, z):
    flat, _, structured, _ = built(name)
    change = flat(z[0]) - flat(z[1])
    assert change @ change <= change @ (z[0] - z[1]) + 1e-9
    values = np.linalg.eigvalsh(structured(z[0]))
    assert values.min() > -1e-9 and values.max() < 1 + 1e-9


@pytest.mark.parametrize("name", NAMES)
def test_structured_jacobian_matches_jacfwd_and_differences(name):
    flat, dense, structured, _ = built(name)
    for z in points():
        close(structured(z), dense(z), 1e-9)
        close(structured(z), differences(flat, z), 1e-6)


@pytest.mark.parametrize("name", ["nuclear", "spectral", "psd", "own_svd", "slope", "linf", "simplex", "group_lasso"])
@pytest.mark.parametrize(
    "z", [2 * np.eye(3), np.diag([2.0, 2.0, -0.1]), 0.1 * np.eye(3), np.full((3, 3), 1.5)], ids=str
)
def test_jacobian_at_ties_and_repeated_values(name, z):
    flat, dense, structured, _ = built(name)
    if name == "psd" and np.linalg.matrix_rank(z) == 1:
        z = z - 0.5 * np.eye(3)  # A zero eigenvalue is a true kink of this map.
    close(structured(z.ravel()), differences(flat, z.ravel()), 1e-5)
    if name != "own_svd":
        close(dense(z.ravel()), structured(z.ravel()), 1e-9)


@pytest.mark.parametrize("shape", [(2, 5), (5, 2)])
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_rectangular_nuclear_prox(shape, rank):
    rng = np.random.default_rng(0)
    z, tangent = (
        rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1])),
        rng.standard_normal(shape),
    )
    function = jax.jit(lambda z: prox.nuclear(z, 0.2))
    U, s, Vt = np.linalg.svd(z, full_matrices=False)
    close(function(z), U * (s - 0.2).clip(0) @ Vt)
    close(
        jax.jvp(function, (z,), (tangent,))[1],
        (function(z + 1e-6 * tangent) - function(z - 1e-6 * tangent)) / 2e-6,
        1e-6,
    )


def test_plain_functions_are_those_of_the_operators():
    z = points()[1]
    close(prox.group_lasso(z, STEP, GROUPS), built("group_lasso")[0](z))
    close(prox.slope(z, STEP, SORTED), built("slope")[0](z))
    close(prox.polyhedron(z, A, B), built("polyhedron")[0](z))
    close(prox.spectral(z.reshape(3, 3), STEP, lambda s: s + s**2).ravel(), built("spectral")[0](z))
    close(prox.l1([3, -1], 2), [1, 0])


@pytest.mark.parametrize("name", [name for name in REGULARIZERS if name != "own_svd"])
def test_value_of_regularizer(name):
    case, z = REGULARIZERS[name], points()[1]
    close(case.operator(jnp.reshape(z, case.shape)), case.expression(cp.Constant(z)).value)


@pytest.mark.parametrize("name", LOSSES)
def test_value_of_loss(name):
    case, u = LOSSES[name], points()[1]
    y = sample(case.kind, n=P)[1]
    close(case.loss(u, y), case.expression(cp.Constant(u), y).value)


def test_precompose_nests():
    z = points()[1]
    nested = regularizers.precompose(regularizers.fused_lasso(), FIRST)
    close(nested(z), np.abs(SECOND @ z).sum())
    close(nested.terms(Spec((P,), float))[0].matrix, SECOND)


def test_projection_on_an_empty_polyhedron_is_nan():
    assert np.isnan(prox.polyhedron([0.0], [[1.0], [-1.0]], [-1.0, -1.0])).all()
