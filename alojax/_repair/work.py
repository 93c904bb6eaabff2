"""What it takes to refit all folds at each λ, in about nanoseconds of a CPU.

It follows from sizes and not from the method that will run, so that a call refits the same rows on every route.
"""

import math

from alojax._fast.kinks.program import is_program
from alojax._fast.refits import kinks
from alojax._fast.results import Fits
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.control import Values, choose, namespace
from alojax._repair.constants import ALLOWANCE

_ENTRY = 2  # For an entry of X, over all the steps of a refit
_ROW = 64  # The loss of a row costs about as much as its products with this many columns.
_FACTORING = 16  # To factor a face costs a refit as much again as its products, for every so many directions.
_VERTEX = 200  # From one vertex to another, Newton's method takes so many times its usual steps.
_STEP, _STEP_ENTRY = 6000, 0.4  # For each row of a fold in its step under a loss with kinks, and for each entry of X
_FOLLOWING = 1.5  # Such steps leave most λ to be refitted after all, which is reckoned at so many times their work.


def work_along_path(data: Data, folds: Folds, fits: Fits, smoothed: Values) -> Values:
    """The fits are at or near a vertex where their steps are `smoothed`."""
    if is_program(data):
        return kinks.work_along_path(data, folds, fits)
    xp, size = namespace(data.weights, smoothed), math.prod(data.shape)
    rows = xp.sum(xp.asarray(data.weights) > 0, dtype=data.weights.dtype)
    # A kinked penalty that ties coefficients together has each face factored anew.
    tied = any(term.operator.kinked and not term.operator.separable for term in data.all_terms)
    effort = 1 + tied * xp.minimum(rows, size) / _FACTORING
    work = xp.full(len(smoothed), _ENTRY * folds.count * rows * (effort * size + _ROW))
    return choose(smoothed, _VERTEX * work, work)


def steps_are_dearer(data: Data, folds: Folds, count: int) -> bool:
    """Than pivots for all folds, at so many λ. With kinks, a step follows its rows' effect on every other row."""
    if folds.of_one_row or not is_program(data):
        return False
    steps = count * folds.rows.size * (_STEP + _STEP_ENTRY * math.prod(data.X.shape))
    refits = count * kinks.work_of_folds(data, folds, 1.0, data.X.shape[1])
    return bool(refits <= steps + min(_FOLLOWING * steps, ALLOWANCE))
