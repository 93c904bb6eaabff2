"""Refits by the general solver, which serves every model."""

import functools

from alojax._jax.control import Values
from alojax._job import Job, Models
from alojax._refit.method import Batch, FullFit
from alojax._solve.path import Chunk, solve_chunk
from alojax._solve.points import lowered


def size(job: Job) -> int:
    return job.plan.fold_chunk


def start(full: FullFit) -> Batch:
    return functools.partial(_solved, full)


def _solved(full: FullFit, batch: Values) -> Models:
    job, dropped = full.job, full.folds.leaving(batch)
    chunk = Chunk.at(full.lam, full.point, dropped, dropped.any(1))
    solution = solve_chunk(full.problem, chunk, job.budget, job.plan.solver)
    return Models(batch, *lowered(full.problem, solution.point.coef), solution.converged, solution.unsolvable)
