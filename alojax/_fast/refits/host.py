"""Refits by the working set: many folds in lockstep, or one at a time from the full fit's factorization."""

import functools
from collections.abc import Callable

import numpy as np

from alojax._fast.job import Job, Models
from alojax._fast.refits.method import Batch, FullFit, small_folds
from alojax._fast.working_set import job as working_set
from alojax._fast.working_set import lockstep, path
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum, factored
from alojax._fast.working_set.preconditioner import has_preconditioner, preconditioner
from alojax._jax.backend import cores
from alojax._jax.control import Values
from alojax.regularizers._fusion import fuse

_FILLED = 0.1  # A batch with a smaller share of its places filled is slower than one fold after another.
_COMPILING, _FOLD_OVERHEAD = 5e6, 2e4  # In entries of X that a refit passes over
_IN_LOCKSTEP = 8  # So many times cheaper is a fold in lockstep, unless the fit can saturate.
_THREADS = 2  # More threads would mostly wait for the interpreter's lock.


def applies(job: Job) -> bool:
    return working_set.applies(job) and working_set.model_of(job) is not None


def in_lockstep(job: Job) -> bool:
    operator = fuse(job.data.all_terms)[0]
    return applies(job) and (operator is None or operator.separable) and small_folds(job)


def repairs_curved_loss(job: Job) -> bool:
    """Whether the folds are outlying rows under a loss that is not quadratic, which take the most steps."""
    return job.plan.goal == "alo" and not job.data.loss.quadratic


def width(job: Job) -> int:
    return lockstep.width(_model(job))


def least(job: Job) -> float:
    return _FILLED * width(job)


def repaying(job: Job) -> float:
    """The folds at one λ from which the default call compiles a faster method. On a small table that takes longer than
    all its refits do here.
    """
    if job.plan.goal != "alo" or not applies(job):
        return 1
    n, p = job.data.X.shape
    # Lockstep begins each λ with a Hessian, which on a large table costs more than its few folds.
    quick = n >= p and n * p**2 < _IN_LOCKSTEP * _COMPILING and in_lockstep(job)
    return _COMPILING * (_IN_LOCKSTEP if quick else 1) / (n * p + _FOLD_OVERHEAD)


def lockstep_threads(_: Job) -> int:
    return min(cores(), _THREADS)


def threads(job: Job) -> int:
    """Many short steps on the host hold the interpreter's lock."""
    return 1 if applies(job) and repairs_curved_loss(job) else job.plan.threads


def start_lockstep(full: FullFit) -> Batch | None:
    if (optimum := full.per_lambda(_optimum)) is None or not has_preconditioner(optimum):
        return None
    shared = _model(full.job), optimum, preconditioner(optimum), float(full.job.budget.tol)
    return functools.partial(_solved, full, functools.partial(lockstep.refits, *shared))


def start_alone(full: FullFit) -> Batch | None:
    if (optimum := full.per_lambda(_optimum)) is None:
        return None
    model = _model(full.job)
    return functools.partial(
        _solved, full, functools.partial(path.refit, model, factored(model, optimum), full.job.budget)
    )


def _model(job: Job) -> Model:
    model = working_set.model_of(job)
    assert model is not None
    return model


def _optimum(full: FullFit) -> Optimum | None:
    return working_set.optimum_at(full.job, float(full.lam), full.fit)


def _solved(full: FullFit, solve: Callable[[np.ndarray], path.Refits], batch: Values) -> Models:
    batch = batch[batch < full.folds.count]
    found = solve(full.folds.leaving(batch).T)
    return Models(batch, *_model(full.job).lowered(found.coef.T), found.done)
