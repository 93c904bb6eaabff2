"""The route of the lasso: a homotopy in λ."""

from jax import Array

from alojax._fast.homotopy import gates
from alojax._fast.homotopy.lasso_path import lasso_path
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.routes import working_set
from alojax._fast.routes.protocol import Route, in_one_step
from alojax.core._leave_out.approximate import Request
from alojax.core._problem import Problem
from alojax.regularizers._elastic_net import L1


def _applies(problem: Problem, plan: Plan) -> bool:
    """Under a trace it would take as long to compile as the general route, which is there anyway."""
    return gates.lasso(problem._data, plan) and not plan.traced


def _fits(problem: Problem, lambdas: Array, plan: Plan, request: Request | None) -> Fits:
    data = problem._data
    weights, scaled = gates.only(data, L1).weights, gates.scaled(data, lambdas)
    return in_one_step(plan, lambda: lasso_path(data, weights, scaled, plan.budget, request is not None))


ROUTE = Route("lasso", _applies, working_set.ROUTE.lambda_range, _fits)
