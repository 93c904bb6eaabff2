"""What a user's function holds: numbers, arrays and rules for its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import N, P, close, same_path, sample

import alojax
from alojax import losses, regularizers
from alojax._jax.backend import compiled
from alojax._jax.traced import Spec, trace

X, Y = sample()
POINT = np.array([-1.5, 0.3, 2.0])
FITS = ("coef", "predictions")


def path(loss=None, regularizer=None, **options):
    return alojax.alo_path(X, Y, loss or losses.squared(), regularizer or regularizers.l1(), [6.0, 1.0], **options)


def traced(function):
    return trace("f", function, (Spec((3,), float),), (3,), "")


def derivatives(function, x):
    found = [function(x)]
    for _ in range(3):
        function = lambda x, f=function: jax.jvp(f, (x,), (jnp.ones(3),))[1]
        found.append(function(x))
    return jnp.stack(found)


shared_derivatives = compiled(derivatives)


def with_slope(value, slope):
    function = jax.custom_jvp(value)
    function.defjvp(lambda x, dx: (function(*x), slope(*x) * dx[0]))
    return function


def with_pullback(value, slope):
    function = jax.custom_vjp(value)
    function.defvjp(lambda x: (function(x), x), lambda x, g: (slope(x) * g,))
    return function


NUMBERS = {
    "factor": lambda c: lambda x: c * x**2,
    "integer": lambda c: lambda x: int(c) * x + jnp.where(x > 0, int(c), 1),
    "exponent": lambda c: lambda x: x**c,
    "where": lambda c: lambda x: jnp.where(x > 0, c, 1 - c) * jax.nn.softplus(c * x),
    "jit": lambda c: jax.jit(lambda x: jax.jit(lambda v: jnp.clip(v, -c, 1) * (c * POINT))(x) + c),
    "cond": lambda c: lambda x: jax.lax.cond(x[0] < 0, lambda: c * x**3, lambda: x + c),
}
HIDDEN = {
    "loop": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, v: c * jnp.sin(v), x),
    "rule": lambda c: with_slope(jnp.sin, lambda x: c * POINT * x),
    "rule's number": lambda c: with_slope(jnp.sin, lambda x: c * x),
    "rule's rule": lambda c: with_slope(jnp.sin, with_slope(jnp.cos, with_slope(jnp.exp, lambda x: c * POINT))),
    "rule in a loop": lambda c: lambda x: jax.lax.map(with_slope(jnp.sin, lambda v: (c * POINT) @ (v * POINT)), x),
}


@pytest.mark.parametrize("name", NUMBERS | HIDDEN)
def test_each_function_of_a_factory_has_its_own_derivatives(name):
    functions = [(NUMBERS | HIDDEN)[name](c) for c in (3.0, 4.0, 4.0)]
    first, second, again = map(traced, functions)
    assert second.program == again.program and (first.program == second.program) == (name in NUMBERS)
    for got, function in zip((first, second), functions, strict=False):
        close(shared_derivatives(got, POINT), jax.jit(derivatives, static_argnums=0)(function, POINT))


def test_reverse_rules_give_forward_derivatives():
    """The values are wrong on purpose, so only the rules lead to the derivatives of c·exp(x)."""

    def function(c):
        return with_pullback(jnp.sin, with_pullback(lambda x: c * jnp.exp(x), lambda x: c * jnp.exp(x)))

    for c in (2.0, 3.0):
        close(shared_derivatives(traced(function(c)), POINT), [np.sin(POINT), *[c * np.exp(POINT)] * 3])


def test_changed_numbers_compile_nothing(compilations):
    def model(a, b):
        loss = lambda u, y: jnp.where(abs(u - y) < a, (u - y) ** 2 / 2, a * (abs(u - y) - a / 2))
        return path(
            loss, regularizers.separable(lambda x: b * jnp.abs(x)), metric=lambda u, y: b * (u - y), repair=False
        )

    model(1.0, 3.0)
    compilations.clear()
    got = model(0.7, 2.0)
    assert compilations == []
    same_path(got, path(losses.huber(0.7), regularizers.l1(np.full(P, 2.0)), repair=False), fields=FITS)
    close(got.risk, 2 * (got.predictions - Y).mean(1))


def scaled_square(rule, scales):
    return rule(lambda r: scales * r**2 / 2, lambda r: scales * r)


@pytest.mark.parametrize("rule", [pytest.param(with_slope, marks=pytest.mark.slow), with_pullback])
def test_losses_from_one_factory_get_their_own_fits(rule, compilations):
    def fit(seed):
        weights = np.random.default_rng(seed).uniform(0.5, 2, N)
        got = path(lambda u, y: scaled_square(rule, weights)(u - y))
        same_path(got, path(weights=weights), fields=FITS)

    fit(0), fit(1)
    compilations.clear()
    fit(0)
    assert compilations == []


@pytest.mark.slow
@pytest.mark.parametrize("rule", [with_slope, with_pullback])
@pytest.mark.parametrize("form", [regularizers.separable, lambda f: lambda b: f(b).sum()], ids=["separable", "plain"])
def test_penalties_from_one_factory_get_their_own_fits(rule, form):
    for weights in np.random.default_rng(0).uniform(0.5, 2, (2, P)):
        got = path(regularizer=form(scaled_square(rule, weights)))
        same_path(got, path(regularizer=regularizers.ridge(weights)), fields=FITS)


def test_reverse_rule_without_a_transpose_is_refused_where_derivatives_are_taken():
    clipped = jax.custom_vjp(lambda x: x**2)
    clipped.defvjp(lambda x: (x**2, x), lambda x, g: (jnp.clip(2 * x * g, -1, 1),))
    with pytest.raises(ValueError, match=r"loss calls a jax\.custom_vjp.*jax\.custom_jvp"):
        path(lambda u, y: clipped(u - y))
    with pytest.raises(ValueError, match=r"regularizer calls a jax\.custom_vjp"):
        path(regularizer=lambda b: clipped(b).sum())
    close(path(metric=lambda u, y: clipped(u - y)).risk, path().risk)


@pytest.mark.parametrize("rule", [with_slope, with_pullback])
@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_rule_that_closes_over_a_traced_value_is_refused(rule, transform):
    with pytest.raises(ValueError, match=r"loss calls .* closes over .* as an argument"):
        transform(lambda scale: path(lambda u, y: scaled_square(rule, scale)(u - y)).risk[0])(2.0)


def test_stable_forms_of_jax_are_smooth_but_a_namesake_is_not():
    @jax.jit
    def softplus(x):
        return jnp.maximum(x, 0)

    def smooth(function):
        return trace("f", function, (Spec((3,), float),), (3,), "").smooth

    assert all(map(smooth, [jax.nn.softplus, jax.nn.log_sigmoid, lambda x: jnp.logaddexp(0, x)]))
    assert not any(map(smooth, [softplus, jax.nn.relu, lambda x: jax.nn.softplus(abs(x))]))
