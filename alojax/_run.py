"""One call of a path function: the scope that it runs in, and the form in which its result comes back."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import metrics
from alojax._core.control import namespace, readable, take, tracing
from alojax._core.status import Status
from alojax._job import build
from alojax._pipeline import Job, run
from alojax._plan import Goal, Options
from alojax._problem import inputs, sharding
from alojax._report import warn
from alojax._result import Path
from alojax.losses._custom import CustomLoss

_PLAIN_METRICS = (None, *(getattr(metrics, name) for name in metrics.__all__))


def compute(goal: Goal, X: Any, y: Any, loss: Any, regularizer: Any, lambdas: Any, options: Options) -> Path:
    """Check everything, run, and warn of any bad status."""
    X, loss = inputs.features(X), inputs.as_loss(loss)
    dtype, n = inputs.working_dtype(X), X.shape[0]
    returned = jax.dtypes.canonicalize_dtype(dtype)
    wide = jax.enable_x64(True) if dtype != returned else contextlib.nullcontext()
    with wide, sharding.automatic_scope(), jax.default_matmul_precision("highest"):
        # A user's function may close over an array with an entry for each row, so it rules out added rows.
        pads = not (tracing() or isinstance(loss, CustomLoss) or options.metric not in _PLAIN_METRICS)
        pads = pads and isinstance(X, np.ndarray) and readable(y, options.weights, options.offset)
        data, valid = inputs.read(
            X,
            y,
            loss,
            regularizer,
            options.constraint,
            options.fit_intercept,
            options.weights,
            options.offset,
            inputs.padded_rows(n) if pads else n,
        )
        job, order = build(goal, data, n, lambdas, options)
        # On several devices one program keeps every array where it is.
        whole = tracing() or any(map(sharding.spread_out, jax.tree.leaves(job)))
        path = sharding.call_automatically(_program, job, valid) if whole and not job.plan.progress else run(job)
        path = take(path, namespace(order).argsort(order))
        path = _delivered(path, data.shape, n, returned)
    warn(path, stacklevel=3)
    return path


@jax.jit
def _program(job: Job, valid: Array) -> Path:
    """The whole job as one program, with the checks of values inside it."""
    valid = valid & inputs.in_range(job.data, job.lambdas)
    budget = dataclasses.replace(job.budget, max_iter=jnp.where(valid, job.budget.max_iter, -1))
    with jax.default_matmul_precision("highest"):
        path = run(dataclasses.replace(job, budget=budget))
    risks = {
        name: jnp.where(valid, getattr(path, name), jnp.inf) for name in ("risk", "risk_se") if path.risk is not None
    }
    return dataclasses.replace(path, status=jnp.where(valid, path.status, jnp.int32(Status.INVALID_INPUT)), **risks)


def _delivered(path: Path, shape: tuple[int, ...], n: int, dtype: Any) -> Path:
    def deliver(leaf: Any) -> Array:
        leaf = leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        return jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf

    coef = path.coef.reshape(-1, *shape)
    path = jax.tree.map(lambda leaf: leaf[:, :n] if leaf.ndim == 2 else leaf, path)
    return jax.tree.map(deliver, dataclasses.replace(path, coef=coef))
