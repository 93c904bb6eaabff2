"""Refits of the lasso without single rows, by a homotopy in yᵢ on the full fit's tableau."""

import functools

import numpy as np

from alojax._homotopy import gates, lasso_exact
from alojax._job import Job
from alojax._problem.fusion import factor
from alojax._refit.method import Batch, FullFit, worth_compiling
from alojax.regularizers._elastic_net import L1

_WALKED, _REPAIRED = 128, 32  # Rows in a batch: when all are refitted, and when few are.


def applies(job: Job) -> bool:
    assert job.folds is not None
    return gates.lasso(job) and job.folds.single and worth_compiling(job)


def applies_coarsely(job: Job) -> bool:
    """The long walks of a wide problem are worth trying in single precision first."""
    return applies(job) and job.data.X.shape[1] > job.data.X.shape[0]


def size(job: Job) -> int:
    return min(_REPAIRED if job.plan.goal == "alo" else _WALKED, job.data.X.shape[0])


def start(full: FullFit, coarse: type = np.float64) -> Batch:
    job, (tableau, origin) = full.job, full.per_lambda(_at_fit)
    lam = factor(job.data.terms[0].operator) * full.lam
    prepared = full.per_call(_prepared)
    return functools.partial(lasso_exact.walked, prepared, tableau, origin, lam, job.budget, full.folds, coarse)


def start_coarsely(full: FullFit) -> Batch:
    return start(full, np.float32)


def _prepared(job: Job) -> lasso_exact.Prepared:
    return lasso_exact.prepare(job.data, gates.only(job, L1).weights)


def _at_fit(full: FullFit) -> tuple[lasso_exact.Tableau, lasso_exact.Origin]:
    """From the tableau of the last λ, whose face is near."""
    prepared = full.per_call(_prepared)
    last = full.carried.pop("tableau", None) or lasso_exact.null_tableau(prepared)
    tableau, origin = lasso_exact.moved(last, prepared, full.fit.coef)
    full.carried["tableau"] = tableau
    return tableau, origin
