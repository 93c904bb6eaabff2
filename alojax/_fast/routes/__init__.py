"""The ways from a problem to its fits. All give the same result; the first that applies is the fastest."""

import functools
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from alojax._fast import log
from alojax._fast.plan import Plan
from alojax._fast.proposals import Judge
from alojax._fast.results import Fits
from alojax._fast.routes import general, kinks, lasso, ridge, svm, working_set
from alojax._fast.routes.protocol import Route
from alojax._input.sparse import Sparse
from alojax._jax.control import replaced, take
from alojax._jax.lapack import unbatched
from alojax.core._leave_out.approximate import Request
from alojax.core._problem import Problem, posed
from alojax.core._status import Status

ROUTES = [lasso.ROUTE, ridge.ROUTE, svm.ROUTE, kinks.ROUTE, working_set.ROUTE]


def _applicable(problem: Problem, plan: Plan) -> Iterator[Route]:
    return (route for route in ROUTES if plan.choice.allows(route.name) and route.applies(problem, plan))


def lambda_range(problem: Problem, plan: Plan) -> tuple[float, float]:
    """That of the first route that applies."""
    route = next(_applicable(problem, plan), None)
    return general.lambda_range(problem, plan) if route is None else route.lambda_range(problem, plan)


def routed(problem: Problem, lambdas: Array, plan: Plan, request: Request | None) -> Fits:
    """The fits, with ALO if there is a request.

    Faster routes only propose them. Each λ goes down the table until a fit passes the core's test, and what none has
    solved is left to the core's solver.
    """
    if plan.traced:
        return general.fits(problem, lambdas, plan, request, *_proposed_in_trace(problem, lambdas, plan))
    found, passed = _proposed(problem, lambdas, plan, request if request is not None and request.plain else None)
    if found is None:
        return general.fits(problem, lambdas, plan, request, None, None)
    if passed.all() or (plan.scouting and passed[0] and np.array_equal(passed, found.converged)):
        return general.completed(problem, lambdas, plan, request, found)
    if found.left_out is None:
        return general.fits(problem, lambdas, plan, request, found, passed)
    solved, again = general.fits(problem, lambdas, plan, None, found.bare, passed), np.flatnonzero(~passed)
    redone = general.completed(problem, take(lambdas, again), plan, request, take(solved, again)).left_out
    return solved._replace(left_out=replaced(jax.tree.map(np.array, found.left_out), again, redone))


def _proposed(problem: Problem, lambdas: Array, plan: Plan, request: Request | None) -> tuple[Fits | None, np.ndarray]:
    """The last proposal at each λ, if any route applies; and whether it has passed."""
    found, passed = None, np.zeros(len(lambdas), bool)
    for route in _applicable(problem, plan):
        left = np.flatnonzero(~passed)
        log.route(route.name, left.size)
        proposed = route.fits(problem, own := take(lambdas, left), plan, request)
        passed[left] = Judge(problem._data, plan.budget).of_fits(own, proposed)
        # On an ill-conditioned face a fit can pass and yet be far off. The core can factor that by QR, if X is dense.
        if proposed.left_out is not None and not isinstance(problem._data.X, Sparse):
            passed[left] &= np.asarray(proposed.left_out.status) == Status.OK
        if found is not None and proposed.multipliers is None:
            found = found._replace(multipliers=None)
        found = proposed if found is None else replaced(jax.tree.map(np.array, found), left, proposed)
        if passed.all():
            break
        log.fallback(route.name, take(lambdas, ~passed))
    return found, passed


def _proposed_in_trace(problem: Problem, lambdas: Array, plan: Plan) -> tuple[Fits | None, Array | None]:
    """By the first route alone. The solver's loop is the only fallback there, and gives all derivatives too."""
    if (route := next(_applicable(problem, plan), None)) is None:
        return None, None
    log.traced("fits", [route.name, general.NAME])
    fixed = jax.lax.stop_gradient((posed(problem._data, problem._valid), lambdas, plan))
    # `unbatched` cannot take a function that closes over arrays, and `jit` hides those from it.
    return unbatched(jax.jit(functools.partial(_tested, route)))(*fixed)


def _tested(route: Route, problem: Problem, lambdas: Array, plan: Plan) -> tuple[Fits, Array | None]:
    """The solver's first look at a start is the test. But among kinks, its steps could lose a start that just fails."""
    data, proposed = problem._data, route.fits(problem, lambdas, plan, None)
    return proposed, Judge(data, plan.budget).of_fits(lambdas, proposed) if data.loss.kinked else None
