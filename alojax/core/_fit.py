"""Fits: the solver's, along a grid of λ, or another solver's."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax import _checks as checks
from alojax._input import inputs
from alojax._jax.backend import compiled, platform
from alojax._jax.control import choose
from alojax._jax.memory import available_bytes
from alojax._jax.pytree import pytree
from alojax.core._prepared import Point
from alojax.core._problem import Problem, require, require_problem, run, shaped
from alojax.core._solve.given import solves, with_own_subgradient, within_reach
from alojax.core._solve.implicit import attach
from alojax.core._solve.lambda_range import default_range
from alojax.core._solve.newton import MAX_ITER, Budget
from alojax.core._solve.path import cold_start, solve_one
from alojax.core._solve.path import solve_path as solve_in_chunks
from alojax.core._solve.schedule import chunks, first_starts, scratch_bytes
from alojax.core._status import Status

_ADOPTED = 1e-4  # The `tol` of another solver's coefficients. Their face is then nearly always the solution's.


@pytree
class Fit:
    """A solution at one λ, or a stack of them. A pytree.

    Attributes:
        lam: λ.
        coef: β, in the shape of a row of X, with a last axis for K outputs.
        intercept: b₀, or `(K,)`. Zero if the problem has none; under the Cox loss it centres the scores.
        status: A `Status` code. Unless it is `OK`, the coefficients are no solution.
    """

    lam: Array
    coef: Array
    intercept: Array
    status: Array
    _point: Point = dataclasses.field(repr=False)


def require_fit(name: str, fit: Fit, problem: Problem) -> None:
    """Raise unless it is one fit of a problem with these shapes."""
    require_problem(problem)
    require(name, fit, Fit, "solve, solve_path or adopt of alojax.core")
    if jnp.ndim(fit.lam):
        raise ValueError(f"{name} is a stack of fits; use jax.vmap over it, or jax.tree.map to take one.")
    if fit.coef.shape != problem._data.shape or fit._point.fitted.shape != problem._inner.offset.shape:
        raise ValueError(f"{name} belongs to a problem with other rows, columns or penalty terms than {problem}.")


def lambda_grid(problem: Problem, *, n_lambdas: int = 50, min_ratio: float | None = None) -> Array:
    """A falling log grid from the least λ at which the model is null, or as good as null. It has no derivative.

    This is the first range of the default grid, which `alo_path` lengthens if the least risk lies beyond it.

    Args:
        problem: From `problem`. If it is not valid, the grid is NaN.
        n_lambdas: The grid's size.
        min_ratio: Its least λ over its largest. For a lasso the default is 0.001, or 0.01 unless n > p.

    Examples:
        >>> from alojax import core, losses, regularizers
        >>> line = core.problem([[1.0], [2.0]], [1.0, 2.0], losses.squared(), regularizers.l1(), fit_intercept=False)
        >>> [round(float(lam), 2) for lam in lambda_grid(line, n_lambdas=3, min_ratio=0.01)]
        [5.0, 0.5, 0.05]
    """
    require_problem(problem)
    shares = np.linspace(0, 1, checks.whole("n_lambdas", n_lambdas), dtype=problem._dtype)
    ratio = (
        None
        if min_ratio is None
        else inputs.to(checks.parameter("min_ratio", min_ratio, 0, 0, 1, True), problem._dtype)
    )
    return run(_grid, problem, shares, ratio, Budget.of(None, MAX_ITER, problem._dtype))


@compiled
def _grid(problem: Problem, shares: Array, ratio: Array | None, budget: Budget) -> Array:
    problem, budget = stop_gradient(problem), budget.only_if(problem._valid)
    top, bottom = default_range(problem._inner, budget, problem._methods[0], 1, lambda _: None)
    return jnp.where(problem._valid, top * (bottom / top if ratio is None else ratio) ** shares, jnp.nan)


def solve(
    problem: Problem, lam: Any, start: Fit | None = None, *, tol: float | None = None, max_iter: int = MAX_ITER
) -> Fit:
    """The solution at one λ, by Newton steps on its face. Its derivatives follow from the implicit function theorem.

    Args:
        problem: From `problem`.
        lam: λ ≥ 0.
        start: An earlier fit, also of a problem that has the same shapes and other values.
        tol: The share of the forces on a coefficient that may stay out of balance. The default is 1e-11 in float64 and
            1e-5 in float32.
        max_iter: The most steps.

    Examples:
        >>> import jax
        >>> from alojax import core, losses, regularizers
        >>> line = core.problem([[1.0], [2.0]], [1.0, 2.0], losses.squared(), regularizers.l1(), fit_intercept=False)
        >>> round(float(solve(line, 2.5).coef[0]), 4)
        0.5
        >>> round(float(jax.grad(lambda lam: solve(line, lam).coef[0])(2.5)), 4)
        -0.2
    """
    require_problem(problem)
    if start is not None:
        require_fit("start", start, problem)
        start = inputs.cast(start, problem._dtype)
    return run(
        _solved,
        problem,
        shaped("lam", lam, (), problem._dtype),
        start,
        Budget.of(tol, max_iter, problem._dtype),
        apart=True,
    )


@compiled
def _solved(problem: Problem, lam: Array, start: Fit | None, budget: Budget) -> Fit:
    inner, point = problem._inner, cold_start(problem._inner)
    if start is not None:
        near = inner.completed(inner.joined(*problem._into(start.coef, start.intercept)), start._point.multiplier)
        usable = (start.status == Status.OK) | (start.status == Status.NOT_OPTIMAL) & within_reach(inner, near)
        point = choose(usable, near, point)
    solution = solve_one(inner, lam, point, budget.only_if(problem._valid), problem._methods[0])
    return _fit(problem, lam, solution.point, solution.converged)


def solve_path(problem: Problem, lambdas: Any, *, tol: float | None = None, max_iter: int = MAX_ITER) -> Fit:
    """The fits at `lambdas`, stacked along a first axis. The keywords are those of `solve`.

    On a CPU each fit starts from those before it, so falling λ are the quickest. On an accelerator several are solved
    side by side.

    Examples:
        >>> from alojax import core, losses, regularizers
        >>> line = core.problem([[1.0], [2.0]], [1.0, 2.0], losses.squared(), regularizers.l1(), fit_intercept=False)
        >>> [round(float(coef), 4) for coef in solve_path(line, [6.0, 2.5]).coef[:, 0]]
        [0.0, 0.5]
    """
    require_problem(problem)
    lambdas = checks.numbers("lambdas", lambdas, 1)
    if lambdas.size == 0:
        raise ValueError("lambdas is empty.")
    return run(_path, problem, inputs.to(lambdas, problem._dtype), Budget.of(tol, max_iter, problem._dtype), apart=True)


@compiled
def _path(problem: Problem, lambdas: Array, budget: Budget) -> Fit:
    data, (solver, kernel), batched = problem._data, problem._methods, platform() != "cpu"
    size = chunks(lambdas.size, scratch_bytes(data, kernel.limit), available_bytes())[0] if batched else 1
    budget, solver = budget.only_if(problem._valid), dataclasses.replace(solver, batched=batched)
    starts = first_starts(data, problem._inner, lambdas, budget, solver)
    found = solve_in_chunks(problem._inner, lambdas, starts, budget, solver, size, None, 1)
    return jax.vmap(functools.partial(_fit, problem))(lambdas, *found)


def adopt(problem: Problem, lam: Any, coef: Any, intercept: Any = None) -> Fit:
    """The fit of another solver's coefficients, which stay as they are.

    Its status is `NOT_OPTIMAL` unless they pass the test of `solve` with `tol=1e-4`. If the loss is smooth and the
    penalty has one prox, no solver runs; else one finds the multipliers that go with the coefficients. Derivatives are
    those of a solution, as from `solve`, so the other solver needs none.

    Args:
        problem: From `problem`.
        lam: The λ of the coefficients. The loss is summed, so that is n times glmnet's.
        coef: β.
        intercept: b₀, if and only if the problem has one.

    Examples:
        >>> from alojax import Status, core, losses, regularizers
        >>> line = core.problem([[1.0], [2.0]], [1.0, 2.0], losses.squared(), regularizers.l1(), fit_intercept=False)
        >>> [Status(int(adopt(line, 2.5, [coef]).status)).name for coef in (0.5, 0.6)]
        ['OK', 'NOT_OPTIMAL']
    """
    require_problem(problem)
    data, dtype = problem._data, problem._dtype
    if data.intercept and intercept is None:
        raise ValueError(
            "intercept is missing, but the problem has one; give it, or pass fit_intercept=False to problem."
        )
    if not data.intercept and intercept is not None:
        raise ValueError("intercept is given, but the problem has none, by fit_intercept=False or as Cox's; drop it.")
    intercept = shaped("intercept", np.zeros(data.outputs) if intercept is None else intercept, data.outputs, dtype)
    given = shaped("lam", lam, (), dtype), shaped("coef", coef, data.shape, dtype), intercept
    return run(_adopted, problem, *given, Budget.of(None, MAX_ITER, dtype))


@compiled
def _adopted(problem: Problem, lam: Array, coef: Array, intercept: Array, budget: Budget) -> Fit:
    fixed, method = stop_gradient(problem), problem._methods[0]
    inner, valid = fixed._inner, problem._valid & jnp.isfinite(coef.sum() + intercept.sum())
    point = inner.lifted(*fixed._into(*stop_gradient((coef, intercept))))
    if inner.loss.kinked or not inner.loss.loss.differentiable or problem._data.further_rows:
        solution = solve_one(inner, stop_gradient(lam), point, budget.only_if(valid), method).point
        point = inner.completed(point.coef, solution.multiplier)
    optimal = solves(inner, stop_gradient(lam), point, jnp.asarray(_ADOPTED, lam.dtype))
    point = with_own_subgradient(inner, stop_gradient(lam), point)
    fit = _fit(problem, lam, attach(problem._inner, lam, point, method), jnp.array(True))
    status = jnp.where(
        valid, jnp.where((fit.status == Status.OK) & ~optimal, Status.NOT_OPTIMAL, fit.status), Status.INVALID_INPUT
    )
    # The values are the given ones, without the rounding of the way there and back.
    coef, own = (stop_gradient(x) + (y - stop_gradient(y)) for x, y in ((coef, fit.coef), (intercept, fit.intercept)))
    kept = problem._data.intercept and not problem._data.loss.coupled
    return dataclasses.replace(
        fit, coef=coef, intercept=own if kept else fit.intercept, status=status.astype(jnp.int32)
    )


def _fit(problem: Problem, lam: Array, point: Point, converged: Array) -> Fit:
    model = problem._inner.lowered(point.coef)
    status = jnp.where(converged, Status.OK, Status.NOT_CONVERGED)
    if problem._limit is not None:
        coarse = converged & (inputs.level_of(problem._data, *model) > problem._limit)
        status = jnp.where(coarse, Status.ILL_CONDITIONED, status)
    status = jnp.where(problem._valid & (lam >= 0) & (lam < jnp.inf), status, Status.INVALID_INPUT)
    return Fit(lam, *problem._out_of(*model)[:2], status.astype(jnp.int32), point)
