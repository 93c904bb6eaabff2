"""The stage that gives a piecewise-linear loss the paper's smoothed step, at the λ where the plain one is undefined."""

import dataclasses
import functools

import numpy as np
from jax import Array
from scipy.linalg.lapack import dpstrf

from alojax._fast.kinks.pieces import pieces, piecewise_linear
from alojax._fast.kinks.program import is_program, program_of
from alojax._fast.kinks.steps import on_kinks, smoothed_steps, spread
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.backend import quiet_blas
from alojax._jax.control import Values, choose, namespace, take
from alojax._jax.loops import each
from alojax._jax.tolerances import tolerances
from alojax._repair import constants
from alojax._repair.aim import Aim
from alojax._repair.doubt import Doubt
from alojax.core._leave_out.approximate import LeftOut, Request, approximate
from alojax.core._prepared import Prepared
from alojax.core._problem import Problem
from alojax.core._risk import Scoring
from alojax.core._solve.face import Method
from alojax.core._solve.points import points_on_faces
from alojax.core._status import Status

_BLOCK_ENTRIES = 2**24  # The blocks of all folds are held at once.
_RUNAWAY = 2  # Near a vertex the plain steps grow without bound. From this multiple of the smoothed ones they are void.


def with_smoothed_steps(problem: Problem, lambdas: Array, plan: Plan, aim: Aim, fits: Fits) -> Fits:
    """That is where some plain step is infinite, or the fit is at or near a vertex. All rows then take it.

    At a vertex the rows off the kinks have a plain step of zero, although most of the optimism is theirs.
    """
    assert fits.left_out is not None
    if fits.multipliers is None or not _applies(data := problem._data, aim):
        return fits
    left_out, program = take(fits.left_out, slice(None)), is_program(data)
    xp, plain = namespace(data, fits), abs(left_out.predictions - left_out.fitted).sum(1)
    # On a wide table it is the smoothed step that fails near a vertex, since too few rows are left off the kinks.
    tall = 2 * data.X.shape[1] < data.X.shape[0]
    if not (program or tall or plan.traced or np.isinf(plain).any()):
        return fits
    with quiet_blas(min(data.X.shape)):
        inputs = lambdas, fits.bare, left_out.fitted
        if program:
            at = functools.partial(_of_program, data, aim.folds)
        else:
            request = dataclasses.replace(aim.request, diagnose=False)
            at = functools.partial(_of_parabolas, data, problem._inner, request, plan.kernel)
        if plan.traced or tall or Doubt.of(data).kinked_penalty or not program:
            steps, vertex = each(at, inputs)
        else:  # Under a ridge every column is on the face, and to factor it takes far longer than the path did.
            steps, vertex = np.zeros_like(left_out.fitted), np.zeros(plain.size, bool)
            for index in np.flatnonzero(np.isinf(plain) | _pin_all(data, fits)):
                steps[index], vertex[index] = at(take(inputs, index))
    runaway = (plain > _RUNAWAY * abs(steps).sum(1)) & tall
    undefined = vertex | xp.isinf(plain) | runaway
    smoothed = undefined & (left_out.status == Status.OK) & xp.isfinite(steps).all(1)
    predictions = choose(smoothed, left_out.fitted + steps, left_out.predictions)
    exact = left_out.exact & ~smoothed[:, None]
    return fits._replace(left_out=left_out._replace(predictions=predictions, exact=exact, smoothed=smoothed))


def _pin_all(data: Data, fits: Fits) -> np.ndarray:
    """At each λ, whether as many rows lie on a kink as X has clearly independent directions. A vertex needs that."""
    (program, frame), fits = program_of(data), take(fits.bare, slice(None))
    design = program.rows[: program.n][np.asarray(data.weights) > 0]
    gram = design @ design.T if len(design) < program.d else design.T @ design
    rank = dpstrf(gram, tolerances(gram.dtype).stiff * gram.diagonal().max())[2]
    fitted = (frame.joined(*fit, program.d) for fit in zip(fits.coef, fits.intercept, strict=True))
    return np.array([on_kinks(program, coef).sum() >= rank for coef in fitted])


