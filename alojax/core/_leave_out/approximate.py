"""ALO at each λ: from a solution to left-out predictions."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.lax import stop_gradient

from alojax._jax.backend import compiled
from alojax._jax.control import Values, chunked, namespace, unchunked
from alojax._jax.kernels import anywhere
from alojax._jax.pytree import pytree, static
from alojax._jax.tolerances import tolerances
from alojax._operator.protocol import Operator
from alojax.core._leave_out import formula
from alojax.core._leave_out.bandwidth import typical_moves
from alojax.core._leave_out.diagnostic import diagnose
from alojax.core._leave_out.leverage import step_sizes
from alojax.core._leave_out.packs import Packs
from alojax.core._leave_out.patches import Patches, patch_steps
from alojax.core._leave_out.probes import probed_step_sizes
from alojax.core._leave_out.steps import leave_out_steps, predicted, projected, respond, smooth_steps
from alojax.core._prepared import Point, Prepared
from alojax.core._solve.face import Arguments, Face, Method, arguments, balance
from alojax.core._solve.given import as_given
from alojax.core._solve.path import over_lambdas
from alojax.core._status import Status
from alojax.losses._base import Loss

_STEP_ENTRIES = 2**22


@pytree
class Request:
    """What is asked of the kernel beyond plain ALO."""

    packs: Packs | None = None
    bandwidth: Array | None = None
    key: Array | None = None
    probes: int | None = static(default=None)
    grouped: bool = static(default=False)
    diagnose: bool = static(default=False)
    refitted: bool = static(default=False)  # Whether refits replace every prediction, so that whole steps are wasted.
    automatic: bool = static(default=False)  # Whether the bandwidth comes from the data.
    patches: Patches | None = None  # In place of packs
    case_rows: Values | None = None  # If those hold other cases than the rows

    @property
    def plain(self) -> bool:
        """Whether the steps of single rows suffice."""
        blocks = self.grouped and not self.refitted
        return self.bandwidth is None and self.probes is None and not (self.automatic or blocks or self.diagnose)


class LeftOut(NamedTuple):
    """A saturated row shows in its infinite prediction, not in `status`, since a refit can make up for it."""

    fitted: Values
    predictions: Values
    leverage: Values
    status: Values
    exact: Values
    leaves_face: Values | None = None
    noisier: Values | None = None  # With probes, predictions from halves of them.
    smoothed: Values | None = None  # The λ at which a smoothed step stands in for an undefined plain one
    unsolvable: Values | None = None  # Once refits begin: at each λ a fold that has no solution, or −1

    @property
    def known(self) -> Array:
        """Where the prediction is that of a refit."""
        return self.exact & (self.status == Status.OK)[..., None] & ~in_any_output(~self.finite, self.exact)

    @property
    def finite(self) -> Array:
        return abs(self.predictions) < jnp.inf

    @staticmethod
    def of_steps(fitted: Values, steps: Values, leverage: Values, saturated: Values, exact: bool) -> "LeftOut":
        """For a whole path, from each row's change of prediction."""
        xp = namespace(steps)
        predictions = formula.left_out_predictions(fitted, steps, steps, saturated)
        status = xp.full(len(steps), Status.OK, "int32")
        return LeftOut(fitted, predictions, xp.where(saturated, 1, leverage), status, xp.full(leverage.shape, exact))


def in_any_output(flags: Any, rows: Any) -> Any:
    """Flags in the shape of the predictions, reduced to that of `rows`."""
    return flags.any(-1) if flags.ndim > rows.ndim else flags


@compiled
def approximate(
    problem: Prepared, lambdas: Array, points: Point, given: Point | None, request: Request, method: Method
) -> LeftOut:
    """ALO for a chunk of λ, at the solutions `points` or else at the `given` coefficients."""

    # Else a gradient would keep the factors of every λ.
    @functools.partial(jax.checkpoint, policy=jax.checkpoint_policies.save_only_these_names("error"))
    def one(lam: Array, point: Point, given: Point | None) -> LeftOut:
        return problem.whole(_approximate(problem, lam, *problem.whole((point, given)), request, method))

    return over_lambdas(one, method)(lambdas, points, given)


