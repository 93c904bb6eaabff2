"""One call of a path function, stage by stage."""

from typing import Any

import jax
import numpy as np
from jax import Array

from alojax._call import door
from alojax._call.aims import read_aim
from alojax._call.default_grid import default_grid
from alojax._call.delivery import delivered
from alojax._call.grid import Grid, in_order, read_lambdas
from alojax._call.options import Options
from alojax._call.pipeline import failed, run
from alojax._call.plan import make_plan
from alojax._fast.plan import Plan
from alojax._input import inputs
from alojax._input.data import Data
from alojax._jax import sharding
from alojax._jax.backend import compiled
from alojax._jax.control import readable, take
from alojax._jax.scope import rescoped
from alojax._repair.aim import Aim, Goal
from alojax._results.path import Path
from alojax._results.report import warn
from alojax.core._problem import Problem
from alojax.core._status import Status


def compute(goal: Goal | None, X: Any, y: Any, loss: Any, regularizer: Any, lambdas: Any, options: Options) -> Path:
    """Arguments → problem → plan and aim → grid → path. Without a goal, that holds the fits alone."""
    program = rescoped(_program)
    with door.opened(X, y, loss, regularizer, lambdas, options, summing=True) as call:
        problem, data, rows, options = call.problem, call.problem._data, call.rows, call.options
        lambdas, repeats = read_lambdas(call.lambdas, data, options)
        count = None if lambdas is None else len(lambdas)
        plan = make_plan(data, count or options.n_lambdas, sharding.partitioned(lambdas), options)
        aim = None if goal is None else read_aim(goal, data, rows, options, plan.budget.tol, count)

        if lambdas is None:
            door.require_readable(problem, plan, aim)
            grid, places = default_grid(problem, plan, None if aim is None else aim.request, options), None
        else:
            grid, places = in_order(lambdas, data, call.units, plan, options)
        stages = problem, grid, plan, aim
        whole = door.as_program(*stages, progress=plan.progress)
        path = sharding.call_automatically(program, *stages) if whole else run(*stages)

        if data.weights.dtype == np.float32 and (not readable(rows.coarse) or rows.coarse):
            path = sharding.call_automatically(_mark_coarse, path, data, rows.coarse, rows.limit)
        if places is not None and not (readable(places) and np.array_equal(places[repeats], np.arange(len(places)))):
            path = take(path, places[repeats])
        path = delivered(path, call, None if aim is None else aim.folds)
        warn(path, stacklevel=3)
    return path


@compiled
def _program(problem: Problem, grid: Grid, plan: Plan, aim: Aim | None) -> Path:
    """The whole path as one program, with the checks of values inside it."""
    with jax.default_matmul_precision("highest"):
        problem, plan = door.checked(problem, grid.lambdas, plan)
        path = run(problem, grid, plan, aim)
    return failed(path, ~problem._valid, Status.INVALID_INPUT)


@compiled
def _mark_coarse(path: Path, data: Data, coarse: Array, limit: Array) -> Path:
    """Fail the λ at which u has followed y to a level where float32 does not resolve their difference."""
    lost = coarse & (inputs.level_of(data, path.coef, path.intercept) > limit)
    return failed(path, lost & (path.status == Status.OK), Status.ILL_CONDITIONED)
