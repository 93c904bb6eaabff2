"""The ways from a job to its fits. All give the same result; the first that applies is the fastest."""

import dataclasses
import functools

import jax
import numpy as np

from alojax._fast import log
from alojax._fast.job import Fits, Job
from alojax._fast.proposals import Judge
from alojax._fast.routes import general, kinks, lasso, ridge, svm, working_set
from alojax._fast.routes.protocol import GaveUpError, Route
from alojax._jax.control import tracing
from alojax._jax.lapack import unbatched

GENERAL = general.ROUTE
ROUTES = [lasso.ROUTE, ridge.ROUTE, svm.ROUTE, kinks.ROUTE, working_set.ROUTE, GENERAL]


def route_for(job: Job) -> Route:
    """The first route that applies."""
    return next(route for route in ROUTES if route.applies(job))


def routed(job: Job) -> Fits:
    """The job's fits. A faster route only proposes them: what fails the core's test is left to the core's solver."""
    if (route := route_for(job)) is GENERAL:
        return general.fits(job)
    if tracing():  # The solver's loop is the only fallback there, and gives all derivatives too.
        log.traced("fits", [route.name, GENERAL.name])
        bare = dataclasses.replace(job, plan=dataclasses.replace(job.plan, goal="fit"), prepared=None)
        # `unbatched` cannot take a function that closes over arrays, and `jit` hides those from it.
        return general.fits(job, *unbatched(jax.jit(functools.partial(_traced, route)))(jax.lax.stop_gradient(bare)))
    try:
        proposed = route.fits(job)
    except GaveUpError as error:
        log.fallback(route.name, str(error))
        return general.fits(job)
    if failures := np.count_nonzero(~(passed := Judge(job).of_fits(proposed))):
        log.fallback(route.name, f"its fits at {failures} λ fail the test of optimality")
        return general.fits(job, proposed._replace(left_out=None), passed)
    log.route(route.name, len(job.lambdas))
    return general.completed(job, proposed)


def _traced(route: Route, job: Job) -> tuple[Fits, jax.Array | None]:
    """The solver's first look at a start is the test. But among kinks, its steps could lose a start that just fails."""
    proposed = route.fits(job)
    return proposed, Judge(job).of_fits(proposed) if job.data.loss.kinked else None
