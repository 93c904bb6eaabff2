"""The route of the lasso: a homotopy in λ."""

from alojax._fast.homotopy import gates
from alojax._fast.homotopy.lasso_path import lasso_path
from alojax._fast.job import Fits, Job
from alojax._fast.routes import working_set
from alojax._fast.routes.protocol import Route, in_one_step
from alojax._jax.control import tracing
from alojax.regularizers._elastic_net import L1


def _applies(job: Job) -> bool:
    """Under a trace it would take as long to compile as the general route, which is there anyway."""
    return gates.lasso(job) and not tracing()


def _fits(job: Job) -> Fits:
    weights, lambdas = gates.only(job, L1).weights, gates.scaled_lambdas(job)
    return in_one_step(job, lambda: lasso_path(job.data, weights, lambdas, job.budget, job.plain_alo))


ROUTE = Route("lasso", _applies, working_set.ROUTE.lambda_range, _fits)
