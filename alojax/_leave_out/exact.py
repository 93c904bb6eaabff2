"""Exact leave-out for any model: the ALO step from the full fit's factorization, then the solver from there.

The solver first checks its start, so a step that stayed on a piecewise-quadratic face costs no further factorization.
Otherwise each Newton step takes in the changes of face found so far.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._core.backend import compiled
from alojax._core.control import choose, each, namespace
from alojax._core.tolerances import tolerances
from alojax._leave_out.packs import Packs
from alojax._leave_out.steps import leave_out_steps
from alojax._problem.problem import Point, Problem
from alojax._solve.face import Face, Method, arguments, balance
from alojax._solve.implicit import attach
from alojax._solve.newton import Budget, solve

STEPPED_ROWS = 128  # The block step of a larger group, such as a fold, costs more than it saves.


def refit(
    problem: Problem, lam: Array, point: Point, packs: Packs, budget: Budget, method: Method, lanes: int
) -> tuple[Array, Array]:
    """Each row's prediction from the fit without its group, and whether all those fits converged."""
    predictions, converged = each(
        lambda pack: _refit_pack(problem, lam, point, pack, budget, method), packs, lanes=lanes
    )
    return _spread(packs, predictions, point.fitted[: problem.n]), namespace(converged).all(converged)


_spread = jax.jit(Packs.spread)


@compiled
def _refit_pack(
    problem: Problem, lam: Array, point: Point, pack: Packs, budget: Budget, method: Method
) -> tuple[Array, Array]:
    fixed, fixed_lam, point = stop_gradient((problem, lam, point))
    rows, n = pack.safe_rows(problem.n), problem.n
    leads = (pack.groups != jnp.append(-n, pack.groups[:-1])) & (pack.rows < n)
    starts = None
    if rows.size <= STEPPED_ROWS:
        face = Face.at(fixed, fixed_lam, arguments(fixed, point, balance(fixed, point)), method)
        moved, slack = leave_out_steps(face, point, pack)
        # Near saturation the step overshoots by far, and the full fit is the better start.
        usable = jnp.min(jnp.where(pack.together, slack, 1), axis=1) > tolerances(lam.dtype).stiff ** 0.5
        starts = jax.vmap(choose, (0, 0, None))(usable, moved, point)

    def one(found: Array, item: tuple[Array, Point | None]) -> tuple[Array, Array]:
        place, start = item

        def refitted() -> tuple[Array, Array]:
            dropped = pack.members(place, n)
            solution = solve(fixed.without(dropped), fixed_lam, point if start is None else start, budget, method)
            fitted = attach(problem.without(dropped), lam, solution.point, method).fitted
            return jnp.where(dropped[rows], fitted[rows], found), solution.converged

        return jax.lax.cond(leads[place], refitted, lambda: (found, jnp.array(True)))

    return jax.lax.scan(one, jnp.zeros(rows.size, lam.dtype), (jnp.arange(rows.size), starts))
