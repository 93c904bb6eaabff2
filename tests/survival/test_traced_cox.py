"""Cox paths by the general solver: further penalty terms, transformations, float32 and accelerators."""

import jax
import numpy as np
import pytest
from samples import N, P, close, same_path, weights_and_offset
from studies import likelihood, study

import alojax
from alojax import Status, losses, regularizers

pytestmark = pytest.mark.slow

X, Y = study(strata=2)
COX, LAMBDAS = losses.cox(), np.array([6.0, 2.0])


def test_generalized_lasso_meets_the_optimality_conditions(log):
    differences = np.diff(np.eye(P), axis=0)
    path = alojax.fit_path(X, Y, COX, regularizers.generalized_lasso(differences), LAMBDAS)
    assert log.routes == {"general"}
    for lam, coef in zip(LAMBDAS, np.asarray(path.coef), strict=True):
        pull, jumps = np.cumsum(X.T @ likelihood(X @ coef, Y)[1]) / lam, np.diff(coef)
        close(pull, np.append(np.where(np.abs(jumps) < 1e-8, pull[:-1].clip(-1, 1), np.sign(jumps)), 0))


def test_jit_gives_the_path_of_the_host_and_its_derivative():
    def path(weights, lambdas, y):
        return alojax.alo_path(X, y, COX, regularizers.elastic_net(0.5), lambdas, weights=weights, repair=False)

    weights, direction = weights_and_offset().values()

    def risk(step, y):
        found = path(weights + step * direction, LAMBDAS * (1 + step), y)
        return found.risk.sum(), found

    slope, found = jax.jit(jax.grad(risk, has_aux=True))(0.0, Y)
    same_path(found, risk(0.0, Y)[1])
    close(slope, (risk(1e-5, Y)[0] - risk(-1e-5, Y)[0]) / 2e-5, 1e-6)


def test_float32_with_traced_times_also_for_accelerators():
    @jax.jit
    def curves(X, time, event):
        path = alojax.fit_path(X, alojax.survival(time, event), COX, regularizers.l1(), LAMBDAS)
        return path.status, alojax.predict_survival(path, X, [1.0, 3.0], index=1)

    want = curves.__wrapped__(X, Y.time, Y.event)[1]
    with jax.enable_x64(False):
        given = X.astype("float32"), Y.time.astype("float32"), Y.event
        status, got = curves(*given)
        assert got.dtype == "float32" and not status.any()
        close(got, want, 1e-3)
        assert (curves(*given[:2], np.zeros(N, bool))[0] == Status.INVALID_INPUT).all()
        assert "f64" not in jax.export.export(curves, platforms=["cuda", "tpu"])(*given).mlir_module()
