"""Faults that only an accelerator shows, on two CPU devices that the library takes for one: `pretended.py gpu|tpu`."""

import sys
import warnings

import jax
import numpy as np
from samples import N, pretend, sample

import alojax
from alojax import losses, regularizers
from alojax.sklearn import ALORegressor, ALOSurvival

(X, y), (first, second) = sample(), jax.devices()
X, LASSO, LAMBDAS = X.astype(np.float32), (losses.squared(), regularizers.l1()), np.array([6.0, 2.0], np.float32)
TIED = alojax.survival(np.ceil(3 * np.exp(-y / 3)), np.arange(N) % 4 > 0)


def across_devices():
    """X on the second device, and all else on the first."""
    here, there = (lambda x: jax.device_put(np.float32(x), first)), jax.device_put(X, second)
    path, cox = (
        alojax.fit_path(here(X), y, loss, LASSO[1], LAMBDAS) for y, loss in ((here(y), LASSO[0]), (TIED, losses.cox()))
    )
    models, weighted = alojax.left_out_models(here(X), y, *LASSO, 2.0, repair=False), regularizers.l1(here(np.ones(9)))
    found = (
        alojax.predict(path, there, here(y)),
        alojax.predict_interval(models, there, offset=here(y)),
        alojax.predict_survival(cox, there, here([1, 3]), index=1),
        alojax.fit_path(there, here(y), LASSO[0], weighted, here(LAMBDAS), weights=here(y**2), offset=here(y / 2)).coef,
    )
    assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(found))
    return found


def estimators():
    buffered = ALORegressor(lambdas=LAMBDAS, cv=alojax.buffered(np.arange(N), 2), repair=False).fit(X, np.float32(y))
    plain = ALORegressor(lambdas=LAMBDAS, repair=False).fit(X, np.float32(y))
    cox = ALOSurvival(lambdas=LAMBDAS, repair=False).fit(X, TIED)
    return buffered.path_.risk, plain.predict_interval(X), cox.path_.risk, cox.predict_survival(X, [1, 3])


def lowered_programs():
    """A list that gains the name and the text of each program that goes to the compiler."""
    from jax._src import compiler

    programs, compile_ = [], compiler.compile_or_get_cached

    def watched(backend, module, *arguments, **keywords):
        programs.append((str(module.operation.attributes["sym_name"]), str(module)))
        return compile_(backend, module, *arguments, **keywords)

    compiler.compile_or_get_cached = watched
    return programs


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The (least risk|choice)")
    want = across_devices(), estimators()
    pretend(platform := sys.argv[1])
    programs = lowered_programs()
    got = across_devices(), estimators()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3), got, want)
    assert any("solve_chunk" in name for name, _ in programs)
    assert platform == "gpu" or not (wide := [name for name, text in programs if "f64" in text]), wide
