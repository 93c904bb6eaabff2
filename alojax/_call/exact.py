"""The stage that replaces ALO predictions by exact ones: a few rows, the λ that could win, or everything."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax._jax.backend import quiet_blas
from alojax._jax.control import choose, namespace, scan, take, tracing
from alojax._jax.lapack import unbatched
from alojax._job import Fits, Job
from alojax._leave_out.approximate import LeftOut
from alojax._problem.problem import prepare
from alojax._refit.derivative import carrier
from alojax._refit.method import SHARED_QUEUE, Refitted, refit
from alojax._review.outliers import Outliers
from alojax._review.refine import next_lambda
from alojax._review.review import Review, review
from alojax._review.score import score
from alojax._routes import general
from alojax._routes.protocol import Refits, Route
from alojax._status import Status

_LABELS = {"alo": "repair", "refine": "refine", "loo": "leave-out"}


def reviewed(job: Job, route: Route, fits: Fits) -> Review:
    """The verdict on the left-out predictions, after all the refits that the job's goal calls for."""
    if not tracing():
        with quiet_blas(0 if job.data.lazy else min(job.data.X.shape)):
            return _on_host(job, route, fits)
    assert fits.left_out is not None and job.folds is not None
    first = _review(job, fits, fits.left_out, None)
    if job.plan.goal == "alo" and not job.plan.repair:
        return first
    # `unbatched` cannot take a function that closes over arrays, and `jit` hides those from it.
    refitting = unbatched(jax.jit(lambda job, fits, first: _traced(job, route, fits, first)))
    exact, refitted = refitting(*stop_gradient((job, fits, first)))
    problem, method = prepare(job.data), job.plan.single
    fixed = stop_gradient(general.points(problem, fits[:3])), refitted, job.folds, job.budget
    predictions = exact.predictions + carrier(problem, job.lambdas, fixed, method)
    unrefitted = choose(exact.exact & (job.data.weights == 0), fits.left_out.fitted, fits.left_out.predictions)
    predictions = choose(refitted, predictions, unrefitted)
    noisier = fits.left_out.noisier
    if noisier is not None:
        noisier = jnp.where(refitted[:, None], predictions[:, None], noisier)
    left_out = fits.left_out._replace(predictions=predictions, status=exact.status, exact=exact.exact, noisier=noisier)
    return _review(job, fits, left_out, first.outliers)


def _on_host(job: Job, route: Route, fits: Fits) -> Review:
    """In rounds, each of which refits what the last review asks for."""
    left_out, refits, found = fits.left_out, None, None
    assert left_out is not None
    while True:
        verdict = _review(job, fits, left_out, found)
        found, wanted = verdict.outliers, _wanted(job, verdict)
        if not wanted.any():
            return verdict
        refits, left_out = _round(job, refits or route.refits(job), jax.tree.map(np.asarray, fits), left_out, wanted)


