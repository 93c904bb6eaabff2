"""Between rows and cases: which folds take a step, the predictions that the review starts from, and each row's mean."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._input import inputs
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.backend import compiled
from alojax._jax.control import Values, choose, namespace, readable
from alojax._operator.basis import along
from alojax._repair.aim import Aim
from alojax._results.path import Path
from alojax.core._leave_out.approximate import LeftOut
from alojax.core._status import Status
from alojax.losses._base import Response

_LEAVING = 1 / 4  # Without this share of the rows, the fit is too far for one step.
_PREDICTED, _FEWEST = 1 / 25, 3  # Folds that predict this share, and this many rows, are few and so cheap to refit.
_CLASSES = Response.CLASS, Response.LABEL, Response.PROPORTION, Response.SURVIVAL


def too_large(folds: Folds, n: int) -> np.ndarray:
    """The folds that are refitted without trying a step, as those of a splitter are."""
    predicted = np.bincount(folds.case_folds, minlength=folds.count)[: folds.count]
    leaving = folds.sizes(np.arange(folds.count))
    return ((leaving > _LEAVING * n) & (leaving >= _FEWEST)) | (predicted >= max(_PREDICTED * n, _FEWEST))


def class_leaves(data: Data, rows: inputs.Rows, folds: Folds, ranked: bool) -> bool:
    """Whether some fold holds all the rows of a class, or all events. If y is traced, its refit will fail instead."""
    kind = data.loss.response
    if not (ranked or kind in _CLASSES) or data.y.ndim > 1 or not readable(rows.given_y):
        return False
    present = np.asarray(data.weights) > 0 if readable(data.weights) else np.ones(folds.n, bool)
    y = inputs.with_rows(np.asarray(rows.given_y), folds.n)
    if kind is Response.CLASS:
        members = [y == label for label in np.flatnonzero(np.bincount(y[present]) <= folds.largest)]
    else:
        members = [y > y[present].min(), y < y[present].max()] if kind is not Response.SURVIVAL else [y > 0]
    return any(folds.hold_all(marked & present) for marked in members)


def of_cases(aim: Aim, left_out: LeftOut) -> LeftOut:
    """A route's result as the review takes it. A case that waits for its refit has an infinite prediction."""
    folds, xp = aim.folds, namespace(left_out, aim.folds)
    if aim.lone_class:
        left_out = left_out._replace(status=xp.full(len(left_out.status), Status.LONE_CLASS, "int32"))
    if aim.request.refitted and not folds.single:  # The route has left out single rows, for their leverages.
        fitted, leverage = (folds.by_case(by_row, 1) for by_row in (left_out.fitted, left_out.leverage))
        return LeftOut(fitted, fitted, leverage, left_out.status, xp.zeros(leverage.shape, bool))
    if folds.of_one_row and not folds.single:  # A route may have left out the other rows too.
        tested = xp.broadcast_to(xp.asarray(folds.case_folds < folds.count), left_out.exact.shape)
        left_out = left_out._replace(predictions=choose(tested, left_out.predictions, left_out.fitted))
    if aim.unstepped is None:
        return left_out
    waiting = xp.broadcast_to(xp.asarray(aim.unstepped), left_out.exact.shape)
    return left_out._replace(
        predictions=choose(~waiting, left_out.predictions, xp.inf), exact=left_out.exact & ~waiting
    )


def without_dropped(path: Path, folds: Folds, weights: Values, fitted: Values) -> Path:
    """A row without weight has the full fit's prediction, also if its fold holds other rows."""
    if folds.single:
        return path
    xp = namespace(path, weights, fitted)
    void = xp.isinf(xp.asarray(path.predictions)).reshape(len(fitted), -1).all(1)
    kept = (folds.by_case(weights) > 0) | void[:, None]
    return dataclasses.replace(path, predictions=choose(kept, path.predictions, fitted))


def of_rows(path: Path, folds: Folds) -> Path:
    """Each row with the mean over the folds that predict it, or else with the full fit's."""
    if folds.case_rows is None:
        return path
    fields = {name: getattr(path, name) for name in ("predictions", "leverage", "exact", "leaves_face")}
    return dataclasses.replace(path, **_means(folds, fields))


@compiled
def _means(folds: Folds, fields: dict[str, Any]) -> dict[str, Any]:
    total = functools.partial(jax.ops.segment_sum, segment_ids=folds.by_case(jnp.arange(folds.n)), num_segments=folds.n)
    tested, dtype = folds.case_folds < folds.count, fields["leverage"].dtype
    counted = tested | folds.by_case(total(tested.astype(dtype)) == 0)
    counts = total(counted.astype(dtype))

    def mean(values: Array) -> Array:
        sums = total(choose(counted, values.astype(dtype), 0))
        return jnp.where(jnp.isnan(sums), jnp.inf, sums / along(counts, sums))

    means = jax.tree.map(jax.vmap(mean), fields)
    leaves = None if fields["leaves_face"] is None else means["leaves_face"] > 0
    return means | {"exact": jax.vmap(mean)(~fields["exact"]) == 0, "leaves_face": leaves}
