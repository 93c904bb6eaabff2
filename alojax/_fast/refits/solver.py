"""Refits by the general solver, which serves every model."""

import functools

from alojax._fast.job import Job, Models
from alojax._fast.refits.method import Batch, FullFit
from alojax._jax.control import Values, tracing
from alojax.core._prepared import Prepared
from alojax.core._solve.path import Chunk, solve_chunk
from alojax.core._solve.points import lowered


def size(job: Job) -> int:
    return job.plan.fold_batch if tracing() else job.plan.fold_chunk


def applies_widely(job: Job) -> bool:
    return not tracing() and job.plan.fold_batch > 2 * job.plan.fold_chunk


def wide_size(job: Job) -> int:
    return job.plan.fold_batch


def wide_least(job: Job) -> float:
    """Fewer folds do not repay compiling the solver again."""
    return job.plan.fold_batch / 2


def start(full: FullFit) -> Batch:
    return functools.partial(_solved, full)


def _solved(full: FullFit, batch: Values) -> Models:
    dropped = full.folds.leaving(batch)
    return solved(full.job, full.problem, batch, Chunk.at(full.lam, full.point, dropped, dropped.any(1)))


def solved(job: Job, problem: Prepared, batch: Values, chunk: Chunk) -> Models:
    """The models of the folds in `batch`, whose problems are the `chunk`."""
    solution = solve_chunk(problem, chunk, job.budget, job.plan.solver)
    return Models(batch, *lowered(problem, solution.point.coef), solution.converged, solution.unsolvable)
