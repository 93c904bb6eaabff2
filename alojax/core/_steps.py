"""Steps on the face of a fit: without each row, without some rows together, and under any force."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._input import cancelled, inputs
from alojax._jax.backend import compiled
from alojax._jax.control import choose, readable
from alojax._jax.kernels import anywhere
from alojax._jax.pytree import pytree
from alojax._jax.tolerances import tolerances
from alojax.core._fit import Fit, require_fit
from alojax.core._leave_out import formula
from alojax.core._leave_out.approximate import Request, approximate, left_out_coefficients
from alojax.core._leave_out.leverage import conditioning
from alojax.core._leave_out.packs import Packs, packs_for
from alojax.core._problem import Problem, run, shaped
from alojax.core._solve.face import Face
from alojax.core._solve.joint import coupled_change
from alojax.core._status import Status


@pytree
class LeftOut:
    """The result of `alo`. A pytree.

    Attributes:
        predictions: `(n,)` or `(n, K)`: each row's from the model without it. Infinite in a row of leverage 1, and
            +inf in all rows if the fit or the step has failed.
        leverage: `(n,)`.
        status: A `Status` code: the fit's, or else the step's.
    """

    predictions: Array
    leverage: Array
    status: Array


@pytree
class Coefficients:
    """A model, or its change. A pytree.

    Attributes:
        coef: In the shape of `Fit.coef`.
        intercept: In the shape of `Fit.intercept`.
        status: A `Status` code: the fit's, or else the step's.
    """

    coef: Array
    intercept: Array
    status: Array


def alo(problem: Problem, fit: Fit, *, smoothing: float = 0.0) -> LeftOut:
    """Each row's prediction after one Newton step without it: u + Hg/(1 − hH), for its slope g and curvature h.

    H is the hat value on the face of the fit, as in `hat`. `jax.vmap(alo, (None, 0))` takes a path of fits.

    Args:
        problem: From `problem`.
        fit: One fit of that problem.
        smoothing: The width of a Gaussian over which the Jacobians of the prox maps are averaged, as in `alo_path`.

    Examples:
        >>> from alojax import core, losses, regularizers
        >>> line = core.problem([[1.0], [2.0], [4.0]], [0.0, 2.0, 4.0], losses.squared(), regularizers.l1())
        >>> [round(float(u), 4) for u in alo(line, core.solve(line, 100.0)).predictions]  # The others' mean
        [3.0, 2.0, 1.0]
    """
    require_fit("fit", fit, problem)
    data, width = problem._data, checks.parameter("smoothing", smoothing, 0, low=0)
    whole = data.constraint is not None or data.outputs or data.centres is not None
    bandwidth = None if readable(width) and width == 0 else inputs.to(width, problem._dtype)
    return run(_left_out, problem, fit, Request(packs_for(data, None) if whole else None, bandwidth), apart=True)


@compiled
def _left_out(problem: Problem, fit: Fit, request: Request) -> LeftOut:
    data, inner, shift = problem._data, problem._inner, problem._units.shift
    lam, point = jax.tree.map(lambda leaf: leaf[None], (fit.lam, fit._point))
    found = jax.tree.map(lambda leaf: leaf[0], approximate(inner, lam, point, None, request, problem._methods[1]))
    predictions, model = found.predictions, inner.lowered(fit._point.coef)
    if shift is not None:
        predictions = (predictions + shift).astype(problem._dtype)
    if data.loss.coupled:
        predictions -= problem._out_of(*model)[2]
    if (solved := cancelled.without_cancelled(data)) is not data:
        predictions += (cancelled.scores(data, model[0][None]) - cancelled.scores(solved, model[0][None]))[0]
    saturated = (found.status != Status.TOO_LARGE) & anywhere(jnp.isinf(found.predictions))
    status = _first(fit, jnp.where(saturated, Status.SATURATED, found.status))
    shown = (status == Status.OK) | (status == Status.SATURATED) | (status == Status.NOT_OPTIMAL)
    predictions = jnp.where(shown & ~jnp.isnan(predictions), predictions, jnp.inf)
    return LeftOut(predictions, jnp.where(jnp.isnan(found.leverage), 1, found.leverage), status)


def without(problem: Problem, fit: Fit, rows: Any) -> Coefficients:
    """The model after the one Newton step that leaves these rows out together.

    Args:
        problem: From `problem`.
        fit: One fit of that problem.
        rows: Their indices, which may be traced. A repeated one counts once, so sets of unequal sizes can be padded.
            A mask serves too, unless it is traced.

    Examples:
        >>> from alojax import core, losses, regularizers
        >>> line = core.problem([[0.0], [1.0], [2.0], [3.0]], [0, 1, 2, 9], losses.squared(), regularizers.ridge())
        >>> round(float(without(line, core.solve(line, 0.0), [3]).coef[0]), 3)  # The slope without the outlier
        1.0
    """
    require_fit("fit", fit, problem)
    rows, n = checks.numbers("rows", rows), problem._data.weights.size
    if rows.dtype == bool and readable(rows) and rows.shape == (n,):
        rows = np.flatnonzero(rows)
    if rows.size == 0:
        return Coefficients(fit.coef, fit.intercept, fit.status)
    if rows.ndim > 1 or not jnp.issubdtype(rows.dtype, jnp.integer):
        raise ValueError(
            f"rows must be integers in one dimension, or a mask of {n} entries that is not traced, but has shape "
            f"{rows.shape} and dtype {rows.dtype}."
        )
    return run(_without, problem, fit, inputs.to(rows.reshape(-1), np.int32))


@compiled
def _without(problem: Problem, fit: Fit, rows: Array) -> Coefficients:
    inner, method, n, count = (
        problem._inner,
        problem._methods[1],
        problem._data.weights.size,
        math.prod(problem._data.outputs),
    )
    inside, rows = ((rows >= -n) & (rows < n)).all(), jnp.sort(rows % n)
    first = jnp.repeat(jnp.diff(rows, prepend=-1) > 0, count)
    places = jnp.where(first, (count * rows[:, None] + jnp.arange(count)).ravel(), inner.n)
    packs = Packs(places[None], jnp.where(first, 0, -1 - jnp.arange(first.size))[None], places[None])
    _, coef, intercept, slack = left_out_coefficients(inner, fit.lam, fit._point, packs, method)
    error, factored = conditioning(
        Face.of_solution(inner.within_strata(fit._point.fitted), fit.lam, fit._point, method)
    )
    sound = (~factored | (error <= tolerances(error.dtype).accuracy)) & jnp.isfinite(coef[0]).all()
    status = jnp.where(
        formula.saturated(slack, error).any(), Status.SATURATED, jnp.where(sound, Status.OK, Status.ILL_CONDITIONED)
    )
    return Coefficients(
        *problem._out_of(coef[0], intercept[0])[:2], jnp.where(inside, _first(fit, status), Status.INVALID_INPUT)
    )


def respond(problem: Problem, fit: Fit, force: Any, intercept_force: Any = 0.0) -> Coefficients:
    """The change of the model on its face, to first order, when −⟨force, β⟩ − intercept_force·b₀ joins the objective.

    That is the inverse Hessian on the face times the force, from which influence functions follow. Where the face has
    no curvature against the force, the status is `ILL_CONDITIONED`.

    Args:
        problem: From `problem`.
        fit: One fit of that problem.
        force: In the shape of `fit.coef`.
        intercept_force: A number, or one for each output. It moves nothing if the problem has no intercept.

    Examples:
        >>> from alojax import core, losses, regularizers
        >>> line = core.problem([[1.0], [2.0]], [1.0, 2.0], losses.squared(), regularizers.l1(), fit_intercept=False)
        >>> round(float(respond(line, core.solve(line, 2.5), [1.0]).coef[0]), 4)
        0.2
    """
    require_fit("fit", fit, problem)
    data, dtype = problem._data, problem._dtype
    forces = (
        shaped("force", force, data.shape, dtype),
        shaped("intercept_force", intercept_force, data.outputs, dtype, True),
    )
    return run(_response, problem, fit, *forces)


@compiled
def _response(problem: Problem, fit: Fit, force: Array, intercept_force: Array) -> Coefficients:
    inner, point, tolerance = problem._inner, fit._point, tolerances(force.dtype)
    # The user's model is an affine map of the solver's. Its transpose takes the forces there.
    free = dataclasses.replace(inner, constraint=None)
    outward = jax.linearize(lambda coef: problem._out_of(*free.lowered(coef))[:2], point.coef)[1]
    (pull,) = jax.linear_transpose(outward, point.coef)((force, intercept_force * inner.intercept))
    face = Face.of_solution(inner.touching(point.fitted), fit.lam, point, problem._methods[1])
    coef, multiplier = face.solve(pull, jnp.zeros_like(point.fitted))

    basis, columns = face.column_basis, face.columns
    pulls, missed = basis.into(pull), basis.into(pull - inner.design.matrix.tdot(multiplier))
    missed, pulls = (
        jnp.sum(choose(columns.free, x**2 / columns.unit, 0.0))
        for x in (missed - columns.finite * basis.into(coef), pulls)
    )
    if inner.joint is not None:
        expansion = inner.joint.expansion(point.fitted[: inner.n])
        coef += coupled_change(face, expansion, inner.design.matrix.dot(coef)).coef
    status = jnp.where(missed <= tolerance.stiff * pulls, Status.OK, Status.ILL_CONDITIONED)
    valid = jnp.isfinite(force.sum() + intercept_force.sum())
    coef, intercept = outward(coef)
    return Coefficients(coef, intercept, jnp.where(valid, _first(fit, status), Status.INVALID_INPUT))


def _first(fit: Fit, status: Array) -> Array:
    """The fit's status, or else the step's. That of the step also comes before `NOT_OPTIMAL`, which leaves a result."""
    usable = (fit.status == Status.OK) | ((fit.status == Status.NOT_OPTIMAL) & (status != Status.OK))
    return jnp.where(usable, status, fit.status).astype(jnp.int32)
