"""One call of `left_out_models`: which folds to refit, the route's models, and their delivery in few numbers."""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from alojax import _checks as checks
from alojax._call import door
from alojax._call.aims import read_aim
from alojax._call.door import Call
from alojax._call.grid import Grid, read_lambdas
from alojax._call.options import Options
from alojax._call.pipeline import fitted
from alojax._call.plan import make_plan
from alojax._call.table import tabulated
from alojax._fast.plan import Plan
from alojax._fast.refits import solver
from alojax._fast.refits.method import Setting
from alojax._fast.results import Fits, Models
from alojax._fast.routes import general, working_set
from alojax._input.folds import Folds
from alojax._input.moments import fixed
from alojax._input.sparse import Sparse
from alojax._jax import sharding
from alojax._jax.backend import compiled, quiet_blas
from alojax._jax.control import choose, namespace, readable, take, unchunked
from alojax._jax.loops import each
from alojax._jax.pytree import pytree, static
from alojax._jax.scope import rescoped
from alojax._operator.basis import along
from alojax._repair.aim import Aim
from alojax._repair.doubt import Doubt
from alojax._repair.refitter import Refitter, queued
from alojax._repair.rounds import reviewed
from alojax._results.models import LeftOutModels, Table
from alojax.core._leave_out.approximate import in_any_output
from alojax.core._leave_out.packs import Packs, packs_for
from alojax.core._problem import Problem
from alojax.core._status import Status, StatusWarning, remedy
from alojax.losses._base import Response


@pytree
class _Wish:
    """Which models are to be steps, and which refits."""

    packs: Packs  # The folds, for their steps
    exact: bool = static()  # Whether every fold is refitted
    intervals: bool = static()  # Whether the models are to be good enough for intervals


class _Outcome(NamedTuple):
    """What goes with the models."""

    known: Array  # For each place of the table, whether its model is exact
    status: Array
    unsolvable: Array  # A fold that has no solution, or −1
    full: Array  # The full fit's coefficients

    def unless(self, converged: Array | bool) -> "_Outcome":
        xp = namespace(self.status, converged)
        failed = (self.status == Status.OK) & xp.logical_not(converged)
        return self._replace(status=xp.where(failed, Status.NOT_CONVERGED, self.status))


def compute_models(
    X: Any, y: Any, loss: Any, regularizer: Any, lam: Any, exact: Any, options: Options
) -> LeftOutModels:
    """Check everything, run, and warn of a bad status."""
    exact, lam, program = checks.flag("exact", exact), checks.parameter("lam", lam, 0, low=0), rescoped(_program)
    with door.opened(X, y, loss, regularizer, lam, options) as call:
        problem, data, options = call.problem, call.problem._data, call.options
        lambdas, plan = read_lambdas(call.lambdas, data, options)[0], make_plan(data, 1, False, options)
        aim = read_aim("alo", data, call.rows, options, plan.budget.tol, 1)
        wish = _Wish(aim.request.packs or packs_for(data, None), exact, options.thorough and _obstacle(call) is None)
        if door.as_program(*(stages := (problem, lambdas, plan, aim, wish)), progress=plan.progress):
            table, outcome = sharding.call_automatically(program, *stages)
        else:
            with quiet_blas(min(data.X.shape)):
                blocks, outcome = _models(*stages)
                setting = Setting(problem, aim.folds, plan, not exact)
                table, converged = tabulated(setting, float(lambdas[0]), blocks, outcome.known.size, call.dtype)
            outcome = outcome.unless(converged)
        models = _delivered(call, lambdas, aim.folds, table, outcome)
        if readable(outcome.status) and (code := Status(int(outcome.status))):
            warnings.warn(f"Status {code.name}: {remedy(code, int(models._unsolvable))}.", StatusWarning, stacklevel=3)
    return models


