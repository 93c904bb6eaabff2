"""The route of the linear SVM on many columns: a homotopy on its dual. It fails where rows tie on the kink."""

from jax import Array

from alojax._fast.homotopy import gates
from alojax._fast.homotopy.svm_path import svm_path
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.routes import general, kinks
from alojax._fast.routes.protocol import Route, in_one_step
from alojax.core._leave_out.approximate import Request
from alojax.core._problem import Problem
from alojax.losses._kinked import Hinge


def _applies(problem: Problem, plan: Plan) -> bool:
    data, (n, p) = problem._data, problem._data.X.shape
    svm = isinstance(data.loss, Hinge) and gates.plain_ridge(data)
    return svm and gates.pivots(data, plan) and n <= min(2 * p, max(p, gates.TABLEAU_SIZE))


def _lambda_range(problem: Problem, plan: Plan) -> tuple[float, float]:
    return (kinks.ROUTE if kinks.ROUTE.applies(problem, plan) else general).lambda_range(problem, plan)


def _fits(problem: Problem, lambdas: Array, plan: Plan, request: Request | None) -> Fits:
    data = problem._data
    return in_one_step(plan, lambda: svm_path(data, gates.scaled(data, lambdas), plan.budget, request is not None))


ROUTE = Route("svm", _applies, _lambda_range, _fits)
