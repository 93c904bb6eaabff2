"""Ridge regression at every λ from one eigendecomposition, of the smaller of XᵀX and XXᵀ, for all outputs."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from alojax._fast.homotopy import gates
from alojax._fast.homotopy.least_squares import LeastSquares
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.routes import general
from alojax._fast.routes.protocol import Route, in_one_step
from alojax._input.data import Data
from alojax._jax.backend import compiled
from alojax._jax.control import chunked, unchunked
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along
from alojax.core._leave_out.approximate import Request
from alojax.core._linear.matrix import gram
from alojax.core._problem import Problem
from alojax.core._status import Status


def _applies(problem: Problem, plan: Plan) -> bool:
    """Its work is in large products, so it suits an accelerator and the batched schedule too."""
    return plan.free and problem._data.loss.quadratic and gates.plain_ridge(problem._data)


def _fits(problem: Problem, lambdas: Array, plan: Plan, request: Request | None) -> Fits:
    return in_one_step(plan, lambda: _path(problem._data, gates.scaled(problem._data, lambdas), request is not None))


@functools.partial(compiled, static="leave_out")
def _path(data: Data, lambdas: Array, leave_out: bool) -> Fits:
    """The fits, and their exact leave-one-out predictions if asked."""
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

    if data.outputs:  # One λ already makes large products, and its n × K intermediate results stay in the cache.
        found = unchunked(jax.lax.map(lambda one: fits(*one), chunked((lam, slack), 1)), None)
    else:
        found = fits(lam, slack)
    if found.left_out is None:
        return found
    sound = values[0] + lambdas > tolerances(X.dtype).saturation * values[-1]
    status = jnp.where(sound, found.left_out.status, Status.ILL_CONDITIONED).astype(jnp.int32)
    return found._replace(left_out=found.left_out._replace(status=status))


ROUTE = Route("ridge", _applies, general.lambda_range, _fits)
