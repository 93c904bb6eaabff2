"""One call of `left_out_models`: which folds to refit, the route's models, and their delivery in few numbers."""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from alojax import _checks as checks
from alojax._call.exact import reviewed
from alojax._call.pipeline import fitted
from alojax._call.plan import Options
from alojax._call.run import Call, checked, opened
from alojax._call.table import tabulated
from alojax._jax.backend import compiled, quiet_blas
from alojax._jax.control import choose, each, namespace, readable, take, tracing, unchunked
from alojax._jax.scope import rescoped
from alojax._job import Fits, Job, Models
from alojax._leave_out.approximate import in_any_output
from alojax._leave_out.packs import packs_for
from alojax._models import LeftOutModels, Table
from alojax._operator.basis import along
from alojax._problem import sharding
from alojax._problem.moments import fixed
from alojax._problem.sparse import Sparse
from alojax._refit import solver
from alojax._refit.driver import Refitter, queued
from alojax._routes.working_set import stepped_models
from alojax._status import Status, StatusWarning
from alojax.losses._base import Response


def compute_models(
    X: Any, y: Any, loss: Any, regularizer: Any, lam: Any, exact: Any, options: Options
) -> LeftOutModels:
    """Check everything, run, and warn of a bad status."""
    exact, lam, program = checks.flag("exact", exact), checks.parameter("lam", lam, 0, low=0), rescoped(_program)
    with opened("alo", X, y, loss, regularizer, lam, options) as call:
        job = dataclasses.replace(call.job, plan=dataclasses.replace(call.job.plan, exact_models=exact))
        job = dataclasses.replace(job, packs=job.request.packs or packs_for(job.data, None))
        if call.whole:
            table, known, status, full = sharding.call_automatically(program, job, call.rows.valid)
        else:
            with quiet_blas(min(job.data.X.shape)):
                blocks, known, status, full = _models(job)
                table, converged = tabulated(job, blocks, call.dtype)
            status = np.asarray(Status.NOT_CONVERGED if status == Status.OK and not converged else status)
        models = _delivered(call, table, known, status, full, options.offset is not None)
        if readable(status) and (code := Status(int(status))):
            warnings.warn(f"Status {code.name}: {code.remedy}.", StatusWarning, stacklevel=3)
    return models


def _models(job: Job) -> tuple[Iterable[Models], Array, Array, Array]:
    """Blocks of models, of which the last for a fold counts; which folds' are exact; the full fit's status and β."""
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
        score = reviewed(fixed(job), fixed(fits), refitter).score
        wanted = xp.asarray(score.exact)[0] | in_any_output(~xp.isfinite(xp.asarray(score.predictions)[0]), known)

    usable = xp.asarray(fits.converged)[0] & (not job.plan.lone_class)
    refitted = folds.of_cases(wanted & ~known) & usable
    status = xp.where(usable, Status.OK, Status.LONE_CLASS if job.plan.lone_class else Status.NOT_CONVERGED)
    stepped = steps and not (readable(refitted) and refitted.all())
    blocks = stepped_models(job, take(fits._replace(left_out=None), 0)) if stepped else ()
    if tracing():
        exact: Iterable[Models] = [_traced_refits(job, refitter, fits, refitted)]
    else:
        refitter.models(fits, 0, refitted & ~refits.holds(folds.count))
        exact = refits.blocks()
        status = xp.where((refitted & ~refits.holds(folds.count)).any(), Status.NOT_CONVERGED, status)
    return itertools.chain(blocks, exact), refitted | ~folds.of_cases(~known), status, take(fits.coef, 0)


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
def _program(job: Job, valid: Array) -> tuple[Table, Array, Array, Array]:
    """The whole job as one program, in which shapes cannot follow the columns in use."""
    job, valid = checked(job, valid)
    with jax.default_matmul_precision("highest"):
        blocks, known, status, full = _models(job)
        data, count, dtype = job.data, known.size, job.data.weights.dtype
        shapes = (count, data.X.shape[1], *data.outputs), (count, *data.outputs)
        values, levels, done = jnp.zeros(shapes[0], dtype), jnp.zeros(shapes[1], dtype), jnp.zeros(count, bool)
        for folds, coef, intercept, converged in blocks:
            values = values.at[folds].set(coef.reshape(-1, *shapes[0][1:]), mode="drop")
            levels, done = levels.at[folds].set(intercept, mode="drop"), done.at[folds].set(converged, mode="drop")
    status = jnp.where((status == Status.OK) & ~done.all(), Status.NOT_CONVERGED, status)
    table = Table(values, None, levels, jnp.zeros(data.X.shape[1], dtype))
    return table, known, jnp.where(valid, status, Status.INVALID_INPUT), full


def _delivered(call: Call, table: Table, known: Array, status: Array, full: Array, with_offset: bool) -> LeftOutModels:
    """In the user's units and dtype, with what intervals need."""
    data, units, n = call.job.data, call.units, len(call.rows.y)
    assert call.job.folds is not None
    xp, folds = sharding.local_namespace(table, units, data), np.asarray(call.job.folds.case_folds)[:n]
    u = xp.asarray(table.own_products(data.X, folds)) + xp.asarray(table.levels)[folds] + xp.asarray(data.offset)[:n]
    if (centres := data.centres) is not None and centres.stratified:
        own_strata = table.features(centres.deviations)[xp.asarray(centres.strata)[:n]]
        values = xp.asarray(table.values)[folds]
        u = u - xp.einsum("ij,ij->i", own_strata, values) + centres.drift(np.arange(n), xp.asarray(full))
    log_link, obstacle, residuals = data.loss.response in (Response.COUNT, Response.POSITIVE), _obstacle(call), None
    if obstacle is None:
        kept = np.flatnonzero(np.asarray(call.rows.weights)) if readable(call.rows.weights) else np.arange(n)
        residuals = folds[kept], xp.abs(xp.asarray(data.y)[:n] - (xp.exp(u) if log_link else u))[kept]
    predictions, table = u if units.shift is None else u + xp.asarray(units.shift), _in_units(table, call)
    if data.loss.coupled and data.intercept:
        level = call.level(table.intercepts())
        predictions, table = predictions - level[folds], dataclasses.replace(table, levels=table.levels - level)
    fields = xp.asarray(call.job.lambdas)[0], status.astype("int32"), choose(status == Status.OK, predictions, xp.inf)
    exact = xp.asarray(known)[folds] & (status == Status.OK)
    static: tuple[Any, ...] = data.shape, call.names, log_link, with_offset, obstacle
    return call.placed(LeftOutModels(*fields, exact, table, folds, residuals, *static))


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
