"""Ridge regression at every λ from one eigendecomposition, of the smaller of XᵀX and XXᵀ, for all outputs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from alojax._homotopy import gates
from alojax._homotopy.least_squares import LeastSquares
from alojax._jax.backend import compiled
from alojax._jax.control import chunked, unchunked
from alojax._job import Fits, Job
from alojax._linear.matrix import gram, symmetric_product
from alojax._operator.basis import along
from alojax._problem.problem import Data
from alojax._routes import general
from alojax._routes.protocol import Route, in_one_step
from alojax._tolerances import tolerances
from alojax.regularizers._elastic_net import Ridge


def _applies(job: Job) -> bool:
    """Its work is in large products, so it suits an accelerator and the batched schedule too."""
    ridge, usual = gates.only(job, Ridge), job.given is None and job.plan.kernel.framework == "auto"
    return usual and job.data.loss.quadratic and ridge is not None and ridge.weights is None


def _fits(job: Job) -> tuple[Fits, Array]:
    return in_one_step(job, lambda: _path(job.data, gates.scaled_lambdas(job), job.plain_alo))


@functools.partial(compiled, static="leave_out")
def _path(data: Data, lambdas: Array, leave_out: bool) -> tuple[Fits, Array]:
    """The fits, and their exact leave-one-out predictions if asked."""
    problem = LeastSquares.of(data, normalize=False)
    X, y, lam = problem.X, problem.y, lambdas[:, None]
    if X.shape[0] > X.shape[1]:
        values, vectors = jnp.linalg.eigh(gram(X), symmetrize_input=False)
        targets, rows = vectors.T @ (y.T @ X).T, None
        slack = problem.slack - (1 / (values + lam)) @ ((X @ vectors) ** 2).T
    else:
        # The intercept's direction and dropped rows have eigenvalue zero, which would pass for ill-conditioning.
        kernel, constant, dropped = symmetric_product(X, X), jnp.sqrt(1 - problem.slack), data.weights == 0
        lift = jnp.mean(jnp.diag(kernel))
        kernel = kernel + lift * (constant[:, None] * constant + jnp.diag(dropped.astype(X.dtype)))
        values, vectors = jnp.linalg.eigh(kernel, symmetrize_input=False)
        targets, rows = vectors.T @ y, X
        slack = (lam / (values + lam)) @ (vectors**2).T - constant**2 * lam / (lift + lam)
        slack = jnp.where(dropped, 1, slack)
    trusted = jnp.all(values[0] + lambdas > tolerances(X.dtype).saturation * values[-1])

    def fits(divisors: Array, slack: Array) -> Fits:
        coef = jnp.moveaxis(along(1 / divisors, targets[None]) * targets, 1, -1) @ vectors.T
        coef = jnp.moveaxis(coef if rows is None else coef @ rows, -1, 1)
        return problem.fits(data, coef, slack if leave_out else None, exact=True)

    if not data.outputs:
        return fits(values + lam, slack), trusted
    # One λ already makes large products, and its n × K intermediate results stay in the cache.
    return unchunked(jax.lax.map(lambda one: fits(*one), chunked((values + lam, slack), 1)), None), trusted


ROUTE = Route("ridge", _applies, general.lambda_range, _fits)
