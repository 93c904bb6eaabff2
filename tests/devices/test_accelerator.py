"""What an accelerator would run, on the CPU: its schedule, its memory, its precision and its placement."""

import pathlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sweeps
from reference import MODELS, TOLERANCE, compared, label, model
from samples import N, P, close, messy, python, same_path, sample

import alojax
from alojax import constraints, losses, prox, regularizers
from alojax._fast.plan import only
from alojax._fast.refits import solver
from alojax._jax import memory
from alojax.core._solve import path as solver_path

slow = pytest.mark.slow
QUICK = [("hinge", "ridge", None)]
# One of each kind of prox and of face. Every model is exported, and `reference.py` runs them all.
RUN = {"hinge", "poisson", "own_smooth", "multinomial", "cox", "group_lasso", "slope", "fused_lasso", "nuclear"}
RUN |= {"separable", "polyhedron", "own_projection"}


def each_of(models):
    return pytest.mark.parametrize(
        "names", [pytest.param(m, marks=[slow] * (m not in QUICK), id=label(m)) for m in models]
    )


@pytest.fixture
def accelerator(monkeypatch):
    for module in ("_call.plan", "_call.door", "_fast.working_set.entry"):
        monkeypatch.setattr(f"alojax.{module}.platform", lambda: "gpu")


def products(text):
    return [line for line in text.splitlines() if "stablehlo.dot_general" in line]


def assert_exports(names, repair):
    with jax.enable_x64(False):
        run, arrays = model(names, np.float32, schedule="batched", repair=repair)
        text = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(*arrays).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo.(send|recv)", text) and "f64" not in text
    assert products(text) and all("HIGHEST" in line for line in products(text))


@each_of([names for names in MODELS if RUN & set(names)])
def test_float32_is_near_float64_in_bounded_memory(names):
    result = compared(names)
    assert result.path.predictions.dtype == result.path.coef.dtype == result.path.risk.dtype == np.float32
    assert result.error <= TOLERANCE
    outputs = result.path.intercept[0].size
    assert result.scratch < 200 * (N * outputs) * (P * outputs) * 4 * len(result.path.lambdas)


@each_of(MODELS)
def test_every_model_exports(names):
    assert {name for model in MODELS for name in model} >= RUN
    assert_exports(names, repair=False)


@slow
def test_repairs_export_too():
    assert_exports(("logistic", "l1", None), repair=True)


@slow
def test_the_report_runs():
    assert python(pathlib.Path(__file__).parents[1] / "reference.py", "ridge-ball").endswith("| ok |\n")


@slow
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("function", [alojax.alo_path, alojax.loo_path])
def test_refits_run_side_by_side(function, monkeypatch):
    X, y = messy("label")
    problem, widths, solve = (
        (X, y, losses.hinge(), regularizers.ridge() + regularizers.linf(), [1.0]),
        [],
        solver.solve_chunk,
    )
    want = function(*problem, schedule="sequential")
    monkeypatch.setattr(solver, "solve_chunk", lambda *given: widths.append(len(given[1].dropped)) or solve(*given))
    same_path(function(*problem), want, 1e-6, ("coef", "predictions"))
    assert widths and min(widths) > 1


