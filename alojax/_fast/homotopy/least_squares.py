"""A weighted squared loss with offset and intercept, as plain least squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from alojax._fast.results import Fits
from alojax._input.data import Data
from alojax._operator.basis import along
from alojax.core._design import column_statistics
from alojax.core._leave_out.approximate import LeftOut
from alojax.core._leave_out.formula import dual_step_size, saturated


class LeastSquares(NamedTuple):
    """Rows are centred and scaled by √w. `slack` is 1 minus the leverage that the intercept alone gives."""

    X: Array
    y: Array
    norms: Array
    means: Array
    level: Array
    slack: Array

    @staticmethod
    def of(data: Data, normalize: bool) -> "LeastSquares":
        """With `normalize`, columns are divided by their `norms` too."""
        assert isinstance(data.X, Array)
        weights, root = data.weights, jnp.sqrt(data.weights)
        share = data.intercept * weights / weights.sum()
        means, squares = column_statistics(data.X, weights, data.intercept)
        norms = jnp.sqrt(jnp.where((squares > 0) & normalize, squares, 1))
        level = share @ (data.y - data.offset)
        X = root[:, None] * (data.X - means) * jnp.where(squares > 0, 1 / norms, 0)
        return LeastSquares(X, along(root, data.y) * (data.y - data.offset - level), norms, means, level, 1 - share)

    def fits(self, data: Data, coef: Array, slack: Array | None, exact: bool, residuals: Array | None = None) -> Fits:
        """The result for coefficients of the scaled columns, and each row's 1 − leverage.

        `residuals` that are not found as differences, and a slack likewise, keep their digits however small they are.
        """
        assert isinstance(data.X, Array)
        coef = coef / along(self.norms, coef[0])
        intercept, left_out = self.level - jnp.tensordot(coef, self.means, (1, 0)), None
        product = data.X @ coef if data.outputs else coef @ data.X.T
        fitted, precise = data.offset + product + intercept[:, None], residuals is not None
        residuals = data.y - fitted if residuals is None else residuals
        if slack is not None:
            sizes, infinite = (1 / slack - 1, ~(slack > 0)) if precise else (dual_step_size(slack, 1), saturated(slack))
            left_out = LeftOut.of_steps(fitted, -residuals * along(sizes, residuals), 1 - slack, infinite, exact)
        multipliers = (-along(data.weights, data.y) * residuals).reshape(len(coef), -1)
        return Fits(coef.reshape(len(coef), -1), intercept, multipliers, jnp.ones(len(coef), bool), left_out)
