"""The route of the lasso: a homotopy in λ."""

import numpy as np
from jax import Array

from alojax._homotopy import gates
from alojax._homotopy.lasso_path import lasso_path
from alojax._job import Fits, Job
from alojax._problem import fusion
from alojax._routes import general
from alojax._routes.protocol import Route, in_one_step
from alojax._solve.lambda_range import null_range
from alojax.regularizers._elastic_net import L1


def _lambda_range(job: Job) -> tuple[float, float]:
    """From the least λ at which all penalized coefficients are zero, found on the host."""
    data, given = job.data, gates.only(job, L1).weights
    X, weights = np.asarray(data.X), np.asarray(data.weights)
    bounds = np.asarray(fusion.factor(data.terms[0].operator)) * (np.ones(X.shape[1]) if given is None else given)
    free, residual = X[:, bounds == 0], np.asarray(data.y) - np.asarray(data.offset)
    if data.intercept:
        free, residual = (array - weights @ array / weights.sum() for array in (free, residual))
    root = np.sqrt(weights)
    residual = residual - free @ np.linalg.lstsq(root[:, None] * free, root * residual)[0]
    top = float(np.max(np.abs((weights * residual) @ X)[bounds > 0] / bounds[bounds > 0], initial=0))
    return null_range(top, int(np.count_nonzero(weights)), X.shape[1], X.dtype) if top else general.lambda_range(job)


def _fits(job: Job) -> tuple[Fits, Array]:
    weights, lambdas = gates.only(job, L1).weights, gates.scaled_lambdas(job)
    return in_one_step(job, lambda: lasso_path(job.data, weights, lambdas, job.budget, job.plain_alo))


ROUTE = Route("lasso", gates.lasso, _lambda_range, _fits)
