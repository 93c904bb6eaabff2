"""Small random problems. Most tests use one shape, so that they share compiled programs."""

import os
import subprocess
import sys

import jax
import numpy as np
import scipy.special

from alojax._jax import backend, control

N, P = 48, 9


def sample(kind="real", n=N, p=P, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    u = X[:, :4] @ np.array([1.0, 1.0, -0.7, 0.4])[:p] + 0.3
    if kind == "label":
        return X, (rng.random(n) < scipy.special.expit(u)) * 1.0
    return X, rng.poisson(np.exp(u / 2)) * 1.0 if kind == "count" else u + rng.standard_normal(n)


def weights_and_offset(n=N, seed=1):
    rng = np.random.default_rng(seed)
    return {"weights": rng.uniform(0.5, 2, n), "offset": 0.3 * rng.standard_normal(n)}


def close(got, want, tolerance=1e-7):
    assert np.isfinite(want).all()
    np.testing.assert_allclose(got, want, rtol=tolerance, atol=tolerance)


def same_path(got, want, tolerance=1e-7, fields=("coef", "intercept", "predictions", "leverage", "risk", "risk_se")):
    for field in fields:
        close(getattr(got, field), getattr(want, field), tolerance)


def python(*arguments, timeout=600, cwd=None, **environment):
    """The output of a new Python process, which must succeed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        cwd=cwd,
        env=os.environ | environment,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def messy(kind="real", seed=0):
    """Row 0 alone has the level of the last column, and row 1 is an outlier in X. Both columns enter the model."""
    X, y = sample(kind, seed=seed)
    X[:, -1], X[1, -2] = np.arange(N) == 0, 60
    X[0, -1], X[0, :4], X[1, :4] = 7, -2 * np.array([1, 1, -1, 1]), 0
    y[:2] = {"real": 4, "label": 1, "count": 8}[kind]
    return X, y


def pretend(platform):
    """For the rest of the process, the library takes every device for a "gpu" or a "tpu"."""
    answers = {backend.platform: lambda: platform, control.in_host_memory: lambda x: not isinstance(x, jax.Array)}
    for name, module in list(sys.modules.items()):
        for probe, answer in answers.items():
            if name.startswith("alojax") and vars(module).get(probe.__name__) is probe:
                setattr(module, probe.__name__, answer)