def _approximate(
    problem: Prepared, lam: Array, point: Point, given: Point | None, request: Request, method: Method
) -> LeftOut:
    n, tolerance = problem.n, tolerances(lam.dtype)
    at = balanced = arguments(problem, point, balance(problem, point))
    near = jnp.array(True)
    if given is not None:
        point, at, near = as_given(problem.touching(given.fitted), lam, given, point)
    problem = problem.within_strata(point.fitted)
    fitted, slopes = point.fitted[:n], point.multiplier[:n]

    def linearized(at: Arguments, bandwidths: tuple[Array | None, Array | None] = (None, None)) -> Face:
        face = Face.at(problem.around(point.fitted) if bandwidths[1] is None else problem, lam, at, method, bandwidths)
        face = dataclasses.replace(face, problem=problem)
        if at is balanced:
            return face
        columns, rows = face.columns.in_units(balanced.column_step), face.rows.in_units(balanced.row_step)
        return dataclasses.replace(face, columns=columns, rows=rows)

    # A bandwidth is in the units of the prox's argument, so its steps must not change with λ.
    steady, ceiling = arguments(problem, point, 1.0), jnp.ones_like(fitted)
    if request.automatic:
        plain = _rows(linearized(at), request)
        ceiling = jnp.where(formula.saturated(plain.slack), 0, ceiling)  # Smoothing must not hide saturation.
        face = linearized(steady, typical_moves(problem, jnp.where(ceiling > 0, plain.sizes * slopes, 0)))
    elif request.bandwidth is not None:
        face = linearized(steady, (request.bandwidth + 0 * steady.columns, request.bandwidth + 0 * steady.rows))
    else:
        face = linearized(at)
    sizes, leverage, slack, error, factored, halves = _rows(face, request)
    noisier = None if halves is None else fitted + halves * slopes
    predictions = fitted + sizes * slopes
    quadratic = newton_is_exact(problem.loss.loss, problem.columns.operators + problem.rows.operators[1:])
    exact, leaves = jnp.full(n, quadratic and request.probes is None), None

    if request.refitted:
        exact &= not problem.outputs
    elif (batches := request.packs or request.patches) is not None:
        if isinstance(batches, Packs):
            by_place = _by_place(face, lam, point, batches, request.diagnose)
        else:
            by_place = patch_steps(face, fitted, slopes, batches)
        if request.case_rows is not None:
            by_row = fitted, slopes, leverage, ceiling, exact
            fitted, slopes, leverage, ceiling, exact = (problem.by_row(x)[request.case_rows].ravel() for x in by_row)
        # A case without a place keeps the full fit's prediction.
        fills = fitted, jnp.ones_like(fitted), jnp.zeros_like(exact), jnp.ones_like(exact)
        predictions, slack, *checked = (
            fill.at[batches.cases.ravel()].set(values.ravel(), mode="drop")
            for values, fill in zip(by_place, fills, strict=False)
        )
        leaves, exact = checked or (leaves, exact)
        if problem.loss.kinked:  # If ties pin every direction, the steps are only what a large weight lets through.
            slight = tolerance.stiff * jnp.max(abs(point.multiplier[:n]) / face.rows.unit[:n])
            predictions = jnp.where(face.degenerate & (abs(predictions - fitted) <= slight).all(), fitted, predictions)

    # A step is not exact if it starts from coefficients that are not the solution, or is that of a surrogate.
    exact &= given is None and problem.joint is None
    saturated = formula.saturated(stop_gradient(slack * ceiling), error)
    sound = (error <= tolerance.accuracy) & ~anywhere(~jnp.isfinite(predictions) & ~saturated)
    status = jnp.where(sound, jnp.where(near, Status.OK, Status.NOT_OPTIMAL), Status.ILL_CONDITIONED)
    status = jnp.where(factored, status, Status.TOO_LARGE).astype(jnp.int32)
    steps = predictions - fitted
    if problem.outputs:  # A row leaves with all its outputs.
        flat = fitted, steps, leverage, saturated, exact, leaves
        fitted, steps, leverage, saturated, exact, leaves = jax.tree.map(
            lambda x: x.reshape(-1, *problem.outputs), flat
        )
        levelled = problem.loss.loss.ignores_level(*stop_gradient((problem.by_row(point.fitted), problem.loss.y)))
        steps, leverage = formula.of_outputs(steps, leverage, levelled)
        saturated, exact, leaves = saturated.any(1), exact.all(1), None if leaves is None else leaves.any(1)
    predictions = formula.left_out_predictions(fitted, steps, slopes.reshape(steps.shape), saturated)
    return LeftOut(
        fitted, predictions, jnp.where(saturated & (not request.grouped), 1, leverage), status, exact, leaves, noisier
    )


