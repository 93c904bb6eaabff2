"""Which jobs the working set takes, and a job as its model."""

import weakref

import numpy as np

from alojax._fast.job import Fits, Job
from alojax._fast.working_set import path
from alojax._fast.working_set.model import Model
from alojax._fast.working_set.newton import Optimum
from alojax._input.data import Data
from alojax._jax.backend import platform
from alojax._jax.control import tracing

_LARGEST = 8192  # The side of a system, which then takes 0.5 GB.
_MODELS: weakref.WeakKeyDictionary[Data, Model] = weakref.WeakKeyDictionary()


def applies(job: Job) -> bool:
    """A user's loss that may have kinks is tried too. If a row lies on one, the steps fail."""
    data = job.data
    on_host = not tracing() and platform() == "cpu" and not data.sharded and data.X.dtype == np.float64
    return on_host and job.usual and data.loss.differentiable and not data.further_rows


def model_of(job: Job) -> Model | None:
    """`None` without curvature at the null model, where Newton's method has nowhere to begin."""
    limit, model = min(job.plan.kernel.limit, _LARGEST), _MODELS.get(job.data)
    if model is None or model.limit != limit:  # The stages of a call share one copy of X, which ends with the call.
        model = _MODELS[job.data] = Model.of(job.data, limit)
    return model if np.isfinite(model.steps).all() and (model.steps > 0).all() else None


def optimum_at(job: Job, lam: float, fit: Fits) -> Optimum | None:
    """The working set's form of a fit that any route has found."""
    model = model_of(job)
    return None if model is None else path.at_fit(model, lam, model.joined(fit.coef, fit.intercept), job.budget)
