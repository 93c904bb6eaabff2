"""Refits of a piecewise-linear loss as programs, from the full fit's basis: on the kinks near it, or on all."""

import numpy as np

from alojax._fast.kinks.nearby import near_count, nearby
from alojax._fast.kinks.program import Frame, Program, is_program, program_of
from alojax._fast.kinks.solve import Changes, Solved, Start, batch_size, solve, solve_changed, start_at, work
from alojax._fast.refits.method import SMALL_FOLD, Batch, FullFit, Setting
from alojax._fast.results import Fits, Models
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.control import Values, namespace, remembered
from alojax._jax.running import sum_by

_COMPILING = 2e7  # The work of one λ from which the near kinks repay compiling a second program
_SIDE_BY_SIDE_ENTRIES = 2**22


def applies(setting: Setting) -> bool:
    return is_program(setting.data)


def applies_nearby(setting: Setting) -> bool:
    return applies(setting) and _near(
        _program(setting), setting.folds, 0 if setting.plan.choice.exclusive else _COMPILING
    )


def _near(program: Program, folds: Folds, least: float = _COMPILING) -> bool:
    """Large folds move the fit across most kinks."""
    count, small = program.targets.size - program.d, folds.mean_size <= SMALL_FOLD
    return small and count >= 2 * near_count(program) and folds.count * work(program, count, program.d**0.5) > least


def work_along_path(data: Data, folds: Folds, fits: Fits) -> Values:
    """That of refitting all folds, at each λ."""
    xp = namespace(fits)
    sloping = xp.mean(xp.asarray(fits.multipliers) != 0, axis=1, dtype=float)
    return work_of_folds(data, folds, sloping, xp.count_nonzero(xp.asarray(fits.coef), axis=1))


def work_of_folds(data: Data, folds: Folds, sloping: Values, nonzero: Values) -> Values:
    """The share of the rows that are `sloping` moves the fit, the farther the more of them leave."""
    program, xp = program_of(data)[0], namespace(sloping, nonzero)
    count, near, moving = program.targets.size - program.d, _near(program, folds), sloping * folds.mean_size
    moves = xp.minimum(moving, xp.sqrt(moving)) * (1 + nonzero**0.5 / 2)
    checking = near * count * (1 + program.d / 16)
    return folds.count * (work(program, near_count(program) if near else count, moves) + checking)


def size(setting: Setting) -> int:
    program = _program(setting)
    if setting.plan.solver.batched:
        return int(np.clip(_SIDE_BY_SIDE_ENTRIES // program.rows.size, 1, setting.folds.count))
    return batch_size(program.targets.size)


def size_nearby(setting: Setting) -> int:
    return max(size(setting), batch_size(near_count(_program(setting))))


def start(full: FullFit) -> Batch:
    (program, frame), origin = program_of(full.setting.data), _solved(full)[0]

    def run(batch: Values) -> Models:
        xp = namespace(program, batch)
        kept = ~xp.take(full.setting.folds.leaving(batch), program.owners, axis=1, mode="clip")
        solved = _without(full, program, origin, batch, kept, np.zeros((batch.size, program.d)))
        return _models(program, frame, batch, solved, 0)

    return run


def start_nearby(full: FullFit) -> Batch:
    program, frame = program_of(full.setting.data)
    near = nearby(program, *_solved(full))

    def run(batch: Values) -> Models:
        xp, members = namespace(near, batch), full.setting.folds.members(batch)
        kept = ~xp.take(full.setting.folds.leaving(batch), near.program.owners, axis=1, mode="clip")
        linear = near.program.linear - xp.asarray(near.pulls)[members].sum(1)
        solved = _without(full, near.program, near.start, batch, kept, linear)
        return _models(near.program, frame, batch, solved, near.slopes)

    return run


def _program(setting: Setting) -> Program:
    return program_of(setting.data)[0]


@remembered
def _solved(full: FullFit) -> tuple[Start, Solved]:
    """The full fit once more, from its own coefficients, for the sake of its basis."""
    program, frame = program_of(full.setting.data)
    coef = frame.joined(full.fit.coef, full.fit.intercept, program.d)
    return solve(program, full.lam, start_at(program, coef), full.setting.plan.budget.max_iter)


def _without(full: FullFit, program: Program, origin: Start, batch: Values, kept: Values, linear: Values) -> Solved:
    plan, changes = full.setting.plan, Changes(kept, linear, (batch < full.setting.folds.count).sum(dtype="int32"))
    return solve_changed(program, full.lam, origin, changes, plan.budget.max_iter, plan.solver.batched)


def _models(program: Program, frame: Frame, batch: Values, solved: Solved, other_slopes: Values) -> Models:
    slopes = sum_by(program.owners, solved.multipliers, program.n + 1)[:, :-1] + other_slopes
    return Models(batch[: len(solved.coef)], *frame.lowered(solved.coef), solved.optimal, multipliers=slopes)
