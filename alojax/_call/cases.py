"""Between rows and cases: which folds take a step, the predictions that the review starts from, and each row's mean."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.control import choose, namespace
from alojax._job import Job
from alojax._leave_out.approximate import LeftOut
from alojax._operator.basis import along
from alojax._problem.folds import Folds
from alojax._result import Path

_LEAVING = 1 / 4  # Without this share of the rows, the fit is too far for one step.
_PREDICTED, _FEWEST = 1 / 25, 3  # Folds that predict this share, and this many rows, are few and so cheap to refit.


def too_large(folds: Folds, n: int) -> np.ndarray:
    """The folds that are refitted without trying a step, as those of a splitter are."""
    predicted = np.bincount(folds.case_folds, minlength=folds.count)[: folds.count]
    leaving = folds.sizes(np.arange(folds.count))
    return ((leaving > _LEAVING * n) & (leaving >= _FEWEST)) | (predicted >= max(_PREDICTED * n, _FEWEST))


def of_cases(job: Job, left_out: LeftOut) -> LeftOut:
    """A route's result as the review takes it. A case that waits for its refit has an infinite prediction."""
    folds, xp = job.folds, namespace(left_out, job.folds)
    assert folds is not None
    if job.request.refitted and not folds.single:  # The route has left out single rows, for their leverages.
        fitted, leverage = (folds.by_case(by_row, 1) for by_row in (left_out.fitted, left_out.leverage))
        return LeftOut(fitted, fitted, leverage, left_out.status, xp.zeros(leverage.shape, bool))
    if folds.of_one_row and not folds.single:  # A route may have left out the other rows too.
        tested = xp.broadcast_to(xp.asarray(folds.case_folds < folds.count), left_out.exact.shape)
        left_out = left_out._replace(predictions=choose(tested, left_out.predictions, left_out.fitted))
    if job.unstepped is None:
        return left_out
    waiting = xp.broadcast_to(xp.asarray(job.unstepped), left_out.exact.shape)
    return left_out._replace(
        predictions=choose(~waiting, left_out.predictions, xp.inf), exact=left_out.exact & ~waiting
    )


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
