"""The paper's method as plain functions of pytrees, to build on. The path functions are made of these.

Each works under `jit`, `vmap` and `grad`, and does the same outside them. It computes in JAX's own dtypes, so in
float32 unless x64 is on. None refits, warns or prints: a wrong shape raises, and a bad value shows in `status`.

>>> import jax, numpy as np
>>> from alojax import losses, regularizers
>>> X = np.random.default_rng(0).standard_normal((60, 8))
>>> lasso = problem(X, 3 * X[:, 0] + np.sin(np.arange(60)), losses.squared(), regularizers.l1())
>>> fits = solve_path(lasso, lambda_grid(lasso, n_lambdas=10))
>>> left_out = jax.vmap(alo, (None, 0))(lasso, fits)
>>> risk(lasso, left_out.predictions).shape
(10,)
"""

from alojax.core._fit import Fit, adopt, lambda_grid, solve, solve_path
from alojax.core._kernel import hat, prox_jacobian
from alojax.core._problem import Problem, problem, risk
from alojax.core._steps import Coefficients, LeftOut, alo, respond, without

__all__ = [
    "Coefficients",
    "Fit",
    "LeftOut",
    "Problem",
    "adopt",
    "alo",
    "hat",
    "lambda_grid",
    "problem",
    "prox_jacobian",
    "respond",
    "risk",
    "solve",
    "solve_path",
    "without",
]
