"""One call of `left_out_models`: which folds to refit, the route's models, and their delivery in few numbers."""

import dataclasses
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
from alojax._call.pipeline import fitted
from alojax._call.plan import Options
from alojax._call.run import Call, checked, opened
from alojax._call.table import tabulated
from alojax._fast.job import Fits, Job, Models
from alojax._fast.refits import solver
from alojax._fast.routes.working_set import stepped_models
from alojax._input.moments import fixed
from alojax._input.sparse import Sparse
from alojax._jax import sharding
from alojax._jax.backend import compiled, quiet_blas
from alojax._jax.control import choose, each, namespace, readable, take, tracing, unchunked
from alojax._jax.scope import rescoped
from alojax._operator.basis import along
from alojax._repair.refitter import Refitter, queued
from alojax._repair.rounds import reviewed
from alojax._results.models import LeftOutModels, Table
from alojax.core._leave_out.approximate import in_any_output
from alojax.core._leave_out.packs import packs_for
from alojax.core._status import Status, StatusWarning, remedy
from alojax.losses._base import Response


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
    with opened("alo", X, y, loss, regularizer, lam, options) as call:
        plan = dataclasses.replace(
            call.job.plan, exact_models=exact, intervals=options.thorough and _obstacle(call) is None
        )
        job = dataclasses.replace(call.job, plan=plan, packs=call.job.request.packs or packs_for(call.job.data, None))
        if call.whole:
            table, outcome = sharding.call_automatically(program, job, call.rows.valid)
        else:
            with quiet_blas(min(job.data.X.shape)):
                blocks, outcome = _models(job)
                table, converged = tabulated(job, blocks, outcome.known.size, call.dtype)
            outcome = outcome.unless(converged)
        models = _delivered(call, table, outcome, options.offset is not None)
        if readable(outcome.status) and (code := Status(int(outcome.status))):
            warnings.warn(f"Status {code.name}: {remedy(code, int(models._unsolvable))}.", StatusWarning, stacklevel=3)
    return models


def _models(job: Job) -> tuple[Iterable[Models], _Outcome]:
    """Blocks of models, of which the last for a fold counts. After groups comes a place for the full fit."""
    assert job.folds is not None
    folds, present, refits = job.folds, job.data.weights > 0, _Kept()
    # The ALO steps of a quadratic problem are exact, so they spare its refits.
    steps = not job.plan.exact_models or (job.data.loss.quadratic and not job.doubt.kinked_penalty)
    fits = fitted(job if steps else dataclasses.replace(job, plan=dataclasses.replace(job.plan, goal="fit")))
    xp, refitter = namespace(fits, job.data.weights), Refitter(job, refits.add)
    known, wanted = xp.zeros(present.shape, bool), xp.ones(present.shape, bool)
    if fits.left_out is not None:
        known = xp.asarray(fits.left_out.known)[0]
    if not (job.plan.exact_models or job.plan.lone_class):
        verdict = reviewed(fixed(job), fixed(fits), refitter)
        score = take((verdict.score.exact, verdict.score.predictions), 0)
        wanted = score[0] | in_any_output(~xp.isfinite(score[1]), known)
        # The risk averages over the errors of the steps, but an interval's end is one row's, with all of its error.
        wanted |= xp.asarray(verdict.rough)[0] & job.plan.intervals

    usable = xp.asarray(fits.converged)[0] & (not job.plan.lone_class)
    refitted, full = folds.of_cases(wanted & ~known) & usable, take(fits._replace(left_out=None), slice(1))
    status = xp.where(usable, Status.OK, Status.LONE_CLASS if job.plan.lone_class else Status.NOT_CONVERGED)
    stepped = steps and not (readable(refitted) and refitted.all())
    blocks = stepped_models(job, take(full, 0)) if stepped else ()
    exact: Iterable[Models]
    if tracing():
        found = _traced_refits(job, refitter, fits, refitted)
        exact, unsolvable, done = [found], found.without_solution(folds.count), True
    else:
        unsolvable = xp.int32(refitter.models(fits, 0, refitted & ~refits.holds(folds.count)))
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


def _traced_refits(job: Job, refitter: Refitter, fits: Fits, wanted: Array) -> Models:
    """By the solver alone, in a loop of fixed length, which has a derivative."""
    count, full = wanted.size, refitter.full_fit(fits, 0, {})
    return unchunked(each(solver.start(full), queued(wanted, solver.size(job))), count)


@compiled
def _program(job: Job, valid: Array) -> tuple[Table, _Outcome]:
    """The whole job as one program, in which shapes cannot follow the columns in use."""
    with jax.default_matmul_precision("highest"):
        job, valid = checked(job, valid)
        blocks, outcome = _models(job)
        data, count, dtype = job.data, outcome.known.size, job.data.weights.dtype
        shapes = (count, data.X.shape[1], *data.outputs), (count, *data.outputs)
        values, levels, done = jnp.zeros(shapes[0], dtype), jnp.zeros(shapes[1], dtype), jnp.zeros(count, bool)
        for folds, coef, intercept, converged, *_ in blocks:
            values = values.at[folds].set(coef.reshape(-1, *shapes[0][1:]), mode="drop")
            levels, done = levels.at[folds].set(intercept, mode="drop"), done.at[folds].set(converged, mode="drop")
    table, outcome = Table(values, None, levels, jnp.zeros(data.X.shape[1], dtype)), outcome.unless(done.all())
    return table, outcome._replace(status=jnp.where(valid, outcome.status, Status.INVALID_INPUT))


def _delivered(call: Call, table: Table, outcome: _Outcome, with_offset: bool) -> LeftOutModels:
    """In the user's units and dtype, with what intervals need."""
    data, units, n, (known, status, unsolvable, full) = call.data, call.units, len(call.rows.y), outcome
    assert call.job.folds is not None
    xp, folds = sharding.local_namespace(table, units, data), np.asarray(call.job.folds.case_folds)[:n]
    if not call.job.folds.single:
        folds = choose(call.rows.weights > 0, folds, call.job.folds.count).astype("int32")
    centres, solved = data.centres, call.job.data.centres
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
    fields = xp.asarray(call.job.lambdas)[0], status.astype("int32"), choose(status == Status.OK, predictions, xp.inf)
    exact = xp.asarray(known)[folds] & (status == Status.OK)
    row = call.job.folds.a_row_of(xp.asarray(unsolvable)[None])[0]
    private: tuple[Any, ...] = data.shape, call.names, log_link, with_offset, obstacle, row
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
    data, weights = call.job.data, call.rows.weights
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
