"""Refits by the working set: many folds in lockstep, or one at a time from the full fit's factorization."""

import functools
from collections.abc import Callable

import numpy as np

from alojax._fast.refits.method import Batch, FullFit, Setting
from alojax._fast.results import Models
from alojax._fast.working_set import entry, lockstep, path
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum, factored
from alojax._fast.working_set.preconditioner import has_preconditioner, preconditioner
from alojax._jax.backend import cores
from alojax._jax.control import Values, remembered
from alojax.regularizers._fusion import fuse

_FILLED = 0.1  # A batch with a smaller share of its places filled is slower than one fold after another.
_COMPILING, _FOLD_OVERHEAD = 5e6, 2e4  # In entries of X that a refit passes over
_IN_LOCKSTEP = 8  # So many times cheaper is a fold in lockstep, unless the fit can saturate.
_THREADS = 2  # More threads would mostly wait for the interpreter's lock.


def applies(setting: Setting) -> bool:
    return entry.applies(setting.problem, setting.plan)


def follows(setting: Setting) -> bool:
    """Whether the working set takes the folds that the methods above it skip."""
    return setting.plan.choice.allows("working set") and applies(setting)


def in_lockstep(setting: Setting) -> bool:
    operator = fuse(setting.data.all_terms)[0]
    return applies(setting) and (operator is None or operator.separable) and setting.small_folds


def repairs_curved_loss(setting: Setting) -> bool:
    """Whether the folds are outlying rows under a loss that is not quadratic, which take the most steps."""
    return setting.few and not setting.data.loss.quadratic


def width(setting: Setting) -> int:
    return lockstep.width(_model(setting))


def least(setting: Setting) -> float:
    return _FILLED * width(setting)


def repaying(setting: Setting) -> float:
    """The folds at one λ from which the default call compiles a faster method. On a small table that takes longer than
    all its refits do here.
    """
    if not setting.few or not follows(setting):
        return 1
    n, p = setting.data.X.shape
    # Lockstep begins each λ with a Hessian, which on a large table costs more than its few folds.
    quick = n >= p and n * p**2 < _IN_LOCKSTEP * _COMPILING and in_lockstep(setting)
    return _COMPILING * (_IN_LOCKSTEP if quick else 1) / (n * p + _FOLD_OVERHEAD)


def lockstep_threads(_: Setting) -> int:
    return min(cores(), _THREADS)


def threads(setting: Setting) -> int:
    """Many short steps on the host hold the interpreter's lock."""
    return 1 if applies(setting) and repairs_curved_loss(setting) else setting.plan.threads


def start_lockstep(full: FullFit) -> Batch | None:
    if (optimum := _optimum(full)) is None or not has_preconditioner(optimum):
        return None
    shared = _model(full.setting), optimum, preconditioner(optimum), float(full.setting.plan.budget.tol)
    return functools.partial(_solved, full, functools.partial(lockstep.refits, *shared))


def start_alone(full: FullFit) -> Batch | None:
    if (optimum := _optimum(full)) is None:
        return None
    model = _model(full.setting)
    return functools.partial(
        _solved, full, functools.partial(path.refit, model, factored(model, optimum), full.setting.plan.budget)
    )


def _model(setting: Setting) -> Model:
    return entry.model_of(setting.problem, setting.plan)


@remembered
def _optimum(full: FullFit) -> Optimum | None:
    return entry.optimum_at(_model(full.setting), full.setting.plan, float(full.lam), full.fit)


def _solved(full: FullFit, solve: Callable[[np.ndarray], path.Refits], batch: Values) -> Models:
    batch = batch[batch < full.setting.folds.count]
    found = solve(full.setting.folds.leaving(batch).T)
    return Models(batch, *_model(full.setting).lowered(found.coef.T), found.done)