@slow
@pytest.mark.usefixtures("accelerator")
def test_many_folds_take_wide_batches_that_are_filled_across_lambdas(monkeypatch):
    (X, y), widths, solve = messy("label"), [], solver.solve_chunk
    model = losses.logistic(), regularizers.l1(), [2.0, 1.0, 0.5, 0.2]
    want = alojax.alo_path(X, y, *model, schedule="sequential")
    exact = alojax.loo_path(X, y, *model, schedule="sequential")

    def watched(problem, chunk, *rest):
        jax.debug.callback(lambda lambdas, wanted: widths.append(lambdas[wanted].tolist()), chunk[0], chunk.wanted)
        return solve(problem, chunk, *rest)

    monkeypatch.setattr(solver, "solve_chunk", watched)
    with only():
        same_path(alojax.loo_path(X, y, *model), exact, 1e-6, ("predictions",))
    assert sum(map(len, widths)) == 4 * len(y) and len(widths) <= -(-4 * len(y) // min(len(y), 64))
    widths.clear()
    same_path(jax.jit(lambda X: alojax.alo_path(X, y, *model))(X), want, 1e-6, ("predictions", "exact"))
    assert max(len(set(lambdas)) for lambdas in widths) > 1


@slow
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize(
    ("kind", "model"),
    [
        ("real", (losses.squared(), regularizers.l1())),
        ("count", (losses.poisson(), regularizers.l1())),
        ("real", sweeps.OWN),
    ],
)
def test_newton_steps_start_near(kind, model, monkeypatch):
    (X, y), solve, found = sample(kind, n=100, p=60), solver_path.solve_chunk, []
    monkeypatch.setattr(solver_path, "solve_chunk", lambda *given: found.append(solve(*given)) or found[-1])
    path = alojax.fit_path(X, y, *model, np.geomspace(100, 0.3, 20))
    assert not path.status.any() and max(chunk.steps.max() for chunk in found) <= 2


@pytest.mark.usefixtures("accelerator")
def test_ridge_keeps_its_route(log):
    (X, y), model = sample(), (losses.squared(), regularizers.ridge(), [3.0, 1.0])
    want = alojax.alo_path(X, y, *model)
    same_path(alojax.alo_path(X.astype(np.float32), y, *model), want, 1e-4)
    assert log.routes == {"ridge"}


@slow
@pytest.mark.usefixtures("accelerator")
def test_the_chunk_follows_the_further_rows_and_the_memory(monkeypatch):
    X, y = sample(n=30, p=1000)
    monkeypatch.setattr("alojax._call.plan.available_bytes", lambda: 2e9)
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e9)

    def run(X, **options):
        return alojax.fit_path(X, y, losses.squared(), regularizers.fused_lasso(), np.geomspace(9, 1, 50), **options)

    assert jax.jit(run).lower(X).compile().memory_analysis().temp_size_in_bytes < 2e9 / 4
    with pytest.raises(MemoryError, match=r"A chunk of 50 λ.*smaller batch_size"):
        run(X, batch_size=50)


@pytest.mark.parametrize(
    "function",
    [
        lambda z: prox.polyhedron(z, np.ones((2, 9)), np.ones(2)),
        lambda z: prox.nuclear(z, 0.5),
        lambda z: prox.psd(z),
        lambda z: prox.fused_lasso(z, 0.5),
        regularizers.generalized_lasso(np.ones((2, 9))),
        pytest.param(
            lambda z: (
                alojax.alo_path(
                    z * sample()[0].reshape(N, 3, 3),
                    sample()[1],
                    losses.squared(),
                    regularizers.nuclear(),
                    [2.0],
                    repair=False,
                ).risk
            ),
            marks=slow,
        ),
    ],
)
def test_all_products_have_the_highest_precision_under_grad_of_jit(function):
    traced = jax.jit(jax.grad(jax.jit(lambda z: jnp.sum(function(z) ** 2)))).trace(np.eye(3))
    found = products(traced.lower(lowering_platforms=("cuda",)).as_text())
    assert found and all("HIGHEST" in line for line in found)


def test_finite_differences_stay_behind_a_branch_under_vmap():
    calls = []

    def project(z):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.maximum(z, 0)

    operator = constraints.from_projection(project).bind(jax.ShapeDtypeStruct((40,), float))
    calls.clear()
    values = jax.jit(jax.vmap(lambda z: operator.spectrum(z, 1.0)[1]))(np.array([[1.0] * 40, [-1.0] * 40]))
    close(values.sum(1), [40, 0])
    assert len(calls) < 40


def test_a_tpu_says_that_it_narrows(monkeypatch):
    for module in ("_call.door", "_jax.backend"):
        monkeypatch.setattr(f"alojax.{module}.platform", lambda: "tpu")
    with pytest.warns(UserWarning, match="float64, which a TPU lacks"):
        path = alojax.fit_path(*sample(), losses.squared(), regularizers.ridge(), [1.0])
    assert path.coef.dtype == np.float32 and "a TPU has none" in alojax.Status.ILL_CONDITIONED.remedy


