"""The route of the lasso: a homotopy in λ for the fits, and one in yᵢ for each row's refit, both on one tableau."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np
from jax import Array

from alojax._homotopy import lasso_exact
from alojax._homotopy.lasso_path import lasso_path
from alojax._jax.control import tracing
from alojax._job import Fits, Job
from alojax._problem import fusion
from alojax._refit.method import Refit
from alojax._routes import gates, general, working_set
from alojax._routes.protocol import Refits, Route, in_one_step
from alojax._solve.lambda_range import null_range
from alojax.regularizers._elastic_net import L1

_WALKED, _REPAIRED = 128, 32  # Rows in a batch of walks: of all rows, and of a few.


def _applies(job: Job) -> bool:
    n, p = job.data.X.shape
    lasso = job.data.loss.quadratic and gates.only(job, L1) is not None
    return lasso and gates.pivots(job) and p <= max(n, gates.TABLEAU_SIZE)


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


def _refits(job: Job) -> Refits:
    others, (n, p) = working_set.refits(job), job.data.X.shape
    if job.request.grouped or (tracing() and job.plan.goal == "alo"):
        return others
    prepared, null = lasso_exact.prepare(job.data, gates.only(job, L1).weights)
    factor, size = (
        fusion.factor(job.data.terms[0].operator),
        min(_REPAIRED if job.plan.goal == "alo" else _WALKED, n),
    )

    def at(swept: lasso_exact.Tableau, lam: Array, fit: Fits) -> tuple[lasso_exact.Tableau, Iterable[Refit]]:
        swept, start = lasso_exact.moved(swept, prepared, fit.coef)
        walk = functools.partial(lasso_exact.walked, prepared, swept, start, factor * lam, job.budget, job.folds)
        # The long walks of a wide problem are worth trying in single precision first.
        dtypes = [np.float32] * (p > n) + [np.float64]
        walks = [Refit(functools.partial(functools.partial, walk, dtype), size) for dtype in dtypes]
        return swept, itertools.chain(walks, others.at(None, lam, fit)[1])

    return Refits(at, null)


ROUTE = Route(_applies, _lambda_range, _fits, _refits, working_set.models)
