"""From a checked job to its path: solution, then face and leverage, then refits where asked, then risk.

This runs on the host, calling compiled steps, or is traced whole into one program.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax._core.backend import compiled, quiet_blas
from alojax._core.control import chunked, each, namespace, take, unchunked
from alojax._core.pytree import pytree, static
from alojax._core.status import Status
from alojax._leave_out.approximate import LeftOut, Request, approximate
from alojax._leave_out.doubt import Doubt
from alojax._leave_out.exact import refit
from alojax._leave_out.refine import Refits, refine, refit_all
from alojax._leave_out.risk import Scoring
from alojax._plan import Plan
from alojax._problem.problem import Data, Point, Problem, prepare
from alojax._result import Path
from alojax._solve.newton import Budget
from alojax._solve.path import solve_path
from alojax._tuned import lasso_exact
from alojax._tuned.choice import Tuned, tuned
from alojax._tuned.shortcut import with_fallback


@pytree
class Job:
    """`lambdas` fall. `given` holds another solver's coefficients and intercepts."""

    data: Data
    lambdas: Array
    given: tuple[Array, Array] | None
    budget: Budget
    request: Request
    scoring: Scoring | None
    plan: Plan = static()

    @property
    def doubt(self) -> Doubt:
        return Doubt(self.data.loss.kinked, any(term.operator.kinked for term in self.data.all_terms))

    @property
    def tuned(self) -> Tuned | None:
        usual = self.given is None and not self.plan.solver.batched and self.plan.kernel.framework == "auto"
        return tuned(self.data, not self.request.plain or self.plan.goal in ("refine", "loo")) if usual else None

    @property
    def tuned_leaves_out(self) -> bool:
        return self.request.plain and self.plan.goal != "fit"


class _Fits(NamedTuple):
    coef: Array
    intercept: Array
    converged: Array
    left_out: LeftOut | None
    points: Point | None = None


def run(job: Job) -> Path:
    """The path, in the order of `job.lambdas`, with flat coefficients."""
    fits = (
        _general(job)
        if job.tuned is None
        else with_fallback(_shortcut, lambda job: _general(job)._replace(points=None), job)
    )
    if fits.left_out is not None and job.plan.goal != "alo":
        with quiet_blas(min(job.data.X.shape)):
            fits = fits._replace(left_out=_made_exact(job, fits))
    return _summarize(job.lambdas, fits._replace(points=None), job.scoring, job.doubt)


def tuned_fit(job: Job, problem: Problem, lam: float) -> Point | None:
    """The solution at one λ, if the job's tuned path has one program for any number of λ, and succeeds."""
    if job.tuned is None or job.tuned.model != "glm":
        return None
    found = job.tuned.run(job.data, np.array([lam]), job.budget, job.tuned_leaves_out, None, 1)
    return take(_lifted(problem, found.coef, found.intercept), 0) if found.trusted else None


def _general(job: Job) -> _Fits:
    problem, plan = prepare(job.data), job.plan
    starts = None if job.given is None else _lifted(problem, *job.given)
    with quiet_blas(min(job.data.X.shape)):
        solutions = solve_path(
            problem,
            job.lambdas,
            starts,
            job.budget,
            plan.solver,
            plan.solver_chunk,
            plan.label("fit"),
            plan.solver_lanes,
        )
    coef, intercept = _lowered(problem, solutions.point) if plan.polish or job.given is None else job.given
    left_out = None if plan.goal == "fit" else _kernel(job, problem, solutions.point, None if plan.polish else starts)
    return _Fits(coef, intercept, solutions.converged, left_out, solutions.point)


def _shortcut(job: Job) -> tuple[_Fits, Array]:
    path, plan = job.tuned, job.plan
    assert path is not None
    coef, intercept, left_out, trusted = path.run(
        job.data, job.lambdas, job.budget, job.tuned_leaves_out, plan.label("path"), plan.solver_lanes
    )
    if left_out is None and job.plan.goal != "fit":
        problem = prepare(job.data)
        left_out = _kernel(job, problem, _lifted(problem, coef, intercept), None)
    return _Fits(coef, intercept, namespace(coef).ones(len(coef), bool), left_out), trusted


def _kernel(job: Job, problem: Problem, points: Point, given: Point | None) -> LeftOut:
    plan = job.plan
    chunks = chunked((job.lambdas, points, given), plan.kernel_chunk)
    with quiet_blas(min(job.data.X.shape)):
        found = each(
            lambda chunk: approximate(problem, chunk[0], chunk[1], chunk[2], job.request, plan.kernel),
            chunks,
            plan.label("leverage"),
            plan.lanes,
        )
    return unchunked(found, len(job.lambdas))


