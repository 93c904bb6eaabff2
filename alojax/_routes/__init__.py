"""The ways from a job to its fits. All give the same result; the first that applies is the fastest."""

from alojax._job import Job
from alojax._routes import general, kinks, lasso, ridge, svm, working_set
from alojax._routes.protocol import Route

GENERAL = general.ROUTE
ROUTES = [lasso.ROUTE, ridge.ROUTE, svm.ROUTE, kinks.ROUTE, working_set.ROUTE, GENERAL]


def route_for(job: Job) -> Route:
    """The first route that applies."""
    return next(route for route in ROUTES if route.applies(job))