def _models(problem: Problem, lambdas: Array, plan: Plan, aim: Aim, wish: _Wish) -> tuple[Iterable[Models], _Outcome]:
    """Blocks of models, of which the last for a fold counts. After groups comes a place for the full fit."""
    data, folds, refits = problem._data, aim.folds, _Kept()
    # The ALO steps of a quadratic problem are exact, so they spare its refits.
    steps = not wish.exact or (data.loss.quadratic and not Doubt.of(data).kinked_penalty)
    fits = fitted(problem, Grid(lambdas), plan, aim.request if steps else None)
    xp = namespace(fits, data.weights)
    known, wanted = xp.zeros(data.weights.shape, bool), xp.ones(data.weights.shape, bool)
    if fits.left_out is not None:
        known = xp.asarray(fits.left_out.known)[0]
    if not (wish.exact or aim.lone_class):
        verdict = reviewed(fixed(problem), fixed(lambdas), fixed(plan), fixed(aim), fixed(fits), refits.add)
        score = take((verdict.score.exact, verdict.score.predictions), 0)
        wanted = score[0] | in_any_output(~xp.isfinite(score[1]), known)
        # The risk averages over the errors of the steps, but an interval's end is one row's, with all of its error.
        wanted |= xp.asarray(verdict.rough)[0] & wish.intervals

    usable = xp.asarray(fits.converged)[0] & (not aim.lone_class)
    refitted, full = folds.of_cases(wanted & ~known) & usable, take(fits.bare, slice(1))
    status = xp.where(usable, Status.OK, Status.LONE_CLASS if aim.lone_class else Status.NOT_CONVERGED)
    blocks: Iterable[Models] = ()
    if steps and not (readable(refitted) and refitted.all()):
        at_fit = problem, take(lambdas, 0), plan, take(full, 0)
        blocks = working_set.stepped_models(*at_fit, folds) or general.stepped_models(*at_fit, wish.packs, folds.count)
    exact: Iterable[Models]
    setting = Setting(problem, folds, plan, aim.goal == "alo")
    if plan.traced:
        found = _traced_refits(setting, lambdas, full, refitted)
        exact, unsolvable, done = [found], found.without_solution(folds.count), True
    else:
        due = np.append(refitted & ~refits.holds(folds.count), False)[folds.case_folds]
        unsolvable = Refitter(setting, lambdas, fits, refits.add)(np.arange(1), due[None]).unsolvable[0]
        exact, done = refits.blocks(), not (refitted & ~refits.holds(folds.count)).any()
    known, blocks = refitted | ~folds.of_cases(~known), itertools.chain(blocks, exact)
    if not folds.single:
        known = xp.append(known, True)
        blocks = itertools.chain(blocks, [Models(np.array([folds.count]), full.coef, full.intercept, full.converged)])
    return blocks, _Outcome(known, status, unsolvable, full.coef[0]).unless(done)


class _Kept:
    """The models that refits have found so far, without their zeros."""

    def __init__(self) -> None:
        self._blocks: list[Models] = []

    def add(self, models: Models) -> None:
        self._blocks.append(
            models._replace(coef=Sparse.from_scipy(scipy.sparse.coo_array(models.coef), models.coef.dtype))
        )

    def holds(self, count: int) -> np.ndarray:
        return np.isin(np.arange(count), np.concatenate([[], *(block.folds for block in self._blocks)]))

    def blocks(self) -> Iterable[Models]:
        return (block._replace(coef=block.coef.to_scipy().toarray()) for block in self._blocks)


def _traced_refits(setting: Setting, lambdas: Array, full: Fits, wanted: Array) -> Models:
    """By the solver alone, in a loop of fixed length, which has a derivative."""
    size = solver.size(setting.plan, wanted.size)
    refit = functools.partial(solver.solved, setting, *take((lambdas, full), np.zeros(size, int)))
    return unchunked(each(refit, queued(wanted, size)[0]), wanted.size)


@compiled
def _program(problem: Problem, lambdas: Array, plan: Plan, aim: Aim, wish: _Wish) -> tuple[Table, _Outcome]:
    """The whole call as one program, in which shapes cannot follow the columns in use."""
    with jax.default_matmul_precision("highest"):
        problem, plan = door.checked(problem, lambdas, plan)
        blocks, outcome = _models(problem, lambdas, plan, aim, wish)
        data, count, dtype = problem._data, outcome.known.size, problem._dtype
        shapes = (count, data.X.shape[1], *data.outputs), (count, *data.outputs)
        values, levels, done = jnp.zeros(shapes[0], dtype), jnp.zeros(shapes[1], dtype), jnp.zeros(count, bool)
        for folds, coef, intercept, converged, *_ in blocks:
            values = values.at[folds].set(coef.reshape(-1, *shapes[0][1:]), mode="drop")
            levels, done = levels.at[folds].set(intercept, mode="drop"), done.at[folds].set(converged, mode="drop")
    table, outcome = Table(values, None, levels, jnp.zeros(data.X.shape[1], dtype)), outcome.unless(done.all())
    return table, outcome._replace(status=jnp.where(problem._valid, outcome.status, Status.INVALID_INPUT))


