"""The folds that need no refit: where their rows have no slope, the full fit passes the test without them too.

Under the hinge and the ε-insensitive loss those are most rows.
"""

import functools

from alojax._fast.job import Job, Models
from alojax._fast.refits.method import Batch, FullFit, small_folds, worth_compiling
from alojax._jax.control import Values, namespace, tracing

_FOLDS = 256


def applies(job: Job) -> bool:
    """A smooth loss's methods see this in their first step."""
    data = job.data
    return data.loss.kinked and not data.outputs and job.plan.polish and small_folds(job) and worth_compiling(job)


def size(job: Job) -> int:
    assert job.folds is not None
    return min(_FOLDS, job.folds.count)


def start(full: FullFit) -> Batch | None:
    if full.fit.multipliers is None:
        return None
    xp = namespace(full.fit, full.job.data.weights)
    weights = xp.asarray(full.job.data.weights)
    idle = full.fit.converged & (xp.asarray(full.fit.multipliers)[: weights.size] == 0)
    return functools.partial(_same, full, xp.append(idle, True)) if tracing() or idle[weights > 0].any() else None


def _same(full: FullFit, idle: Values, batch: Values) -> Models:
    xp = namespace(full.fit, idle, batch)
    coef, intercept = (xp.broadcast_to(x, (batch.size, *x.shape)) for x in full.fit[:2])
    return Models(batch, coef, intercept, idle[full.folds.members(batch)].all(1))
