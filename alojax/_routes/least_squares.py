"""A weighted squared loss with offset and intercept, as plain least squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from alojax._leave_out.approximate import LeftOut
from alojax._problem.design import column_statistics
from alojax._problem.problem import Data
from alojax._routes.job import Fits
from alojax._tolerances import tolerances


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
        return LeastSquares(X, root * (data.y - data.offset - level), norms, means, level, 1 - share)

    def fits(self, data: Data, coef: Array, slack: Array | None, exact: bool) -> Fits:
        """The result for coefficients of the scaled columns, and each row's 1 − leverage."""
        assert isinstance(data.X, Array)
        coef = coef / self.norms
        intercept, left_out = self.level - coef @ self.means, None
        residuals = data.y - data.offset - coef @ data.X.T - intercept[:, None]
        if slack is not None:
            saturated = slack <= tolerances(slack.dtype).saturation
            left_out = LeftOut.of_steps(data.y - residuals, residuals - residuals / slack, 1 - slack, saturated, exact)
        return Fits(coef, intercept, -data.weights * residuals, jnp.ones(len(coef), bool), left_out)
