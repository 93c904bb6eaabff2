"""The stage that gives a piecewise-linear loss the paper's smoothed step, at the λ where the plain one is undefined."""

import numpy as np

from alojax._jax.backend import quiet_blas
from alojax._jax.control import Values, choose, each, namespace, take
from alojax._job import Fits, Job
from alojax._kinks.program import is_program, program_of
from alojax._kinks.steps import smoothed_steps
from alojax._leave_out.approximate import LeftOut
from alojax._status import Status

_BLOCK_ENTRIES = 2**24  # The blocks of all folds are held at once.
_RUNAWAY = 2  # Near a vertex the plain steps grow without bound. From this multiple of the smoothed ones they are void.
# A refitted λ counts half at this distance in log λ, and the kernel's own length as this share of one. A single refit
# is jagged, so with less of either the curve takes on its noise.
_REACH, _PRIOR = 0.4, 0.2


def with_smoothed_steps(job: Job, fits: Fits) -> Fits:
    """That is where some plain step is infinite, or the fit is at or near a vertex. All rows then take it.

    At a vertex the rows off the kinks have a plain step of zero, although most of the optimism is theirs.
    """
    if not _applies(job):
        return fits
    (program, frame), folds = program_of(job.data), job.folds
    assert fits.left_out is not None and folds is not None
    xp, coef = namespace(program, fits), frame.joined(fits.coef, fits.intercept, program.d)

    def at(fit: tuple[Values, Values, Values]) -> tuple[Values, Values]:
        lam, coef, slopes = fit
        return smoothed_steps(program.at(lam), xp.nan_to_num(coef), slopes, folds)

    with quiet_blas(program.d), np.errstate(all="ignore"):
        steps, vertex = each(at, (job.lambdas, coef, fits.multipliers))
    left_out = take(fits.left_out, slice(None))
    plain = abs(left_out.predictions - left_out.fitted).sum(1)
    # On a wide table it is the smoothed step that fails, since too few rows are left off the kinks.
    runaway = (plain > _RUNAWAY * abs(steps).sum(1)) & (2 * program.d < program.n)
    undefined = vertex | xp.isinf(plain) | runaway
    smoothed = undefined & (left_out.status == Status.OK) & xp.isfinite(steps).all(1)
    predictions = choose(smoothed, left_out.fitted + steps, left_out.predictions)
    exact = left_out.exact & ~smoothed[:, None]
    return fits._replace(left_out=left_out._replace(predictions=predictions, exact=exact, smoothed=smoothed))


def calibrated(job: Job, first: LeftOut, now: LeftOut) -> LeftOut:
    """`now`, with the smoothed steps of `first` as long as the refits at the λ nearby show that they should be.

    Their length is one over a density, which a kernel can miss by far where the rows fall into many small categories.
    It errs differently in the rows on a kink and in the others.
    """
    if first.smoothed is None:
        return now
    assert job.scoring is not None
    xp, weights = namespace(first, now, job.scoring.weights), job.scoring.weights
    measured = first.smoothed & (now.exact | (xp.asarray(weights) == 0)).all(1)
    steps, moves = (choose(first.smoothed, x.predictions, first.fitted) - first.fitted for x in (first, now))
    position = xp.log(xp.maximum(job.lambdas, xp.finfo(steps.dtype).tiny))
    nearness = measured / (1 + ((position[:, None] - position) / _REACH) ** 2)
    usual = abs(steps) <= abs(moves).max(1, keepdims=True)  # The others are outliers, which are refitted.

    def factors(rows: Values) -> Values:
        smooth, exact = (job.scoring.mean((rows & usual) * abs(x)) for x in (steps, moves))
        prior = _PRIOR * smooth + xp.finfo(steps.dtype).tiny ** 0.25
        return ((nearness @ exact + prior) / (nearness @ smooth + prior))[:, None]

    on_kink = first.leverage > 0.5
    kept = now.exact | ~first.smoothed[:, None]
    # Without its marks, the score shares its program with the pilot's.
    predictions = xp.where(kept, now.predictions, first.fitted + xp.where(on_kink, factors(on_kink), factors(~on_kink)) * steps)
    return now._replace(predictions=predictions, smoothed=None)


def _applies(job: Job) -> bool:
    """Not where the call asks for the plain step, or for another kind."""
    request, folds = job.request, job.folds
    assert folds is not None
    other = request.bandwidth is not None or request.automatic or request.probes is not None
    stepped = job.plan.repair and job.plan.goal != "loo" and not request.refitted and job.unstepped is None
    small = folds.count * folds.largest * max(folds.largest, job.data.X.shape[1]) <= _BLOCK_ENTRIES
    return stepped and not other and (small or folds.single) and is_program(job.data)
