"""The one test of "solved", which every fit and refit passes, from whatever route.

A point has slopes v of the loss and a subgradient s of the penalty. It is a solution if they balance, Aᵀv + s = 0, and
belong to its predictions. The balance is judged in each column by itself, against the forces Σᵢ |aᵢⱼ||vᵢ| that act
there. So a point that passes solves a problem whose entries differ by a share `tol` of themselves.
No unit of X, y or λ enters, and a weak penalty cannot hide behind a large column or a large residual.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.control import Values, namespace
from alojax._jax.tolerances import tolerances
from alojax.core._prepared import Point, Prepared
from alojax.core._side import Side
from alojax.core._solve.face import Arguments

# A prediction is held to this share of `tol`. Its terms can be far larger than the residuals that decide the fit.
FIRMER = 1e-2


def slack(terms: Values, tol: Values) -> Values:
    """How far a prediction may lie from where its slope holds, given the total size of its terms."""
    return (FIRMER * tol + tolerances(terms.dtype).rounding) * terms


def allowance(magnitudes: Callable[[Values], Values], slopes: Values, doubt: Values, tol: Values) -> Values:
    """The imbalance that each column may keep. `magnitudes` is the product with |A|ᵀ.

    A slope below its `doubt` may be all error, as that of a row which a column of its own fits exactly.
    """
    xp, slopes = namespace(slopes, doubt, tol), abs(slopes)
    return magnitudes((tol + tolerances(slopes.dtype).rounding) * slopes + xp.minimum(slopes, doubt))


def unmet(problem: Prepared, at: Arguments, point: Point, linear: Point, size: Array, tol: Array) -> Array:
    """The columns, and then the rows, in which a point of the prox maps at `at` fails the test.

    `linear` satisfies both linear equations. `size` is the norm of the arguments in the metric of the problem's steps.
    """
    tolerance, magnitudes = tolerances(size.dtype), problem.design.magnitudes
    typical = size / (at.columns.size + at.rows.size) ** 0.5

    def rounded(side: Side, z: Array, step: Array) -> Array:
        """The size to which the rounding of a prox is relative. One that mixes its entries spreads it over them."""
        shares = np.where(side.where(lambda operator: operator.separable), tolerance.root, 1).astype(z.dtype)
        return abs(z) + shares * typical * jnp.sqrt(step)

    columns = rounded(problem.columns, at.columns, problem.column_step)
    terms = magnitudes.dot(jnp.where(point.coef == 0, 0, columns)) + rounded(problem.rows, at.rows, problem.row_step)
    allowed = allowance(magnitudes.tdot, point.multiplier, slack(terms, tol) / at.row_step, tol)
    # A small column that shares its step with large ones may not hide behind their rounding.
    noise = jnp.minimum(
        tolerance.rounding * columns, tolerance.accuracy * size * problem.column_step / jnp.sqrt(problem.own_step)
    )
    balanced = abs(point.subgradient - linear.subgradient) <= allowed + noise / at.column_step
    return ~jnp.concatenate([balanced, abs(point.fitted - linear.fitted) <= slack(terms, tol)])