@compiled
def left_out_coefficients(
    problem: Prepared, lam: Array, point: Point, packs: Packs, method: Method
) -> tuple[Array, Array, Array, Array]:
    """For each place of the packs its group, the user's coefficients and intercept after its step, and its slack."""
    problem = problem.within_strata(point.fitted)
    face = Face.of_solution(problem, lam, point, method)
    if problem.loss.kinked:
        moved, slack = jax.lax.map(lambda pack: leave_out_steps(face, point, pack), packs)
        coef = moved.coef
    else:
        coef, slack = smooth_steps(face, point, lambda coef, *_: coef, packs)
    models = jax.vmap(problem.lowered)(projected(problem, coef.reshape(packs.rows.size, -1)))
    return packs.groups.ravel(), *models, slack.ravel()


class _Rows(NamedTuple):
    sizes: Array
    leverage: Array
    slack: Array
    error: Array
    factored: Array
    halves: Array | None


def _rows(face: Face, request: Request) -> _Rows:
    """Each row's step size a, by the route asked for, and what follows from it."""
    problem, n, dtype = face.problem, face.problem.n, face.rows.top.dtype
    halves, error, factored, dual = None, jnp.zeros((), dtype), jnp.array(True), jnp.array(False)
    if request.probes is not None:
        assert request.key is not None
        sizes, halves = probed_step_sizes(face, request.probes, request.key)
    elif face.method.framework == "proximal":
        coef, multiplier = respond(face, jnp.eye(face.rows.top.size, n, dtype=dtype))
        sizes = formula.ratio(-jnp.diag(problem.design.matrix.dot(coef)), jnp.diag(multiplier))
    else:
        sizes, error, factored, dual = step_sizes(face)
        error = checkpoint_name(error, "error")
    top, bottom, unit, curvature = (x[:n] for x in (face.rows.top, face.rows.bottom, face.rows.unit, face.rows.finite))
    leverage = jnp.where(bottom > 0, top * unit * sizes / jnp.where(bottom > 0, bottom + top * unit * sizes, 1), 1)
    # A row on a kink always has leverage 1. It counts as saturated only if it would be with a moderate curvature.
    # So does one that a weak penalty lets the fit all but interpolate.
    slack = 1 / (1 + jnp.abs(sizes) * jnp.where(dual | problem.loss.kinked, jnp.minimum(curvature, unit), curvature))
    return _Rows(sizes, jnp.maximum(leverage, 0), slack, error, factored, halves)


def _by_place(face: Face, lam: Array, point: Point, packs: Packs, diagnosing: bool) -> tuple[Array, ...]:
    """Predictions and slacks from whole steps, and if asked whether those leave the face and are exact."""
    if diagnosing or face.problem.loss.kinked:
        return jax.lax.map(functools.partial(_whole_steps, face, lam, point, diagnosing), packs)
    count, size = packs.rows.shape
    together = min(max(_STEP_ENTRIES // (size * point.coef.size), 1), count)
    steps = functools.partial(smooth_steps, face, point, functools.partial(predicted, face.problem, point))
    return unchunked(jax.lax.map(steps, chunked(packs, together)), count)


def _whole_steps(face: Face, lam: Array, point: Point, diagnosing: bool, pack: Packs) -> tuple[Array, ...]:
    (moved, slack), rows = leave_out_steps(face, point, pack), pack.safe_rows(face.problem.n)
    found = (predicted(face.problem, point, moved.coef, rows, face.problem.design.matrix.rows(rows).T), slack)
    if not diagnosing:
        return found
    problem, lam, point, moved = stop_gradient((face.problem, lam, point, moved))

    def check(place: Array, end: Point) -> tuple[Array, Array]:
        return diagnose(problem.without(pack.members(place, problem.n)), lam, point, end)

    return *found, *jax.lax.map(lambda item: check(*item), (jnp.arange(pack.rows.size), moved))


def newton_is_exact(loss: Loss, penalties: Iterable[Operator]) -> bool:
    """Whether the whole problem is quadratic."""
    return loss.quadratic and all(operator.piecewise_quadratic and not operator.kinked for operator in penalties)