def _delivered(call: Call, lambdas: Array, leaving: Folds, table: Table, outcome: _Outcome) -> LeftOutModels:
    """In the user's units and dtype, with what intervals need."""
    data, units, n, (known, status, unsolvable, full) = call.data, call.units, len(call.rows.y), outcome
    xp, folds = sharding.local_namespace(table, units, data), np.asarray(leaving.case_folds)[:n]
    if not leaving.single:
        folds = choose(call.rows.weights > 0, folds, leaving.count).astype("int32")
    centres, solved = data.centres, call.problem._data.centres
    if centres is not None and solved is not None and solved is not centres:
        cancelled = table.features((centres.overall - solved.overall)[None])[0]
        table = dataclasses.replace(table, levels=table.levels - xp.asarray(table.values) @ cancelled)
    u = xp.asarray(table.own_products(data.X, folds)) + xp.asarray(table.levels)[folds] + xp.asarray(data.offset)[:n]
    if centres is not None and centres.stratified:
        own_strata = table.features(centres.deviations)[xp.asarray(centres.strata)[:n]]
        values = xp.asarray(table.values)[folds]
        u = u - xp.einsum("ij,ij->i", own_strata, values) + centres.drift(np.arange(n), xp.asarray(full))
    log_link, obstacle, residuals = data.loss.response.link == "log", _obstacle(call), None
    if obstacle is None:
        kept = np.flatnonzero(np.asarray(call.rows.weights)) if readable(call.rows.weights) else np.arange(n)
        residuals = folds[kept], xp.abs(xp.asarray(data.y)[:n] - (xp.exp(u) if log_link else u))[kept]
    predictions, table = u if units.shift is None else u + xp.asarray(units.shift), _in_units(table, call)
    if data.loss.coupled and data.intercept:
        level = call.level(table.intercepts())
        predictions, table = predictions - level[folds], dataclasses.replace(table, levels=table.levels - level)
    fields = xp.asarray(lambdas)[0], status.astype("int32"), choose(status == Status.OK, predictions, xp.inf)
    exact = xp.asarray(known)[folds] & (status == Status.OK)
    row = leaving.a_row_of(xp.asarray(unsolvable)[None])[0]
    private: tuple[Any, ...] = data.shape, call.names, log_link, call.options.offset is not None, obstacle, row
    return call.placed(LeftOutModels(*fields, exact, table, folds, residuals, *private))


def _in_units(table: Table, call: Call) -> Table:
    """The solver's table, for the user's X. Its origin is one that the dtype of the results holds exactly."""
    units, xp = call.units, sharding.local_namespace(table, call.units)
    table = dataclasses.replace(table, levels=sum(map(xp.asarray, units.levels), xp.asarray(table.levels)))
    if units.scale is not None and table.basis is None:
        table = dataclasses.replace(table, values=table.values / along(xp.asarray(units.scale), table.values[0]))
    elif units.scale is not None and table.basis is not None:
        scaled = table.basis.values / np.asarray(units.scale)[table.basis.columns]
        table = dataclasses.replace(table, basis=dataclasses.replace(table.basis, values=scaled))
    if units.origin is None:
        return table
    origin = units.origin.astype(call.dtype)
    moved = xp.tensordot(table.values, table.features((origin - units.origin)[None])[0], (1, 0))
    return dataclasses.replace(table, levels=table.levels + moved, origin=origin)


def _obstacle(call: Call) -> str | None:
    data, weights = call.problem._data, call.rows.weights
    if data.loss.response in (Response.LABEL, Response.PROPORTION, Response.CLASS):
        return "they predict classes, and an interval is for a number."
    if data.loss.response is Response.SURVIVAL:
        return "a Cox model predicts a hazard, not a time, and censored rows have no residual. Use predict_survival."
    if data.y.shape != data.offset.shape:
        return f"y has shape {call.rows.y.shape}, so it is not on the scale of the predictions."
    if not readable(weights):
        return "their weights are traced, so they may be unequal; close over them instead."
    if np.ptp(np.asarray(weights)[np.asarray(weights) > 0]) > 0:
        return "their weights are unequal, and jackknife+ needs rows that are exchangeable."
    return None