def _made_exact(job: Job, fits: _Fits) -> LeftOut:
    """Refit at every λ, or at those that could have the least risk."""
    assert fits.left_out is not None and job.scoring is not None
    plan, path, sources = job.plan, job.tuned, (job.lambdas, fits)
    walks = path is not None and path.model == "lasso" and not job.request.grouped
    prepared, null = lasso_exact.prepare(job.data, path.weights) if path is not None and walks else (None, None)
    problem = None if walks else prepare(job.data)
    # Threads that take whole λ never wait for each other, but need many that are quick.
    outer = plan.lanes if walks and plan.goal == "loo" and len(job.lambdas) >= 4 * plan.lanes else 1
    lanes = plan.lanes // outer

    def refit_at(swept: Any, index: Any) -> tuple[Any, tuple[Array, Array]]:
        if problem is not None:
            return None, _refit(job, problem, *take(sources, index), lanes)
        lam, fit = take(sources, index)
        swept = lasso_exact.moved(*stop_gradient((swept, fit.coef)))
        return swept, with_fallback(
            functools.partial(_walk, lanes=lanes),
            lambda job, _, lam, fit: _refit(job, prepare(job.data), lam, fit, lanes),
            *(job, (prepared, swept), lam, fit),
        )

    refits = Refits(refit_at, null, plan.label("leave-out" if plan.goal == "loo" else "refine"))
    if plan.goal == "loo":
        return refit_all(refits, fits.left_out, fits.converged, outer)
    return refine(refits, fits.left_out, fits.converged, job.lambdas, job.scoring, job.doubt)


def _refit(job: Job, problem: Problem, lam: Array, fit: _Fits, lanes: int) -> tuple[Array, Array]:
    assert job.request.packs is not None
    point = fit.points if fit.points is not None else take(_lifted(problem, fit.coef[None], fit.intercept[None]), 0)
    method = dataclasses.replace(job.plan.solver, batched=False)
    return refit(problem, lam, point, job.request.packs, job.budget, method, lanes)


def _walk(job: Job, shared: tuple[Any, Any], lam: Array, fit: _Fits, lanes: int) -> tuple[tuple[Array, Array], Array]:
    assert job.tuned is not None and fit.left_out is not None
    shifts, solved = lasso_exact.lasso_refit(*shared, job.tuned.factor * lam, fit.coef, job.budget, lanes)
    xp, weights = namespace(shifts, job.data), job.data.weights
    moved = job.data.y + shifts / xp.sqrt(xp.where(weights > 0, weights, 1))
    return (xp.where(weights > 0, moved, fit.left_out.fitted), solved), solved


@jax.jit
def _lifted(problem: Problem, coef: Array, intercept: Array) -> Point:
    return jax.lax.map(lambda fit: problem.lifted(*fit), (coef, intercept))


@jax.jit
def _lowered(problem: Problem, points: Point) -> tuple[Array, Array]:
    return jax.vmap(problem.lowered)(points)


@functools.partial(compiled, static=None)
def _summarize(lambdas: Array, fits: _Fits, scoring: Scoring | None, doubt: Doubt) -> Path:
    left_out = fits.left_out
    status = jnp.where(fits.converged, Status.OK if left_out is None else left_out.status, Status.NOT_CONVERGED).astype(
        jnp.int32
    )
    if left_out is None or scoring is None:
        return Path(lambdas, fits.coef, fits.intercept, status)
    risk, error = scoring.risk(left_out), scoring.standard_error(scoring.values(left_out.predictions))
    usable = (status == Status.OK) | (status == Status.NOT_OPTIMAL)
    scored = usable & jnp.isfinite(risk)
    known = usable | (status == Status.SATURATED)
    exact = left_out.exact & usable[:, None]
    return Path(
        lambdas,
        fits.coef,
        fits.intercept,
        jnp.where(usable & ~scored, jnp.int32(Status.METRIC_NOT_FINITE), status),
        predictions=jnp.where(known[:, None] & ~jnp.isnan(left_out.predictions), left_out.predictions, jnp.inf),
        leverage=jnp.nan_to_num(left_out.leverage, nan=1.0),
        risk=jnp.where(scored, risk, jnp.inf),
        risk_se=jnp.where(scored, error, jnp.inf),
        exact=exact,
        in_doubt=~usable | doubt.matters(left_out, scoring, risk, error),
        leaves_face=left_out.leaves_face,
    )
