"""The size of the programs under `jit`, which sets the time to compile them. Nothing is compiled here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alojax
from alojax import core, losses, regularizers


def through_core(X, y, lambdas):
    problem = core.problem(X, y, losses.logistic(), regularizers.l1())
    return jax.vmap(core.alo, (None, 0))(problem, core.solve_path(problem, lambdas)).predictions


def path(loss, penalty, repair=False):
    return lambda X, y, lambdas: alojax.alo_path(X, y, loss, penalty, lambdas, repair=repair).risk


def softplus_link(u, y):
    return jax.nn.softplus(u) - y * jnp.log(jax.nn.softplus(u))


LOGISTIC = losses.logistic(), regularizers.l1()
# The function, the shape of X, the most lines of StableHLO, and the most call sites of a Cholesky factorization.
PROGRAMS = {
    "core": (through_core, (200, 100), 4000, 2),
    "ridge": (path(losses.squared(), regularizers.ridge()), (200, 100), 4000, 2),
    "formula": (path(*LOGISTIC), (200, 100), 4000, 2),
    "large": (path(*LOGISTIC), (1000, 500), 4500, 6),
    "wide": (path(*LOGISTIC), (300, 600), 6000, 12),
    "default": (path(*LOGISTIC, repair=True), (200, 100), 7500, 3),
    "own": (path(softplus_link, regularizers.separable(jnp.abs)), (200, 100), 6500, 2),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_stay_small(name):
    function, shape, lines, sites = PROGRAMS[name]
    traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(each, np.float64) for each in (shape, shape[:1], (30,))))

    def factorizations(jaxpr):
        inner = (each for equation in jaxpr.eqns for each in jax.extend.core.jaxprs_in_params(equation.params))
        return sum(equation.primitive.name == "cholesky" for equation in jaxpr.eqns) + sum(map(factorizations, inner))

    found = traced.lower().as_text().count("\n"), factorizations(traced.jaxpr.jaxpr)
    assert found[0] <= lines and 0 < found[1] <= sites, found
