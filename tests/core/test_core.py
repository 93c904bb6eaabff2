"""The public core, against CVXPY, closed forms and differences."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import scipy.sparse
from catalogue import CONSTRAINTS, GROUPS, LOSSES, REGULARIZERS
from samples import N, P, close, sample, weights_and_offset
from scipy.special import expit, ndtr

import alojax
from alojax import Status, core, losses, regularizers

slow = pytest.mark.slow
X, Y = sample()
LAM = 3.0
TIMES = alojax.survival(np.ceil(4 * np.exp(-Y / 2)), X[:, -1] < 1, strata=np.arange(N) % 2)
MODELS = [
    ("logistic", "l1", None),
    pytest.param("quantile", "ridge", None, marks=slow),
    pytest.param("huber", "sparse_fused", None, marks=slow),
    pytest.param("own_smooth", "separable", None, marks=slow),
    pytest.param("squared", "ridge", "ball", marks=slow),
]


def lasso(X=X, y=Y, **options):
    return core.problem(X, y, losses.squared(), regularizers.l1(), **options)


@pytest.mark.parametrize(("loss", "penalty", "constraint"), MODELS)
def test_fits_steps_and_adopted_fits_match_cvxpy(loss, penalty, constraint):
    loss, penalty, constraint = LOSSES[loss], REGULARIZERS[penalty], CONSTRAINTS.get(constraint)
    (X, y), rows, groups = sample(loss.kind), weights_and_offset(), np.arange(N) // 3
    X = X + (0 if constraint else 20)
    coef, intercept, predictions = oracles.alo(X, y, loss, penalty, LAM, constraint, **rows)
    problem = core.problem(X, y, loss.loss, penalty.operator, constraint=constraint and constraint.operator, **rows)
    for fit in core.solve(problem, LAM), core.adopt(problem, LAM, coef, intercept):
        left_out = core.alo(problem, fit)
        assert fit.status == left_out.status == Status.OK
        close(fit.coef, coef, 1e-5)
        close(fit.intercept, intercept, 1e-4)
        close(left_out.predictions, predictions, 1e-4)
    assert np.array_equal(fit.coef, coef) and fit.intercept == intercept

    fewer = core.without(problem, fit, np.array([4, 3, 5, 3, 5 - N]))
    want = oracles.alo(X, y, loss, penalty, LAM, constraint, **rows, groups=groups)[2][3:6]
    assert fewer.status == Status.OK
    close(X[3:6] @ fewer.coef + fewer.intercept + rows["offset"][3:6], want, 1e-4)
    off = core.alo(problem, core.adopt(problem, LAM, 0.98 * coef, intercept))
    assert off.status == Status.NOT_OPTIMAL and np.isfinite(off.predictions).all()


@pytest.mark.parametrize(
    ("X", "y", "loss"),
    [
        (X + 1e3, Y - 1e4, losses.squared()),
        pytest.param(X + 9, np.array(list("abc"))[np.digitize(Y, [-0.5, 1])], losses.multinomial(), marks=slow),
        pytest.param(np.c_[X + 9, np.arange(N) % 2], TIMES, losses.cox(), marks=slow),
        pytest.param(scipy.sparse.csr_array(X * (X > 0)), np.c_[Y, X[:, 5] + 50], losses.huber(), marks=slow),
    ],
    ids=["far", "classes", "cox", "sparse outputs"],
)
def test_the_core_gives_the_path_without_repairs(X, y, loss):
    path = alojax.alo_path(X, y, loss, regularizers.l1(), n_lambdas=4, min_ratio=0.1, repair=False)

    @jax.jit
    def run():
        problem = core.problem(X, y, loss, regularizers.l1())
        fits = core.solve_path(problem, core.lambda_grid(problem, n_lambdas=4, min_ratio=0.1))
        left_out = jax.vmap(core.alo, (None, 0))(problem, fits)
        return fits, left_out, core.risk(problem, left_out.predictions)

    fits, left_out, risk = run()
    assert not left_out.status.any()
    got = fits.lam, fits.coef, fits.intercept, left_out.predictions, left_out.leverage, risk
    for name, values in zip("lambdas coef intercept predictions leverage risk".split(), got, strict=True):
        close(values, getattr(path, name), 1e-6)


@slow
def test_the_grid_of_a_model_with_many_multipliers_starts_where_it_is_null():
    problem = core.problem(X, Y, losses.squared(), regularizers.l1() + regularizers.fused_lasso())
    top = core.lambda_grid(problem)[0]
    null, below = core.solve_path(problem, top * np.array([1, 0.995])).coef
    assert abs(null).max() < 1e-7 and abs(below).max() > 1e-5


def test_the_risk_takes_a_metric_in_the_users_units_and_is_never_nan():
    weights = weights_and_offset()["weights"] * (np.arange(N) > 0)
    problem, u = lasso(y=Y + 100, weights=weights), np.stack([X[:, 0] + 100] * 3)
    u[1, 0], u[2, 1] = np.nan, np.nan
    want = np.average(abs(u[0] / (Y + 100) - 1), weights=weights)
    np.testing.assert_allclose(core.risk(problem, u, lambda u, y: abs(u / y - 1)), [want, want, np.inf])


def test_adopting_a_smooth_fit_runs_no_solver():
    def run(coef):
        problem = core.problem(X, Y > 0, losses.logistic(), regularizers.group_lasso(GROUPS))
        return core.alo(problem, core.adopt(problem, LAM, coef, 0.0)).predictions

    def loops_around_a_factorization(jaxpr, inside=False):
        return any(
            (inside and equation.primitive.name == "cholesky")
            or any(
                loops_around_a_factorization(inner, inside or equation.primitive.name == "while")
                for inner in jax.extend.core.jaxprs_in_params(equation.params)
            )
            for equation in jaxpr.eqns
        )

    assert not loops_around_a_factorization(jax.make_jaxpr(run)(np.ones(P)).jaxpr)
    assert loops_around_a_factorization(jax.make_jaxpr(lambda lam: core.solve(lasso(), lam))(LAM).jaxpr)


def test_a_start_from_other_values_saves_steps_and_compiles_nothing(compilations):
    def net(ratio, y):
        return core.problem(X + 9, y, losses.squared(), regularizers.elastic_net(ratio))

    start = core.solve(net(0.5, Y + 30), LAM)
    core.solve(net(0.5, Y + 30), LAM, start)
    compilations.clear()
    problem = net(0.501, Y + 31)
    cold, warm = core.solve(problem, LAM, max_iter=1), core.solve(problem, LAM, start, max_iter=2)
    assert not compilations
    assert (cold.status, warm.status) == (Status.NOT_CONVERGED, Status.OK)
    close(warm.coef, core.solve(problem, LAM).coef)


@pytest.mark.parametrize(
    ("y", "loss"),
    [
        (Y > 0, losses.logistic()),
        pytest.param(TIMES, losses.cox(), marks=slow),
        pytest.param(np.digitize(Y, [-0.5, 1]), losses.multinomial(), marks=slow),
    ],
    ids=["logistic", "cox", "classes"],
)
def test_the_response_is_that_of_the_solution_to_a_tilted_penalty(y, loss):
    problem = core.problem(X + 5, y, loss, regularizers.ridge())
    fit = core.solve(problem, LAM)
    force = np.cos(np.arange(fit.coef.size))

    def tilted(size):
        penalty = regularizers.separable(lambda b: b**2 / 2 - size * force * b / LAM)
        return alojax.fit_path(X + 5, y, loss, penalty, [LAM])

    got, (low, high) = core.respond(problem, fit, force.reshape(fit.coef.shape)), (tilted(-1e-4), tilted(1e-4))
    assert got.status == Status.OK
    close(got.coef, (high.coef - low.coef)[0] / 2e-4, 1e-5)
    close(got.intercept, (high.intercept - low.intercept)[0] / 2e-4, 1e-5)


def test_a_force_on_the_intercept_and_one_without_resistance():
    problem = core.problem(X + 5, Y, losses.squared(), regularizers.ridge())
    got, Z = core.respond(problem, core.solve(problem, LAM), X[0], 2.0), np.c_[X + 5, np.ones(N)]
    close(np.append(got.coef, got.intercept), np.linalg.solve(Z.T @ Z + np.diag([LAM] * P + [0]), np.append(X[0], 2)))
    twins = core.problem(X[:, [0, *range(P - 1)]], Y, losses.squared(), regularizers.ridge())
    assert core.respond(twins, core.solve(twins, 0.0), np.eye(P)[0]).status == Status.ILL_CONDITIONED


def test_a_row_of_leverage_one_has_a_status():
    problem = lasso(np.c_[X[:, 1:], 50 * (np.arange(N) == 2)], Y + 9 * (np.arange(N) == 2))
    fit = core.solve(problem, LAM)
    left_out = core.alo(problem, fit)
    assert left_out.status == core.without(problem, fit, [2]).status == Status.SATURATED
    assert np.array_equal(np.isinf(left_out.predictions), np.arange(N) == 2)
    assert core.without(problem, fit, [N]).status == Status.INVALID_INPUT


@slow
def test_gradients_match_differences_for_a_solved_and_an_adopted_fit():
    coef = core.solve(core.problem(X, Y > 0, losses.logistic(), regularizers.elastic_net(0.5)), LAM)

    def risk(values, adopted=False):
        problem = core.problem(X * values[2], Y > 0, losses.logistic(), regularizers.elastic_net(values[1]))
        fit = core.adopt(problem, values[0], coef.coef, coef.intercept) if adopted else core.solve(problem, values[0])
        return core.risk(problem, core.alo(problem, fit).predictions)

    at = np.array([LAM, 0.5, 1.0])
    want = [(risk(at + step) - risk(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    close(jax.jit(jax.grad(risk))(at), want, 1e-6)
    close(jax.grad(risk)(at, True), want, 1e-6)


def test_the_bare_kernel_gives_the_same_steps():
    problem = core.problem(
        X, Y > 0, losses.logistic(), penalty := 2 * regularizers.group_lasso(GROUPS), fit_intercept=False
    )
    fit, step = core.solve(problem, 1.0), 0.3
    u = X @ fit.coef
    slopes, curvatures = expit(u) - (Y > 0), expit(u) * expit(-u)
    jacobian = core.prox_jacobian(lambda z: penalty.prox(z, step), fit.coef - step * X.T @ slopes)
    hat, left_out = core.hat(X, curvatures, jacobian, step=step), core.alo(problem, fit)
    close(curvatures * hat, left_out.leverage)
    close(u + hat * slopes / (1 - curvatures * hat), left_out.predictions)


def test_a_smoothed_jacobian_is_the_chance_of_being_free():
    z = np.linspace(-3, 3, 11)
    got = core.prox_jacobian(lambda z: alojax.prox.l1(z, 1.0), z, smoothing=0.7)
    np.testing.assert_allclose(got, np.diag(ndtr((z - 1) / 0.7) + ndtr(-(z + 1) / 0.7)), rtol=0, atol=1 / 32)


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["plain", "jit"])
def test_bad_values_show_in_status_and_nowhere_else(transform):
    @transform
    def run(X, y, weights, lam):
        problem = lasso(X, y, weights=weights)
        left_out = core.alo(problem, core.solve(problem, lam))
        return left_out.status, core.risk(problem, left_out.predictions)

    good = [X, Y, np.ones(N), np.array(LAM)]
    assert run(*good)[0] == Status.OK
    for place, value in [(0, np.nan), (1, np.inf), (2, -1), (3, -1), (3, np.nan)]:
        bad = [array.copy() for array in good]
        bad[place].flat[0] = value
        with warnings.catch_warnings(action="error"):
            assert tuple(run(*bad)) == (Status.INVALID_INPUT, np.inf)


@slow
def test_float32_stays_and_a_concave_penalty_is_invalid():
    with jax.enable_x64(False):
        problem = lasso(X + 1e3, Y)
        left_out = core.alo(problem, core.solve(problem, LAM))
        assert core.solve(core.problem(X, Y, losses.squared(), regularizers.separable(jnp.cos)), LAM).status == 5
    narrow = lasso(X.astype(np.float32), Y + 100)  # With x64 on, X decides.
    beside = core.alo(narrow, core.solve(narrow, LAM)).predictions
    assert left_out.predictions.dtype == beside.dtype == core.risk(narrow, beside).dtype == np.float32
    close(left_out.predictions, core.alo(lasso(), core.solve(lasso(), LAM)).predictions, 1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda p, f: lasso(y=Y[1:]), "y has shape"),
        (lambda p, f: core.solve(X, LAM), "problem must come from"),
        (lambda p, f: core.solve(p, [1.0, 2.0]), r"lam must have shape \(\)"),
        (lambda p, f: core.solve(p, LAM, np.zeros(P)), "start must come from"),
        (lambda p, f: core.solve_path(p, []), "lambdas is empty"),
        (lambda p, f: core.adopt(p, LAM, np.zeros(P)), "intercept is missing"),
        (lambda p, f: core.adopt(lasso(fit_intercept=False), LAM, np.zeros(P), 0.0), "intercept is given"),
        (lambda p, f: core.adopt(p, LAM, np.zeros(P + 1), 0.0), "coef must have shape"),
        (lambda p, f: core.alo(p, jax.tree.map(lambda x: x[None], f)), "fit is a stack of fits"),
        (lambda p, f: core.alo(lasso(X[1:], Y[1:]), f), "fit belongs to a problem with other rows"),
        (lambda p, f: core.without(p, f, [0.5]), "rows must be integers"),
        (lambda p, f: core.respond(p, f, np.ones(2)), "force must have shape"),
        (lambda p, f: core.risk(p, Y[1:]), "predictions must end in the shape"),
        (lambda p, f: core.risk(p, Y, alojax.metrics.discordance), "metric is discordance"),
        (lambda p, f: core.hat(X, np.ones(N), np.eye(2)), "jacobian must have shape"),
        (lambda p, f: core.prox_jacobian(jnp.sum, Y), "prox must return the shape of z"),
    ],
)
def test_wrong_shapes_and_types_raise(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(lasso(), core.solve(lasso(), LAM))
