"""Which problems the working set takes, and a problem as its model."""

import numpy as np

from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.working_set import path
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum
from alojax._input.data import Data
from alojax._jax.backend import platform
from alojax._jax.control import remembered
from alojax.core._problem import Problem

_LARGEST = 8192  # The side of a system, which then takes 0.5 GB.


def applies(problem: Problem, plan: Plan) -> bool:
    """A user's loss that may have kinks is tried too. If a row lies on one, the steps fail."""
    data = problem._data
    on_host = not plan.traced and platform() == "cpu" and not data.sharded and data.X.dtype == np.float64
    if not (on_host and plan.in_turn and data.loss.differentiable and not data.further_rows):
        return False
    # Without curvature at the null model, Newton's method has nowhere to begin.
    steps = model_of(problem, plan).steps
    return bool(np.isfinite(steps).all() and (steps > 0).all())


def model_of(problem: Problem, plan: Plan) -> Model:
    """The stages of a call share one, and so one copy of X."""
    return _model(problem._data, min(plan.kernel.limit, _LARGEST))


@remembered
def _model(data: Data, limit: int) -> Model:
    return Model.of(data, limit)


def optimum_at(model: Model, plan: Plan, lam: float, fit: Fits) -> Optimum | None:
    """The working set's form of a fit that any route has found."""
    return path.at_fit(model, lam, model.joined(fit.coef, fit.intercept), plan.budget)
