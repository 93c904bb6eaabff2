"""The stage that replaces ALO predictions by exact ones: a few rows, the λ that could win, or everything."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax._fast.plan import Plan
from alojax._fast.refits.method import Setting
from alojax._fast.results import Fits, Models
from alojax._input.data import Data
from alojax._jax.backend import quiet_blas
from alojax._jax.control import Values, choose, marked, namespace, replaced, take
from alojax._jax.lapack import unbatched
from alojax._jax.loops import loop
from alojax._repair.aim import Aim
from alojax._repair.derivative import carrier
from alojax._repair.doubt import Doubt
from alojax._repair.refitter import Exact, Refitter
from alojax._repair.review import Policy, Review, review
from alojax._repair.score import Score, score
from alojax._repair.smoothed import calibrated
from alojax._repair.work import work_along_path
from alojax.core._leave_out.approximate import LeftOut
from alojax.core._problem import Problem
from alojax.core._solve.points import points_of
from alojax.core._status import Status

_CHANGED = "predictions", "status", "exact", "noisier", "unsolvable"  # The fields that refits write to
_LABELS = {"alo": "repair", "refine": "refine", "loo": "leave-out"}

Listener = Callable[[Models], None] | None


def reviewed(problem: Problem, lambdas: Array, plan: Plan, aim: Aim, fits: Fits, listener: Listener = None) -> Review:
    """The verdict on the left-out predictions at falling λ, after all the refits that the goal calls for.

    On the host the `listener` is shown their models.
    """
    first, data = fits.left_out, problem._data
    assert first is not None
    if aim.goal == "alo" and not aim.repair:
        return _review(data, lambdas, aim, fits, _policy(data, aim, fits), _with_causes(first))
    if not plan.traced:
        with quiet_blas(0 if data.lazy else min(data.X.shape)):
            return _rounds(problem, lambdas, plan, aim, fits, listener)[2]
    # `unbatched` cannot take a function that closes over arrays, and `jit` hides those from it.
    refitting = unbatched(jax.jit(lambda *given: _rounds(*given, None)))  # type: ignore[call-arg]
    exact, refitted, verdict = refitting(*stop_gradient((problem, lambdas, plan, aim, fits)))

    # The rounds have no derivative, so the predictions take theirs from the steps and from `carrier`.
    fixed = stop_gradient(points_of(problem._inner, fits[:3])), refitted, aim.folds, plan.budget
    predictions = exact.predictions + carrier(problem._inner, lambdas, fixed, plan.single)
    unrefitted = choose(exact.exact & (aim.scoring.weights == 0), first.fitted, first.predictions)
    predictions = choose(refitted, predictions, unrefitted)
    noisier = None if first.noisier is None else jnp.where(refitted[:, None], predictions[:, None], first.noisier)
    left_out = first._replace(predictions=predictions, status=exact.status, exact=exact.exact, noisier=noisier)
    return verdict._replace(score=_scored(lambdas, aim, fits, left_out))


def _rounds(
    problem: Problem, lambdas: Array, plan: Plan, aim: Aim, fits: Fits, listener: Listener
) -> tuple[LeftOut, Values, Review]:
    """The predictions after the last round, which cases were refitted, and the last verdict.

    Each round refits what the verdict before it asks for. The first has nothing to refit, so a program holds only one
    review. There the verdict comes without its score, since that needs a derivative.
    """
    assert fits.left_out is not None
    data, first, label = problem._data, _with_causes(fits.left_out), plan.label(_LABELS[aim.goal])
    refitter = Refitter(Setting(problem, aim.folds, plan, aim.goal == "alo"), lambdas, fits, listener)
    policy = _policy(data, aim, fits)

    def step(state: tuple[LeftOut, Values, Review, Values]) -> tuple[LeftOut, Values, Review, Values]:
        left_out, refitted, verdict, _ = state
        if (indices := marked(verdict.wanted.any(1))).size:
            wanted, before, earlier = take((verdict.wanted, left_out, refitted), indices)
            found = refitter(indices, wanted, label)
            after = choose(wanted.any(1), _changed(_recorded(aim, before, wanted, found)), _changed(before))
            # On the host they are written in place, so the first round with refits takes a copy.
            own = _changed(left_out) if left_out is not first else jax.tree.map(_copied, _changed(first))
            own, refitted = replaced((own, refitted), indices, (after, earlier | found.done))
            left_out = left_out._replace(**own)
        verdict = _review(data, lambdas, aim, fits, policy, left_out)
        going = verdict.wanted.any()
        # On the host too a score is kept only at the end, since its arrays are as large as the result.
        return left_out, refitted, verdict._replace(score=None) if plan.traced or going else verdict, going  # type: ignore[arg-type]

    cases = namespace(first).zeros(first.exact.shape, bool)
    nothing = Review(None, cases[:, 0], cases[:, 0], cases, cases, cases[:, 0], first.unsolvable)  # type: ignore[arg-type]
    return loop(lambda state: state[3], step, (first, cases, nothing, np.True_))[:3]


def _changed(left_out: LeftOut) -> dict[str, Values]:
    return {name: getattr(left_out, name) for name in _CHANGED}


def _copied(array: Values) -> Values:
    return namespace(array).array(array)


def _with_causes(left_out: LeftOut) -> LeftOut:
    """With a place for the folds that have no solution."""
    return left_out._replace(unsolvable=np.full(len(left_out.status), -1, np.int32))


def _policy(data: Data, aim: Aim, fits: Fits) -> Policy:
    assert fits.left_out is not None
    unrefitted = namespace(fits.left_out).asarray(fits.left_out.exact).all(1)
    smoothed = unrefitted & False if fits.left_out.smoothed is None else fits.left_out.smoothed
    work = work_along_path(data, aim.folds, fits, smoothed)
    return Policy(aim.repair, aim.goal == "refine", math.prod(data.shape), unrefitted, smoothed, work)


def _scored(lambdas: Array, aim: Aim, fits: Fits, left_out: LeftOut) -> Score:
    assert fits.left_out is not None
    # Without its causes, the score shares its program with the pilot's.
    left_out = calibrated(lambdas, aim.scoring, fits.left_out, left_out._replace(unsolvable=None))
    return score(left_out, fits.converged, aim.scoring)


def _review(data: Data, lambdas: Array, aim: Aim, fits: Fits, policy: Policy, left_out: LeftOut) -> Review:
    verdict = review(_scored(lambdas, aim, fits, left_out), lambdas, aim.scoring, Doubt.of(data), policy)
    verdict = verdict._replace(unsolvable=left_out.unsolvable)
    return verdict._replace(wanted=verdict.open) if aim.goal == "loo" else verdict


def _recorded(aim: Aim, before: LeftOut, wanted: Array, found: Exact) -> LeftOut:
    """`before` with the refits. A row without weight needs none."""
    xp = namespace(before, wanted, found, aim.scoring.weights)
    exact = found.done | before.known
    whole = xp.all(exact | (xp.asarray(aim.scoring.weights) == 0), axis=-1, keepdims=True)
    predictions = choose(found.done, found.predictions, choose(whole & ~exact, before.fitted, before.predictions))
    failed = xp.any(wanted & ~found.done, axis=-1)
    status = xp.where(failed, Status.NOT_CONVERGED, xp.where(whole[..., 0], Status.OK, before.status)).astype("int32")
    noisier = before.noisier
    if noisier is not None:
        noisier = xp.where((found.done | whole)[..., None, :], predictions[..., None, :], noisier)
    after = before._replace(predictions=predictions, status=status, exact=exact | whole, noisier=noisier)
    return after._replace(unsolvable=found.unsolvable)
