"""Exact leave-out for any model: steps on the full fit's factorization, then the solver from where they end.

Those steps follow the changes of face where the operators are separable, and else are the ALO step alone. The solver
first checks its start, so it factors a face only for a group whose steps did not reach its solution.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._core.backend import compiled
from alojax._core.control import choose, each, namespace
from alojax._core.tolerances import tolerances
from alojax._leave_out.follow import Response, follow, followable, response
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
    stepped = packs.rows.shape[1] <= STEPPED_ROWS
    full = response(problem, lam, point, method) if stepped and followable(problem) else None
    predictions, converged = each(
        lambda pack: _refit_pack(problem, lam, point, full, pack, budget, method), packs, lanes=lanes
    )
    return _spread(packs, predictions, point.fitted[: problem.n]), namespace(converged).all(converged)


_spread = jax.jit(Packs.spread)


@compiled
def _refit_pack(
    problem: Problem, lam: Array, point: Point, full: Response | None, pack: Packs, budget: Budget, method: Method
) -> tuple[Array, Array]:
    fixed, fixed_lam, point = stop_gradient((problem, lam, point))
    rows, n = pack.safe_rows(problem.n), problem.n
    leads = (pack.groups != jnp.append(-n, pack.groups[:-1])) & (pack.rows < n)
    starts = None
    if full is not None:
        members = jax.vmap(pack.members, (0, None))(jnp.arange(rows.size), n)
        starts = follow(fixed, fixed_lam, full, members, stop_gradient(budget.tol))
    elif rows.size <= STEPPED_ROWS:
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
