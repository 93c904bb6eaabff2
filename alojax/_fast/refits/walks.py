"""Refits of the lasso and the elastic net without single rows, by a homotopy in yᵢ on the full fit's tableau."""

from typing import Any

import numpy as np

from alojax._fast.homotopy import gates, lasso_exact
from alojax._fast.job import Job, Models
from alojax._fast.refits import host
from alojax._fast.refits.method import Batch, FullFit, worth_compiling
from alojax._jax.control import Values, choose, tracing
from alojax.regularizers._elastic_net import L1, ElasticNet
from alojax.regularizers._fusion import factor

_WALKED, _REPAIRED = 128, 32  # Rows in a batch: when all are refitted, and when few are.
# The columns that a wide problem first walks on: at least, and for each row. With fewer, many folds miss one.
_SCREEN, _SCREEN_PER_ROW = 512, 4
_RESCREENS = 2  # A fold that has missed a column walks again, since any other method is slow near saturation.


def applies(job: Job) -> bool:
    """On all columns. An elastic net's ridge changes with λ, so it sweeps its tableau anew, which must be small."""
    return _suited(job) and (gates.lasso(job) or job.data.X.shape[1] <= _SCREEN)


def applies_coarsely(job: Job) -> bool:
    """The long walks of a wide problem are worth trying in single precision first, and on fewer columns."""
    n, p = job.data.X.shape
    return _suited(job) and n < min(p, gates.TABLEAU_SIZE)


def size(job: Job) -> int:
    return min(_REPAIRED if job.plan.goal == "alo" else _WALKED, job.data.X.shape[0])


def least(job: Job) -> float:
    """A wide problem will want whole λ, and if those repay the compiling, every fold may as well walk."""
    n, p = job.data.X.shape
    return 1 if host.repaying(job) <= n < p else host.repaying(job)


def start(full: FullFit) -> Batch | None:
    return _started(full, full.job.data.X.shape[1], np.float64)


def start_coarsely(full: FullFit) -> Batch | None:
    n, p = full.job.data.X.shape
    fewest = _SCREEN if isinstance(_penalty(full.job), L1) else 2 * _SCREEN  # A ridge keeps more columns active.
    return _started(full, min(p, max(fewest, _SCREEN_PER_ROW * n), gates.TABLEAU_SIZE), np.float32)


def _suited(job: Job) -> bool:
    assert job.folds is not None
    squared = job.data.loss.quadratic and _penalty(job) is not None
    return squared and gates.pivots(job) and job.folds.single and worth_compiling(job)


def _started(full: FullFit, width: int, coarse: type) -> Batch | None:
    job, p, penalty = full.job, full.job.data.X.shape[1], _penalty(full.job)
    # A weak ℓ1 part leaves many more columns active than there are rows, and sweeping them all costs their cube.
    if not tracing() and np.count_nonzero(full.fit.coef) > max(job.data.X.shape[0], _SCREEN):
        return None
    lam, prepared = factor(job.data.terms[0].operator) * full.lam, full.per_call(_prepared)

    def swept(last: lasso_exact.Tableau | None, reached: Values) -> tuple[lasso_exact.Tableau, lasso_exact.Origin]:
        return lasso_exact.at_fit(last, prepared, full.fit.coef, lam, penalty.l1_ratio, reached, width)

    carries = width == p and isinstance(penalty, L1)
    first = swept(full.carried.pop("tableau", None) if carries else None, np.zeros(p))
    if carries:
        full.carried["tableau"] = first[0]

    def run(batch: Values) -> Models:
        reached: Values
        models, reached = lasso_exact.walked(prepared, *first, job.budget, full.folds, coarse, batch)
        for _ in range(0 if width == p or tracing() else _RESCREENS):
            if not (missed := (batch < full.folds.count) & ~np.asarray(models.converged)).any():
                break
            left = np.where(missed, batch, full.folds.count).astype(batch.dtype)
            again, further = lasso_exact.walked(prepared, *swept(None, reached), job.budget, full.folds, coarse, left)
            models, reached = choose(missed, again, models), np.maximum(reached, further)
        return models

    return run


def _penalty(job: Job) -> Any:
    return gates.only(job, L1) or gates.only(job, ElasticNet)


def _prepared(job: Job) -> lasso_exact.Shared:
    return lasso_exact.prepare(job.data, _penalty(job).weights)