PLACEMENT = """
import jax, numpy as np, alojax
from alojax import _checks
X, second = np.random.default_rng(0).normal(size=(40, 4)).astype("float32"), jax.devices()[1]
model = X[:, 0], alojax.losses.squared(), alojax.regularizers.ridge(), [1.0]
path = alojax.alo_path(jax.device_put(X, second), *model)
with jax.default_device(second):
    other = alojax.alo_path(X, *model, schedule="batched")
results = path, other, alojax.predict(path, X), alojax.left_out_models(jax.device_put(X, second), *model[:3], 1.0)
assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(results))
spread = jax.device_put(X, jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows")))
assert _checks.finite("X", spread)._npy_value is None, "the check left a copy on the host"

models, plain, there = results[3], alojax.left_out_models(X, *model[:3], 1.0), jax.device_put(X, second)
results = models.coef, models.intercept, alojax.predict_interval(models, X), alojax.predict_interval(plain, there)
results += (alojax.predict(alojax.alo_path(X, *model), there),)
assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(results))

to_host, ends = type(spread).__array__, alojax.predict_interval
def watched(array, *arguments, **keywords):
    assert array.shape != X.shape or array.is_fully_replicated, "gathered on the host"
    return to_host(array, *arguments, **keywords)
type(spread).__array__ = watched
apart = alojax.left_out_models(spread + 100, *model[:3], 1.0, repair=False, standardize=True)
got = apart.coef, apart.predictions, ends(apart, spread + 100), ends(plain, spread)
type(spread).__array__ = to_host
whole = alojax.left_out_models(X + 100, *model[:3], 1.0, repair=False, standardize=True)
want = whole.coef, whole.predictions, ends(whole, X + 100), ends(plain, X)
jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), got, want)
"""


@slow
def test_results_stay_on_the_device_of_x():
    python("-c", PLACEMENT, XLA_FLAGS="--xla_force_host_platform_device_count=2")


@slow
@pytest.mark.usefixtures("accelerator")
def test_grid_fits_and_refits_share_one_solver(monkeypatch):
    """It is the longest part of a first call to compile, and is traced once for each program."""
    traces, solve = [], solver_path.solve
    monkeypatch.setattr(solver_path, "solve", lambda *given: traces.append(1) or solve(*given))
    X, y = sample(n=37, p=11)
    with only():
        path = alojax.loo_path(X, y, losses.huber(), regularizers.l1(), n_lambdas=14, groups=np.arange(37) // 3)
    assert path.exact.all() and len(traces) == 1


@slow
@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_arguments_on_other_devices_and_estimators_in_float32(platform):
    script = pathlib.Path(__file__).with_name("pretended.py")
    flags = "--xla_force_host_platform_device_count=2 --xla_backend_optimization_level=0"
    python(script, platform, XLA_FLAGS=flags, PYTHONPATH=str(script.parents[1]))


@slow
@pytest.mark.parametrize("name", sweeps.SWEEPS)
def test_the_sweeps_of_the_report_agree_with_plain_calls(name):
    assert sweeps.timed(name, shrink=20)[-1] <= sweeps.TOLERANCE


def test_a_sweep_over_responses_factors_x_for_its_starts_once():
    X, Y, lambdas = sweeps.problem("lasso, 500 × 200, 1000 responses", shrink=10)
    path = lambda y: alojax.alo_path(X, y, losses.squared(), regularizers.l1(), lambdas, schedule="batched").risk
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("alojax._call.pipeline.loops_over_batches", lambda: False)
        text = jax.export.export(jax.jit(jax.vmap(path)), platforms=["tpu"])(Y).mlir_module()
    factored = re.findall(r"stablehlo.cholesky.*tensor<(.*)x21x21xf32>|stablehlo.cholesky.*tensor<21x21xf32>", text)
    assert "" in factored and str(len(Y)) not in factored
