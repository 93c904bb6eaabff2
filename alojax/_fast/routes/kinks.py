"""The route of a piecewise-linear loss with the ℓ1 norm, a ridge or the group lasso, as a linear or conic program."""

import numpy as np
from jax import Array

from alojax._fast.kinks.program import Program, is_program, program_of
from alojax._fast.kinks.solve import Solved, Start, solve, start_at
from alojax._fast.kinks.steps import plain_sizes
from alojax._fast.plan import Plan
from alojax._fast.results import Fits
from alojax._fast.routes import general
from alojax._fast.routes.protocol import Route
from alojax._jax.backend import quiet_blas
from alojax._jax.control import Values, namespace
from alojax._jax.loops import scan
from alojax._jax.tolerances import tolerances
from alojax.core._leave_out.approximate import LeftOut, Request
from alojax.core._problem import Problem
from alojax.core._solve.lambda_range import null_range

_SHRUNK = 1e-4, 0.99  # The grid of a ridge spans these shares of all that it can take from a first rough fit.
_ROUNDS = 30
_CLEAR = 1e-3  # An interior point tells a group from zero only at this relative distance from the λ where it enters.


def _applies(problem: Problem, plan: Plan) -> bool:
    return plan.free and is_program(problem._data)


def _fits(problem: Problem, lambdas: Array, plan: Plan, request: Request | None) -> Fits:
    data = problem._data
    (program, frame), n = program_of(data), data.weights.size
    xp = namespace(program, data.offset)

    def step(start: Start, lam: Values) -> tuple[Start, tuple[Solved, tuple[Values, ...]]]:
        start, solved = solve(program, lam, start, plan.budget.max_iter)
        if request is None:
            return start, (solved, ())
        coef = namespace(solved).nan_to_num(solved.coef)
        return start, (solved, plain_sizes(program.at(lam), coef))

    with quiet_blas(program.d):
        solved, steps = scan(step, start_at(program, np.zeros(program.d)), lambdas, plan.label("path"))
    slopes, left_out = solved.multipliers[:, : -program.d].reshape(len(lambdas), -1, n).sum(1), None
    if steps:
        sizes, on_kink, saturated = steps
        fitted = (solved.coef + frame.base) @ program.rows[:n].T + frame.level + xp.asarray(data.offset)
        left_out = LeftOut.of_steps(fitted, sizes * slopes, on_kink.astype(fitted.dtype), saturated, exact=False)
    return Fits(*frame.lowered(solved.coef), slopes, solved.optimal, left_out)


def _lambda_range(problem: Problem, plan: Plan) -> tuple[float, float]:
    data = problem._data
    program = program_of(data)[0]
    bounds = program.upper[-program.d :] + (0 if program.bounds is None else program.bounds)
    ridge = 0 * bounds if program.ridge is None else program.ridge
    if (ridge[bounds == 0] > 0).any():
        return _ridge_range(program, ridge)
    with quiet_blas(program.d):
        top = _null_lambda(program, bounds, plan.budget.max_iter) if bounds.any() else 0.0
    if not top > 0:
        return general.lambda_range(problem, plan)
    return null_range(top, int(np.count_nonzero(data.weights)), data.X.shape[1], bounds.dtype)


def _ridge_range(program: Program, ridge: np.ndarray) -> tuple[float, float]:
    """The rough fit takes columns for orthogonal, and the loss for a parabola with its slope at a usual residual."""
    design, jumps = program.rows[: -program.d], (program.upper - program.lower)[: -program.d]
    targets = program.targets[: -program.d]
    spread = np.sqrt(np.average((targets - np.average(targets, weights=jumps)) ** 2, weights=jumps))
    curvature, penalized = program.force / (spread or program.sizes[-1]), ridge > 0
    # Correlated columns bend the loss more than orthogonal ones would.
    widening = max(np.linalg.eigvalsh((design.T * jumps) @ design / jumps.sum())[-1], 1)
    weak, strong = (share / (1 - share) * curvature for share in _SHRUNK)
    return float(strong * widening / ridge[penalized].min()), float(weak / np.median(ridge[penalized]))


def _null_lambda(program: Program, bounds: np.ndarray, max_iter: Values) -> float:
    """The least λ at which the model is null: the most loss that any β saves for a unit of its norm.

    The null model has many multipliers if rows tie, so those give only an upper bound. Each fit below it gives a lower
    bound by that ratio, and the fit there a better one (Dinkelbach 1967).
    """
    loss, penalized = program.at(0.0), bounds > 0

    def norms(values: np.ndarray) -> np.ndarray:
        return abs(values) if program.groups is None else np.sqrt(program.in_groups(values**2))

    def value(part: Program, coef: np.ndarray) -> float:
        residuals = part.rows @ coef - part.targets
        return float(part.slopes(residuals) @ residuals)

    def norm(coef: np.ndarray) -> float:
        shares = coef**2 / np.where(norms(coef) > 0, norms(coef), 1)
        return value(program.at(1.0, 0), coef) + (0 if program.bounds is None else float(program.bounds @ shares))

    steepest = np.maximum(-loss.lower, loss.upper) @ abs(program.rows)
    huge = 2 * np.max(norms(steepest)[penalized] / bounds[penalized])
    start, null = solve(program, huge, start_at(program, np.zeros(program.d)), max_iter)
    gradient = null.multipliers[: -program.d] @ program.rows[: -program.d]
    high, low = float(np.max(norms(gradient)[penalized] / bounds[penalized])), 0.0
    lam, margin = high / 2, tolerances(bounds.dtype).root if program.groups is None else _CLEAR
    for _ in range(_ROUNDS if null.optimal else 0):
        start, solved = solve(program, lam, start, max_iter)
        if solved.coef[penalized].any():
            ratio = (value(loss, null.coef) - value(loss, solved.coef)) / norm(solved.coef)
            low = lam = max(ratio, lam) * (1 + margin)
        elif low > 0 or lam < _SHRUNK[0] * high:
            break
        else:
            lam /= 4
    return (low or high) if null.optimal else 0.0


ROUTE = Route("kinks", _applies, _lambda_range, _fits)
