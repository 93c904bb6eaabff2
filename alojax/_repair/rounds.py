"""The stage that replaces ALO predictions by exact ones: a few rows, the λ that could win, or everything."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax._fast.job import Fits, Job
from alojax._jax.backend import quiet_blas
from alojax._jax.control import choose, namespace, take, tracing
from alojax._jax.lapack import unbatched
from alojax._repair.derivative import carrier
from alojax._repair.refitter import Exact, Refitter
from alojax._repair.review import Policy, Review, review
from alojax._repair.score import Score, score
from alojax._repair.smoothed import calibrated
from alojax._repair.work import work_along_path
from alojax.core._leave_out.approximate import LeftOut
from alojax.core._solve.points import points_of
from alojax.core._status import Status

_CHANGED = "predictions", "status", "exact", "noisier", "unsolvable"  # The fields that refits write to
_LABELS = {"alo": "repair", "refine": "refine", "loo": "leave-out"}


def reviewed(job: Job, fits: Fits, refitter: Refitter | None = None) -> Review:
    """The verdict on the left-out predictions, after all the refits that the job's goal calls for."""
    if not tracing():
        with quiet_blas(0 if job.data.lazy else min(job.data.X.shape)):
            return _on_host(job, fits, refitter or Refitter(job))
    assert fits.left_out is not None and job.folds is not None and job.scoring is not None
    if job.plan.goal == "alo" and not job.plan.repair:
        return _review(job, fits, _policy(job, fits), fits.left_out)
    # `unbatched` cannot take a function that closes over arrays, and `jit` hides those from it.
    refitting = unbatched(jax.jit(lambda job, fits: _traced(job, fits)))
    exact, refitted, verdict = refitting(*stop_gradient((job, fits)))
    problem, method = job.problem, job.plan.single
    fixed = stop_gradient(points_of(problem, fits[:3])), refitted, job.folds, job.budget
    predictions = exact.predictions + carrier(problem, job.lambdas, fixed, method)
    unrefitted = choose(exact.exact & (job.scoring.weights == 0), fits.left_out.fitted, fits.left_out.predictions)
    predictions = choose(refitted, predictions, unrefitted)
    noisier = fits.left_out.noisier
    if noisier is not None:
        noisier = jnp.where(refitted[:, None], predictions[:, None], noisier)
    left_out = fits.left_out._replace(**{name: getattr(exact, name) for name in _CHANGED})
    left_out = left_out._replace(predictions=predictions, noisier=noisier)
    return verdict._replace(score=_scored(job, fits, left_out), unsolvable=exact.unsolvable)


def _on_host(job: Job, fits: Fits, refitter: Refitter) -> Review:
    """In rounds, each of which refits what the last review asks for."""
    left_out, policy, label = fits.left_out, _policy(job, fits), job.plan.label(_LABELS[job.plan.goal])
    assert left_out is not None
    while True:
        verdict = _review(job, fits, policy, left_out)
        if not (wanted := verdict.wanted).any():
            return verdict
        del verdict  # Its arrays are as large as the result.
        indices = np.flatnonzero(wanted.any(1))
        if left_out is fits.left_out:
            left_out = _with_causes(left_out)
            left_out = left_out._replace(**jax.tree.map(np.array, {name: getattr(left_out, name) for name in _CHANGED}))
        exact = refitter.along_path(fits, indices, wanted[indices], label)
        changed = _recorded(job, take(left_out, indices), wanted[indices], exact)
        for name in _CHANGED:
            if (whole := getattr(left_out, name)) is not None:
                whole[indices] = getattr(changed, name)


def _traced(job: Job, fits: Fits) -> tuple[LeftOut, Array, Review]:
    """The same rounds in one loop, which holds the only review. Also returns which cases were refitted.

    The verdict comes without its score, since that needs a derivative.
    """
    refitter, policy = Refitter(job), _policy(job, fits)

    def step(state: tuple[LeftOut, Array, Review, Array]) -> tuple[LeftOut, Array, Review, Array]:
        left_out, refitted, verdict, _ = state
        found = refitter.in_trace(fits, verdict.wanted)
        left_out = choose(verdict.wanted.any(1), _recorded(job, left_out, verdict.wanted, found), left_out)
        verdict = _review(job, fits, policy, left_out)._replace(score=None, unsolvable=None)  # type: ignore[arg-type]
        return left_out, refitted | found.done, verdict, verdict.wanted.any()

    assert fits.left_out is not None
    cases = jnp.zeros_like(fits.left_out.exact)
    nothing = Review(None, cases[:, 0], cases[:, 0], cases, cases, cases[:, 0])  # type: ignore[arg-type]
    return jax.lax.while_loop(
        lambda state: state[3], step, (_with_causes(fits.left_out), cases, nothing, jnp.array(True))
    )[:3]


def _with_causes(left_out: LeftOut) -> LeftOut:
    """With a place for the folds that have no solution."""
    none = np.full(len(left_out.status), -1, np.int32)
    return left_out._replace(unsolvable=none) if left_out.unsolvable is None else left_out


def _policy(job: Job, fits: Fits) -> Policy:
    assert fits.left_out is not None
    plan, unrefitted = job.plan, namespace(fits.left_out).asarray(fits.left_out.exact).all(1)
    smoothed = unrefitted & False if fits.left_out.smoothed is None else fits.left_out.smoothed
    size, work = math.prod(job.data.shape), work_along_path(job, fits, smoothed)
    return Policy(plan.repair, plan.goal == "refine", size, unrefitted, smoothed, work)


def _scored(job: Job, fits: Fits, left_out: LeftOut) -> Score:
    assert job.scoring is not None and fits.left_out is not None
    # Without its causes, the score shares its program with the pilot's.
    return score(calibrated(job, fits.left_out, left_out._replace(unsolvable=None)), fits.converged, job.scoring)


def _review(job: Job, fits: Fits, policy: Policy, left_out: LeftOut) -> Review:
    assert job.scoring is not None
    verdict = review(_scored(job, fits, left_out), job.lambdas, job.scoring, job.doubt, policy)
    verdict = verdict._replace(unsolvable=_with_causes(left_out).unsolvable)
    return verdict._replace(wanted=verdict.open) if job.plan.goal == "loo" else verdict


def _recorded(job: Job, before: LeftOut, wanted: Array, found: Exact) -> LeftOut:
    """`before` with the refits, at one λ or along a leading axis. A row without weight needs none."""
    assert job.scoring is not None
    xp = namespace(before, wanted, found, job.scoring.weights)
    exact = found.done | before.known
    whole = xp.all(exact | (xp.asarray(job.scoring.weights) == 0), axis=-1, keepdims=True)
    predictions = choose(found.done, found.predictions, choose(whole & ~exact, before.fitted, before.predictions))
    failed = xp.any(wanted & ~found.done, axis=-1)
    status = xp.where(failed, Status.NOT_CONVERGED, xp.where(whole[..., 0], Status.OK, before.status)).astype("int32")
    noisier = before.noisier
    if noisier is not None:
        noisier = xp.where((found.done | whole)[..., None, :], predictions[..., None, :], noisier)
    after = before._replace(predictions=predictions, status=status, exact=exact | whole, noisier=noisier)
    return after._replace(unsolvable=found.unsolvable)
