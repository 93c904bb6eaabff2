"""Ridge regression at every λ from one eigendecomposition, of the smaller of XᵀX and XXᵀ, for all outputs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from alojax._fast import log
from alojax._fast.homotopy import gates
from alojax._fast.homotopy.least_squares import LeastSquares
from alojax._fast.job import Fits, Job
from alojax._fast.routes import general
from alojax._fast.routes.protocol import Route, in_one_step
from alojax._input.data import Data
from alojax._jax.backend import compiled
from alojax._jax.control import chunked, tracing, unchunked
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along
from alojax.core._linear.matrix import gram
from alojax.regularizers._elastic_net import Ridge


def _applies(job: Job) -> bool:
    """Its work is in large products, so it suits an accelerator and the batched schedule too."""
    ridge, usual = gates.only(job, Ridge), job.given is None and job.plan.kernel.framework == "auto"
    return usual and job.data.loss.quadratic and ridge is not None and ridge.weights is None


def _fits(job: Job) -> Fits:
    fits, sound = in_one_step(job, lambda: _path(job.data, gates.scaled_lambdas(job), job.plain_alo))
    if tracing() or sound:
        return fits
    log.fallback(ROUTE.name, "X is too ill-conditioned for its leverages")
    return fits._replace(left_out=None)


@functools.partial(compiled, static="leave_out")
def _path(data: Data, lambdas: Array, leave_out: bool) -> tuple[Fits, Array]:
    """The fits, their exact leave-one-out predictions if asked, and whether the eigenvalues suffice for those."""
    problem = LeastSquares.of(data, normalize=False)
    X, y, lam, tall = problem.X, problem.y, lambdas[:, None], data.X.shape[0] > data.X.shape[1]
    if tall:
        values, vectors = jnp.linalg.eigh(gram(X), symmetrize_input=False)
        targets = vectors.T @ (y.T @ X).T
        slack = problem.slack - (1 / (values + lam)) @ ((X @ vectors) ** 2).T
    else:
        # The intercept's direction and dropped rows have eigenvalue zero, which would pass for ill-conditioning.
        kernel, constant, dropped = X @ X.T, jnp.sqrt(1 - problem.slack), data.weights == 0
        lift = jnp.mean(jnp.diag(kernel))
        kernel = kernel + lift * (constant[:, None] * constant + jnp.diag(dropped.astype(X.dtype)))
        values, vectors = jnp.linalg.eigh(kernel, symmetrize_input=False)
        targets = vectors.T @ y
        slack = (lam / (values + lam)) @ (vectors**2).T - constant**2 * lam / (lift + lam)
        slack = jnp.where(dropped, 1, slack)

    def fits(lam: Array, slack: Array) -> Fits:
        solved = jnp.moveaxis(along(1 / (values + lam), targets[None]) * targets, 1, -1) @ vectors.T
        coef, residuals = jnp.moveaxis(solved if tall else solved @ X, -1, 1), None
        if not tall:  # A weak ridge all but interpolates, and its residuals are λ times the dual solution.
            roots = jnp.sqrt(jnp.where(dropped, jnp.inf, data.weights))
            residuals = jnp.moveaxis(along(lam, solved) * solved / roots, -1, 1)
        return problem.fits(data, coef, slack if leave_out else None, True, residuals)

    sound = jnp.all(values[0] + lambdas > tolerances(X.dtype).saturation * values[-1])
    if not data.outputs:
        return fits(lam, slack), sound
    # One λ already makes large products, and its n × K intermediate results stay in the cache.
    return unchunked(jax.lax.map(lambda one: fits(*one), chunked((lam, slack), 1)), None), sound


ROUTE = Route("ridge", _applies, general.lambda_range, _fits)
