"""The derivative of refitted predictions.

Which rows are refitted, and how, is decided by loops that have no reverse derivative. So they run on constants, and
this adds a term that is zero but carries each refit's implicit derivative.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from alojax._input.folds import Folds
from alojax._jax.control import choose, largest_of_a_batch
from alojax._repair.refitter import queued
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Method
from alojax.core._solve.implicit import attach
from alojax.core._solve.newton import Budget
from alojax.core._solve.path import solve_one

_SKIPPED = 64  # Folds that are passed over at once.


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def carrier(problem: Prepared, lambdas: Array, fixed: tuple[Point, Array, Folds, Budget], method: Method) -> Array:
    """Zeros in the shape of the predictions. `fixed` holds the fits, the refitted cases, the folds and the budget."""
    del method
    return jnp.zeros(fixed[1].shape + problem.outputs, lambdas.dtype)


@carrier.defjvp
def _carrier_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Array, Array]:
    points, refitted, folds, budget = primals[2]

    def predictions(problem: Prepared, lambdas: Array) -> Array:
        zeros = folds.by_case(problem.by_row(jnp.zeros_like(problem.offset)))

        def at_lambda(lam: Array, point: Point, cases: Array) -> Array:
            centres = problem.centres if problem.centres is not None and problem.centres.stratified else None
            full = point if centres is None else attach(problem, lam, point, method)

            def one(fold: Array) -> Array:
                without = problem.without(folds.leaving(fold[None])[0])
                solution = solve_one(without, lam, point, budget, method).point
                drift = 0 if centres is None else (centres.deviations @ (solution.coef - full.coef))[centres.strata]
                fitted = folds.by_case(problem.by_row(solution.fitted) - drift)
                return choose((folds.case_folds == fold) & cases, fitted, zeros)

            def total(function: Callable[[Array], Array], items: Array) -> Array:
                def add(total: Array, item: Array) -> tuple[Array, None]:
                    return total + _if(jnp.any(item < folds.count), lambda: function(item), zeros), None

                return jax.lax.scan(jax.checkpoint(add), zeros, items)[0]

            return total(functools.partial(total, one), queued(folds.of_cases(cases), _SKIPPED)[0])

        def some(item: tuple[Array, Point, Array]) -> Array:
            return _if(item[2].any(), lambda: at_lambda(*item), zeros)

        return jax.lax.map(jax.checkpoint(some), (lambdas, points, refitted))

    with jax.default_matmul_precision("highest"):
        return carrier(*primals, method), jax.jvp(predictions, primals[:2], tangents[:2])[1]


def _if(needed: Array, function: Callable[[], Array], otherwise: Array) -> Array:
    return jax.lax.cond(largest_of_a_batch(needed), function, lambda: otherwise)
