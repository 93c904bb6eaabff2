"""Refits of a piecewise-linear loss as programs, from the full fit's basis: on the kinks near it, or on all."""

import numpy as np

from alojax._fast.job import Fits, Job, Models
from alojax._fast.kinks.nearby import near_count, nearby
from alojax._fast.kinks.program import Frame, Program, is_program, program_of
from alojax._fast.kinks.solve import Changes, Solved, Start, batch_size, solve, solve_changed, start_at, work
from alojax._fast.refits.method import SMALL_FOLD, Batch, FullFit
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.control import Values, namespace, tracing
from alojax._jax.running import sum_by

_COMPILING = 2e7  # The work of one λ from which the near kinks repay compiling a second program
_SIDE_BY_SIDE_ENTRIES, _KEPT_ENTRIES = 2**22, 2**23


def applies(job: Job) -> bool:
    return is_program(job.data)


def applies_nearby(job: Job) -> bool:
    assert job.folds is not None
    return applies(job) and _near(_program(job), job.folds)


def _near(program: Program, folds: Folds) -> bool:
    """Large folds move the fit across most kinks."""
    count, small = program.targets.size - program.d, folds.mean_size <= SMALL_FOLD
    return (
        small and count >= 2 * near_count(program) and folds.count * work(program, count, program.d**0.5) > _COMPILING
    )


def work_along_path(job: Job, fits: Fits) -> Values:
    """That of refitting all folds, at each λ."""
    assert job.folds is not None
    xp = namespace(fits)
    sloping = xp.mean(xp.asarray(fits.multipliers) != 0, axis=1, dtype=float)
    return work_of_folds(job.data, job.folds, sloping, xp.count_nonzero(xp.asarray(fits.coef), axis=1))


def work_of_folds(data: Data, folds: Folds, sloping: Values, nonzero: Values) -> Values:
    """The share of the rows that are `sloping` moves the fit, the farther the more of them leave."""
    program, xp = program_of(data)[0], namespace(sloping, nonzero)
    count, near, moving = program.targets.size - program.d, _near(program, folds), sloping * folds.mean_size
    moves = xp.minimum(moving, xp.sqrt(moving)) * (1 + nonzero**0.5 / 2)
    checking = near * count * (1 + program.d / 16)
    return folds.count * (work(program, near_count(program) if near else count, moves) + checking)


def size(job: Job) -> int:
    assert job.folds is not None
    program = _program(job)
    if job.plan.solver.batched:
        return int(np.clip(_SIDE_BY_SIDE_ENTRIES // program.rows.size, 1, job.folds.count))
    return batch_size(program.targets.size)


def size_nearby(job: Job) -> int:
    return max(size(job), batch_size(near_count(_program(job))))


def start(full: FullFit) -> Batch:
    (program, frame), origin = program_of(full.job.data), full.per_lambda(_solved)[0]

    def run(batch: Values) -> Models:
        xp = namespace(program, batch)
        kept = ~xp.take(full.folds.leaving(batch), program.owners, axis=1, mode="clip")
        solved = _without(full, program, origin, batch, kept, np.zeros((batch.size, program.d)))
        return _models(program, frame, batch, solved, 0)

    return run


def start_nearby(full: FullFit) -> Batch:
    program, frame = program_of(full.job.data)
    near = nearby(program, *full.per_lambda(_solved))

    def run(batch: Values) -> Models:
        xp, members = namespace(near, batch), full.folds.members(batch)
        kept = ~xp.take(full.folds.leaving(batch), near.program.owners, axis=1, mode="clip")
        linear = near.program.linear - xp.asarray(near.pulls)[members].sum(1)
        solved = _without(full, near.program, near.start, batch, kept, linear)
        return _models(near.program, frame, batch, solved, near.slopes)

    return run


def _program(job: Job) -> Program:
    return program_of(job.data)[0]


def _solved(full: FullFit) -> tuple[Start, Solved]:
    """The full fit once more, from its own coefficients, for the sake of its basis."""
    (program, frame), known = program_of(full.job.data), full.per_call(_bases)
    key = None if tracing() else float(full.lam)
    if key in known:
        return known[key]
    coef = frame.joined(full.fit.coef, full.fit.intercept, program.d)
    found = solve(program, full.lam, start_at(program, coef), full.job.budget.max_iter)
    if len(known) * (program.d**2 + 2 * program.targets.size) < _KEPT_ENTRIES:
        known[key] = found
    return found


def _bases(_: Job) -> dict[float | None, tuple[Start, Solved]]:
    """By λ. A review comes back to a λ many times, and its basis takes more pivots than a few folds do."""
    return {}


def _without(full: FullFit, program: Program, origin: Start, batch: Values, kept: Values, linear: Values) -> Solved:
    changes = Changes(kept, linear, (batch < full.folds.count).sum(dtype="int32"))
    return solve_changed(program, full.lam, origin, changes, full.job.budget.max_iter, full.job.plan.solver.batched)


def _models(program: Program, frame: Frame, batch: Values, solved: Solved, other_slopes: Values) -> Models:
    slopes = sum_by(program.owners, solved.multipliers, program.n + 1)[:, :-1] + other_slopes
    return Models(batch[: len(solved.coef)], *frame.lowered(solved.coef), solved.optimal, multipliers=slopes)