def _of_program(data: Data, folds: Folds, at: tuple[Values, Fits, Values]) -> tuple[Values, Values]:
    """The steps at one λ, and whether the fit is a vertex. On the host this compiles nothing."""
    (program, frame), (lam, fit, _) = program_of(data), at
    coef = namespace(program, fit).nan_to_num(frame.joined(fit.coef, fit.intercept, program.d))
    return smoothed_steps(program.at(lam), coef, fit.multipliers, folds)


def _of_parabolas(
    data: Data, inner: Prepared, request: Request, method: Method, at: tuple[Values, Fits, Values]
) -> tuple[Values, Values]:
    """The same for any penalty: the plain steps of a loss with the fit's slopes and the smoothed curvatures."""
    (lam, fit, fitted), (kinks, slopes) = at, pieces(data)
    xp = namespace(data.weights, kinks, slopes, at)
    residuals, jumps = abs(fitted - kinks), xp.asarray(data.weights) * xp.diff(slopes, axis=0)
    slight = tolerances(fitted.dtype).root * (residuals.mean() + abs(fitted).mean())
    bends = spread(residuals, jumps, xp.count_nonzero(fit.coef) + 1, slight)[0].astype(fitted.dtype)
    bent = inner.bent(fitted, xp.asarray(fit.multipliers)[: fitted.size], bends)
    lambdas, model = take((lam, fit[:3]), np.newaxis)
    points, method = points_on_faces(bent, lambdas, model), dataclasses.replace(method, batched=False)
    found = approximate(bent, lambdas, points, None, request, method)
    return take(choose(found.status == Status.OK, found.predictions - found.fitted, xp.nan), 0), xp.asarray(False)


def calibrated(lambdas: Array, scoring: Scoring, first: LeftOut, now: LeftOut) -> LeftOut:
    """`now`, with the smoothed steps of `first` as long as the refits at the λ nearby show that they should be.

    Their length is one over a density, which a kernel can miss by far where the rows fall into many small categories.
    It errs differently in the rows on a kink and in the others.
    """
    if first.smoothed is None:
        return now
    xp = namespace(first, now, scoring.weights)
    measured = first.smoothed & (now.exact | (xp.asarray(scoring.weights) == 0)).all(1)
    steps, moves = (choose(first.smoothed, x.predictions - first.fitted, 0.0) for x in (first, now))
    position = xp.log(xp.maximum(lambdas, xp.finfo(steps.dtype).tiny))
    nearness = measured / (1 + ((position[:, None] - position) / constants.REACH) ** 2)
    usual = abs(steps) <= abs(moves).max(1, keepdims=True)  # The others are outliers, which are refitted.

    def factors(rows: Values) -> Values:
        smooth, exact = (scoring.mean((rows & usual) * abs(x)) for x in (steps, moves))
        prior = constants.PRIOR * smooth + xp.finfo(steps.dtype).tiny ** 0.25
        return ((nearness @ exact + prior) / (nearness @ smooth + prior))[:, None]

    on_kink = first.leverage > 0.5
    steps = steps * xp.where(on_kink, factors(on_kink), factors(~on_kink))
    kept = now.exact | ~first.smoothed[:, None]
    # Without its marks, the score shares its program with the pilot's.
    return now._replace(predictions=xp.where(kept, now.predictions, first.fitted + steps), smoothed=None)


def _applies(data: Data, aim: Aim) -> bool:
    """Not where the call asks for the plain step, or for another kind."""
    request, folds = aim.request, aim.folds
    other = request.bandwidth is not None or request.automatic or request.probes is not None
    stepped = aim.repair and aim.goal != "loo" and not request.refitted and aim.unstepped is None
    small = folds.count * folds.largest * max(folds.largest, data.X.shape[1]) <= _BLOCK_ENTRIES
    if not stepped or other or data.sharded or data.outputs or not piecewise_linear(data):
        return False
    return (small or folds.single) if is_program(data) else folds.case_rows is None
