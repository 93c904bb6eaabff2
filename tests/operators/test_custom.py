"""The user's own functions: what works, and what is refused."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import N, P, close, same_path, sample

import alojax
from alojax import constraints, losses, regularizers

X, Y = sample()
LAMBDAS = [6.0, 1.0]


def path(loss=None, regularizer=None, y=Y, **options):
    return alojax.alo_path(X, y, loss or losses.squared(), regularizer or regularizers.l1(), LAMBDAS, **options)


def test_closures_over_arrays_work_and_fresh_ones_compile_nothing(compilations):
    def closed(rows, columns):
        loss = lambda u, y: rows * (u - y) ** 2 / 2
        return path(loss, regularizers.separable(lambda b: columns * jnp.abs(b)), repair=False)

    rng = np.random.default_rng(0)
    closed(np.ones(N), np.ones(P))
    rows, columns = rng.uniform(0.5, 2, N), rng.uniform(0.5, 2, P)
    compilations.clear()
    got = closed(rows, columns)
    assert compilations == []
    same_path(
        got, path(regularizer=regularizers.l1(columns), weights=rows, repair=False), fields=("coef", "predictions")
    )


def test_operators_of_like_structure_never_share_a_program():
    operators = [losses.squared(), losses.hinge(), losses.logistic(), losses.huber(0.5), losses.quantile(0.5)]
    operators += [regularizers.l1(), regularizers.ridge(), regularizers.linf(), constraints.simplex()]
    for first, second in itertools.combinations(map(jax.tree.structure, operators), 2):
        assert first != second


@pytest.mark.slow
def test_naive_formula_that_overflows_matches_the_built_in():
    y = sample("label")[1]
    same_path(path(lambda u, y: jnp.log(1 + jnp.exp(u)) - y * u, y=y), path(losses.logistic(), y=y))


@pytest.mark.slow
def test_loss_with_a_restricted_domain():
    y = np.random.default_rng(0).exponential(1 / (2 + 0.3 * X[:, 0].clip(-3, 3)))
    got = path(lambda u, y: y * u - jnp.log(u), regularizers.ridge(), y=y)
    u = np.asarray(alojax.predict(got, X))
    np.testing.assert_allclose((y - 1 / u) @ X, -np.array(LAMBDAS)[:, None] * got.coef, atol=1e-8)


@pytest.mark.slow
def test_scalar_loss_with_several_columns_of_y():
    def loss(u, y):
        return jax.lax.cond(y[1] > 0, lambda: (u - y[0]) ** 2 / 2, lambda: 0 * u)

    seen = np.arange(N) % 4 > 0
    same_path(path(loss, y=np.column_stack([Y, seen])), path(weights=seen), fields=("coef", "predictions"))


@pytest.mark.slow
def test_penalty_with_no_derivative_at_zero_in_jax():
    same_path(path(regularizer=lambda b: jnp.linalg.norm(b) ** 2 / 2), path(regularizer=regularizers.ridge()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": lambda u, y: jnp.mean((u - y) ** 2)}, "loss returned shape .*one value for each row"),
        ({"loss": lambda u, y: jnp.log1p((u - y) ** 2)}, "loss is not convex"),
        ({"loss": lambda u, y: jnp.cumsum(u - y) ** 2}, "loss must act entry by entry"),
        ({"loss": lambda u, y: np.square(u - y)}, "loss could not be traced.*jax.numpy"),
        ({"loss": losses.from_prox(lambda z, t, y: (z + t * y) / (1 + t))}, "pass metric="),
        ({"loss": losses.squared}, r"call it: losses.squared\("),
        ({"loss": regularizers.l1()}, "loss must come from alojax.losses"),
        ({"regularizer": regularizers.l1}, "call it"),
        ({"regularizer": "l1"}, "regularizer must come from"),
        ({"regularizer": lambda b: b**2}, "one number.*separable"),
        ({"regularizer": lambda b: jnp.sum(jnp.abs(b))}, "kink.*from_prox"),
        ({"regularizer": lambda b: jnp.linalg.norm(b)}, "kink.*from_prox"),
        ({"regularizer": lambda b: jnp.max(b) + b @ b}, "kink.*from_prox"),
        ({"regularizer": lambda b: -b @ b}, "not convex"),
        ({"regularizer": regularizers.separable(lambda b: jnp.sqrt(jnp.abs(b)))}, "not convex"),
        ({"regularizer": regularizers.from_prox(lambda z, t: jnp.where(z * z > 2 * t, z, 0))}, "not firmly"),
        ({"regularizer": regularizers.from_prox(lambda z, t: z[1:])}, "prox returned shape"),
        ({"regularizer": regularizers.from_prox(alojax.prox.l1, lambda b: b @ b)}, "do not belong together"),
        ({"regularizer": regularizers.nuclear()}, "needs a matrix"),
        ({"regularizer": regularizers.l1(np.ones(3))}, "weights has 3 entries"),
        ({"regularizer": regularizers.group_lasso([0, 1])}, "groups has 2 entries"),
        ({"regularizer": regularizers.generalized_lasso(np.eye(3))}, "row of D has 3"),
        ({"constraint": constraints.psd()}, "square matrix"),
        ({"constraint": constraints.box(np.zeros(2))}, "bounds of shapes"),
        ({"constraint": jnp.abs}, "from_projection"),
        ({"constraint": constraints.from_projection(lambda z: z / 2)}, "moves points"),
        ({"constraint": constraints.from_projection(lambda z: z / jnp.linalg.norm(z))}, "nonconvex"),
        ({"metric": lambda u, y: jnp.mean(u)}, "metric returned shape"),
    ],
)
def test_refused_with_advice(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        path(**options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: losses.huber(0), "delta must be positive"),
        (lambda: losses.quantile(1), "tau must lie strictly between"),
        (lambda: regularizers.elastic_net(1.5), "l1_ratio"),
        (lambda: regularizers.l1([1, -1]), "weights must not be negative.*index 1"),
        (lambda: regularizers.slope([1, 2]), "nonincreasing"),
        (lambda: regularizers.group_lasso([0, 0, 1], [1.0]), "2 groups"),
        (lambda: regularizers.trend_filter(-1), "order"),
        (lambda: -1 * regularizers.l1(), "factor must not be negative"),
        (lambda: constraints.box(1, 0), "box is empty"),
        (lambda: constraints.polyhedron([[1.0], [-1.0]], [-1, -1]), "infeasible"),
    ],
)
def test_bad_parameters(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_dense_jacobian_that_cannot_fit_is_refused_at_once(compilations):
    with pytest.raises(MemoryError, match=r"1,000,000 × 1,000,000.*GB.*separable"):
        alojax.alo_path(np.ones((2, 10**6)), [0, 1], losses.squared(), regularizers.from_prox(alojax.prox.l1), [1.0])
    assert compilations == []


def mcp(b):
    return jnp.where(jnp.abs(b) <= 2, jnp.abs(b) - b**2 / 4, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts",
    [
        {"regularizer": regularizers.l1() + 2 * regularizers.precompose(regularizers.separable(mcp), np.eye(P)[:3])},
        {"regularizer": lambda b: jnp.log1p(b**2).sum()},
        {"regularizer": regularizers.from_prox(lambda z, t: jnp.where(z**2 > 2 * t, z, 0))},
        {"constraint": constraints.from_projection(lambda z: z / jnp.linalg.norm(z))},
        {"loss": lambda u, y: jnp.log1p((u - y) ** 2)},
        {"loss": losses.vector(lambda u, y: jnp.log1p((u - y[:, None]) ** 2).sum(1), 2)},
    ],
    ids=["in a sum", "plain", "prox", "sphere", "loss", "vector"],
)
def test_what_is_refused_as_not_convex_fails_the_checks_of_a_traced_call(parts):
    (X, y), parts = sample(), {"loss": losses.squared(), "regularizer": regularizers.l1()} | parts
    with pytest.raises(ValueError, match="convex"):
        alojax.fit_path(X, y, lambdas=[5.0], **parts)
    assert jax.jit(lambda y: alojax.fit_path(X, y, lambdas=[5.0], **parts))(y).status[0] == alojax.Status.INVALID_INPUT


def test_a_traced_parameter_that_makes_a_penalty_concave_shows_in_the_status():
    def run(bend):
        penalty = regularizers.separable(lambda b: jnp.abs(b) + bend * jnp.sqrt(1 + b**2))
        return alojax.alo_path(*sample(), losses.squared(), penalty, [5.0], repair=False)

    paths = jax.jit(jax.vmap(run))(np.array([0.3, -0.3]))
    assert paths.status.ravel().tolist() == [0, alojax.Status.INVALID_INPUT] and paths.risk[1, 0] == np.inf
    close(paths.risk[0], run(0.3).risk)


def test_a_function_without_a_module():
    loss = eval("lambda u, y: (u - y) ** 2 / 2", {})
    assert loss.__module__ is None
    close(path(loss, repair=False).predictions, path(repair=False).predictions, 1e-8)