def _round(job: Job, refits: Refits, fits: Fits, left_out: LeftOut, wanted: Array) -> tuple[Refits, LeftOut]:
    """The λ are shared among the threads if they are many, and else the rows of each."""
    indices, threads, carries = np.flatnonzero(wanted.any(1)), refits.threads or job.plan.threads, {}
    outer = threads if indices.size >= 2 * threads or wanted.sum(1).max() < SHARED_QUEUE else 1

    def step(carry: Any, index: int) -> tuple[Any, Refitted]:
        carry, found = _refit_at(job, refits, carry, fits, index, wanted[index], threads // outer)
        if index == indices[-1]:
            carries["last"] = carry
        return carry, found

    found = scan(step, refits.carry, indices, job.plan.label(_LABELS[job.plan.goal]), min(outer, indices.size))
    left_out, changed = (
        jax.tree.map(np.array, left_out),
        _recorded(job, take(left_out, indices), wanted[indices], found),
    )
    for whole, part in zip(jax.tree.leaves(left_out), jax.tree.leaves(changed), strict=True):
        whole[indices] = part
    return refits._replace(carry=carries["last"]), left_out


def _traced(job: Job, route: Route, fits: Fits, first: Review) -> tuple[LeftOut, Array]:
    """The same rounds in one loop over λ. Also returns which rows were refitted."""
    refits = route.refits(job)

    def step(state: tuple[LeftOut, Array, Array, Any]) -> tuple[LeftOut, Array, Array, Any]:
        left_out, wanted, refitted, carry = state
        index = jnp.argmax(wanted.any(1))
        carry, found = _refit_at(job, refits, carry, fits, index, wanted[index], 1)
        changed = _recorded(job, take(left_out, index), wanted[index], found)
        left_out = jax.tree.map(lambda whole, part: whole.at[index].set(part), left_out, changed)
        wanted = wanted.at[index].set(False)
        wanted = jax.lax.cond(wanted.any(), lambda: wanted, lambda: next_round(left_out))
        return left_out, wanted, refitted.at[index].max(found.done), carry

    def next_round(left_out: LeftOut) -> Array:
        return _wanted(job, _review(job, fits, left_out, first.outliers))

    assert fits.left_out is not None
    wanted = _wanted(job, first)
    start = fits.left_out, wanted, jnp.zeros_like(wanted), refits.carry
    return jax.lax.while_loop(lambda state: state[1].any(), step, start)[::2]


def _review(job: Job, fits: Fits, left_out: LeftOut, found: Outliers | None) -> Review:
    assert job.scoring is not None
    return review(score(left_out, fits.converged, job.scoring), found, job.lambdas, job.scoring, job.doubt)


def refining(job: Job, verdict: Review) -> Array:
    """Whether the call refits whole λ: because it was asked to, or because repairs cannot answer."""
    return (job.plan.goal != "alo") | (namespace(verdict).asarray(verdict.unanswered) & job.plan.repair)


def _wanted(job: Job, verdict: Review) -> Array:
    """The rows to refit in the next round, at each λ."""
    xp, plan = namespace(verdict), job.plan
    if plan.goal == "loo":
        return verdict.open
    repairs, further = xp.asarray(verdict.repairs) & plan.repair, refining(job, verdict)
    if not tracing() and (repairs.any() or not further):
        return repairs
    index = xp.asarray(next_lambda(verdict, job.lambdas, job.scoring))
    whole = (xp.arange(len(repairs)) == index)[:, None] & xp.asarray(verdict.open)
    return xp.where(repairs.any() | ~further, repairs, whole)


def _refit_at(
    job: Job, refits: Refits, carry: Any, fits: Fits, index: Any, wanted: Array, threads: int
) -> tuple[Any, Refitted]:
    assert job.folds is not None and fits.left_out is not None
    lam, fit, fitted = take((job.lambdas, fits._replace(left_out=None), fits.left_out.fitted), index)
    carry, methods = refits.at(carry, lam, fit)
    return carry, refit(methods, job.folds, wanted, fitted, threads)


def _recorded(job: Job, before: LeftOut, wanted: Array, found: Refitted) -> LeftOut:
    """`before` with the refits, at one λ or along a leading axis. A row without weight needs none."""
    xp = namespace(before, wanted, found, job.data.weights)
    exact = found.done | before.known
    whole = xp.all(exact | (xp.asarray(job.data.weights) == 0), axis=-1, keepdims=True)
    predictions = choose(found.done, found.predictions, choose(whole & ~exact, before.fitted, before.predictions))
    failed = xp.any(wanted & ~found.done, axis=-1)
    status = xp.where(failed, Status.NOT_CONVERGED, xp.where(whole[..., 0], Status.OK, before.status)).astype("int32")
    noisier = before.noisier
    if noisier is not None:
        noisier = xp.where((found.done | whole)[..., None, :], predictions[..., None, :], noisier)
    return before._replace(predictions=predictions, status=status, exact=exact | whole, noisier=noisier)
