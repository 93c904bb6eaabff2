"""What it takes to refit all folds at each λ, in about nanoseconds of a CPU.

It follows from sizes and not from the method that will run, so that a call refits the same rows on every route.
"""

import math

from alojax._jax.control import Values, choose, namespace
from alojax._job import Fits, Job
from alojax._refit import kinks

_ENTRY = 2  # For an entry of X, over all the steps of a refit
_ROW = 64  # The loss of a row costs about as much as its products with this many columns.
_FACTORING = 16  # To factor a face costs a refit as much again as its products, for every so many directions.
_VERTEX = 200  # From one vertex to another, Newton's method takes so many times its usual steps.


def work_along_path(job: Job, fits: Fits, smoothed: Values) -> Values:
    """The fits are at or near a vertex where their steps are `smoothed`."""
    assert job.folds is not None
    if kinks.applies(job):
        return kinks.work_along_path(job, fits)
    xp, data, size = namespace(job.data.weights, job.lambdas), job.data, math.prod(job.data.shape)
    rows = xp.sum(xp.asarray(data.weights) > 0, dtype=job.lambdas.dtype)
    # A kinked penalty that ties coefficients together has each face factored anew.
    tied = any(term.operator.kinked and not term.operator.separable for term in data.all_terms)
    effort = 1 + tied * xp.minimum(rows, size) / _FACTORING
    work = xp.full(len(job.lambdas), _ENTRY * job.folds.count * rows * (effort * size + _ROW))
    return choose(smoothed, _VERTEX * work, work)
