"""Refits by the general solver, which serves every model."""

import dataclasses
import functools

import jax
import numpy as np

from alojax._jax.control import Values, namespace, take
from alojax._job import Job, Models
from alojax._problem.problem import Point
from alojax._refit.method import Batch, FullFit
from alojax._solve.path import solve_chunk, solve_without
from alojax._solve.points import lowered


def size(job: Job) -> int:
    assert job.folds is not None
    return min(job.plan.fold_chunk, job.folds.count)


def start(full: FullFit) -> Batch:
    count = size(full.job)
    starts = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (count, leaf.size)), full.point)
    return functools.partial(_solved, full, starts)


def _solved(full: FullFit, starts: Point, batch: Values) -> Models:
    """An empty place costs nothing. On the sequential schedule the program is that of the fits."""
    job, problem, dropped = full.job, full.problem, full.folds.leaving(batch)
    if job.plan.solver.batched:
        solution = solve_without(problem, full.lam, starts, dropped, job.budget, job.plan.solver)
    else:
        xp, first, unknown = (
            namespace(problem, full.lam, starts, batch),
            take(starts, 0),
            np.full((), np.nan, full.lam.dtype),
        )
        budget = dataclasses.replace(job.budget, max_iter=xp.where(dropped.any(), job.budget.max_iter, np.int32(-1)))
        warm, lambdas = (first, first, unknown, unknown), xp.asarray(full.lam)[None]
        solution = solve_chunk(problem.without(dropped[0]), warm, lambdas, None, budget, job.plan.solver)[1]
    return Models(batch, *lowered(problem, solution.point.coef), solution.converged)
