"""Ridge regression at every λ from one eigendecomposition, of the smaller of XᵀX and XXᵀ."""

import functools

import jax.numpy as jnp
from jax import Array

from alojax._jax.backend import compiled
from alojax._linear.matrix import gram, symmetric_product
from alojax._problem.problem import Data
from alojax._routes import elastic_net, general
from alojax._routes.job import Fits, Job
from alojax._routes.least_squares import LeastSquares
from alojax._routes.protocol import Route, in_one_step
from alojax._tolerances import tolerances
from alojax.regularizers._elastic_net import Ridge


def _applies(job: Job) -> bool:
    return job.data.loss.quadratic and elastic_net.only(job, Ridge) and elastic_net.nets(job)[0].weights is None


def _fits(job: Job) -> tuple[Fits, Array]:
    return in_one_step(job, lambda: _path(job.data, elastic_net.scaled_lambdas(job), job.plain_alo))


@functools.partial(compiled, static="leave_out")
def _path(data: Data, lambdas: Array, leave_out: bool) -> tuple[Fits, Array]:
    """The fits, and their exact leave-one-out predictions if asked."""
    problem = LeastSquares.of(data, normalize=False)
    X, y, lam = problem.X, problem.y, lambdas[:, None]
    if X.shape[0] > X.shape[1]:
        values, vectors = jnp.linalg.eigh(gram(X), symmetrize_input=False)
        coef = ((y @ X) @ vectors / (values + lam)) @ vectors.T
        slack = problem.slack - (1 / (values + lam)) @ ((X @ vectors) ** 2).T
    else:
        # The intercept's direction and dropped rows have eigenvalue zero, which would pass for ill-conditioning.
        kernel, constant, dropped = symmetric_product(X, X), jnp.sqrt(1 - problem.slack), data.weights == 0
        lift = jnp.mean(jnp.diag(kernel))
        kernel = kernel + lift * (constant[:, None] * constant + jnp.diag(dropped.astype(X.dtype)))
        values, vectors = jnp.linalg.eigh(kernel, symmetrize_input=False)
        coef = ((y @ vectors / (values + lam)) @ vectors.T) @ X
        slack = (lam / (values + lam)) @ (vectors**2).T - constant**2 * lam / (lift + lam)
        slack = jnp.where(dropped, 1, slack)
    trusted = jnp.all(values[0] + lambdas > tolerances(X.dtype).saturation * values[-1])
    return problem.fits(data, coef, slack if leave_out else None, exact=True), trusted


ROUTE = Route(_applies, general.lambda_range, _fits, general.refits)
