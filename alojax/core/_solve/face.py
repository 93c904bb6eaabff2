"""The problem linearized at a point: the face, its curvature, and the linear system on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax.control import largest_of_a_batch
from alojax._jax.kernels import sums
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import Basis
from alojax.core._linear import iterative, proximal
from alojax.core._linear.curvature import Curvature
from alojax.core._linear.factor import Factor, factorize
from alojax.core._linear.matrix import Matrix
from alojax.core._linear.plan import Kinks, Size, plan
from alojax.core._prepared import Point, Prepared


@dataclasses.dataclass(frozen=True)
class Method:
    """How to solve on a face. Static."""

    framework: str = "auto"
    limit: int = 2**31  # The most directions that are factored; larger faces take conjugate gradients.
    batched: bool = False  # Whether a chunk of problems is solved side by side


class Arguments(NamedTuple):
    """The arguments of the two prox maps, and their steps."""

    columns: Array
    rows: Array
    column_step: Array
    row_step: Array


class Factored(NamedTuple):
    """A factorization on one side of Z."""

    factor: Factor
    dual: bool
    matrix: Matrix

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        if not self.dual:
            return self.factor.solve(p, q)
        y, x = self.factor.solve(-q, p)
        return -x, y


def sizes(problem: Prepared, point: Point) -> tuple[Array, Array]:
    """The norms of the primal and of the dual variables, in the metric of the steps. They have no derivative."""
    steps = jnp.concatenate([problem.column_step, problem.row_step])
    x, v = point.stacked
    squares = sums((x - jnp.pad(problem.offset, (point.coef.size, 0))) ** 2 / steps, v**2 * steps)
    return jnp.sqrt(squares[0]), jnp.sqrt(squares[1])


def balance(problem: Prepared, point: Point, least: Array | float = 1.0) -> Array:
    """The factor on the steps at which x and τv have like sizes, so that neither is lost in the rounding of x + τv."""
    return balanced(*sizes(problem, point), least)


def balanced(primal: Array, dual: Array, least: Array | float) -> Array:
    """The same from the `sizes`."""
    return jnp.clip(primal / jnp.where(dual > 0, dual, jnp.inf), least, largest_balance(primal.dtype))


def largest_balance(dtype: Any) -> float:
    """The bound on `balance`, for multipliers that vanish."""
    return tolerances(dtype).eps ** -2


def arguments(problem: Prepared, point: Point, scale: Array | float) -> Arguments:
    """x + τv on both sides: what the prox maps send to a solution."""
    column_step, row_step = scale * problem.column_step, scale * problem.row_step
    columns, rows = point.coef + column_step * point.subgradient, point.fitted + row_step * point.multiplier
    return Arguments(columns, rows, column_step, row_step)


def evaluate(problem: Prepared, lam: Array, at: Arguments) -> Point:
    """The point of both prox maps. It lies exactly on a face, with true subgradients; the linear equations may fail."""
    coef = problem.columns.prox(at.columns, at.column_step, lam)
    fitted = problem.rows.prox(at.rows, at.row_step, lam)
    return _point_at(at, coef, fitted)


def guessed(problem: Prepared, lam: Array, at: Arguments, near: Point) -> Point:
    """`evaluate` without a search: each prox that needs one takes a step from the point `near`."""
    coef = problem.columns.guess(at.columns, at.column_step, lam, near.coef)
    return _point_at(at, coef, problem.rows.guess(at.rows, at.row_step, lam, near.fitted))


def _point_at(at: Arguments, coef: Array, fitted: Array) -> Point:
    return Point(coef, (at.columns - coef) / at.column_step, fitted, (at.rows - fitted) / at.row_step)


def gaps(problem: Prepared, point: Point, linear: Point) -> tuple[Array, Array]:
    """The norms by which a point of the prox maps misses the linear equations, which `linear` satisfies."""
    columns = jnp.sum((point.subgradient - linear.subgradient) ** 2 * problem.column_step)
    return jnp.sqrt(columns), jnp.sqrt(jnp.sum((point.fitted - linear.fitted) ** 2 / problem.row_step))


def _beside_kink(problem: Prepared, at: Arguments) -> Array:
    """The rows of the loss whose prox stands still just above or just below its argument."""
    z, step, tolerance = at.rows[: problem.n], at.row_step[: problem.n], tolerances(at.rows.dtype)
    width = tolerance.root * (jnp.abs(z) + jnp.abs(z).mean())
    images = jax.vmap(lambda k: problem.loss.image(z + k * width, step, z)[0])(jnp.array([-2, -1, 1, 2], z.dtype))
    still = jnp.abs(images[::2] - images[1::2]) < 4 * tolerance.root * width
    return jnp.pad(still.any(0), (0, at.rows.size - problem.n))


@dataclasses.dataclass(frozen=True)
class Face:
    """In the eigenbases, with curvatures c and h, changes of coefficients and multipliers satisfy

    c·dβ + Zᵀdv = p,        Z·dβ − dv/h = q.
    """

    problem: Prepared
    method: Method
    column_basis: Basis
    row_basis: Basis
    columns: Curvature
    rows: Curvature

    @staticmethod
    def at(
        problem: Prepared,
        lam: Array,
        at: Arguments,
        method: Method,
        bandwidths: tuple[Any, Any] = (None, None),
        diagonals: tuple[Any, Any] = (None, None),
    ) -> "Face":
        """The face of the prox maps at `at`.

        On a degenerate face, rows can lie on a kink with a multiplier at the end of its range. They are pinned too,
        so that the face does not depend on which of the many multipliers the solver found. That is not so for the
        solver itself, which gives the `diagonals` of `Side.image`.
        """
        column_basis, d = problem.columns.spectrum(at.columns, at.column_step, lam, bandwidths[0], diagonals[0])
        row_basis, e = problem.rows.spectrum(at.rows, at.row_step, lam, bandwidths[1], diagonals[1])
        columns, rows = Curvature.of_prox(d, at.column_step), Curvature.of_prox(e, at.row_step)
        face = Face(problem, method, column_basis, row_basis, columns, rows)
        if not (problem.loss.kinked and bandwidths[1] is None and diagonals[1] is None):
            return face
        tied = face.degenerate & _beside_kink(*stop_gradient((problem, at)))
        return dataclasses.replace(face, rows=Curvature.of_prox(jnp.where(tied, 0, e), at.row_step))

    @staticmethod
    def of_solution(problem: Prepared, lam: Array, point: Point, method: Method) -> "Face":
        """The face that a solution lies on."""
        return Face.at(problem.around(point.fitted), lam, arguments(problem, point, balance(problem, point)), method)

    @property
    def degenerate(self) -> Array:
        """Whether the loss pins more rows than there are free directions, so that the multipliers are not unique."""
        if not self.problem.loss.kinked:
            return jnp.array(False)
        return jnp.sum(~self.rows.free[: self.problem.n]) > jnp.sum(self.columns.free)

    @property
    def matrix(self) -> Matrix:
        """Z."""
        return self.problem.design.on_face(self.row_basis, self.column_basis, self.columns.free)

    def solve(self, p: Array, q: Array, jitter: float | None = None) -> tuple[Array, Array]:
        """dβ and dv for vectors or matrices p and q, all in the original coordinates."""
        p, q = self.column_basis.into(p), self.row_basis.into(q)
        if self.method.framework == "proximal":
            smooth = 0 if self.problem.loss.kinked else self.problem.n
            x, y = proximal.solve(self.matrix, self.columns, self.rows, smooth, p, q)
        else:
            x, y = self.factored(lambda part: part.solve(p, q), lambda matrix: self.iterated(matrix, p, q), jitter)
        return self.column_basis.out(x), self.row_basis.out(y)

    def solve_unforced(self, p: Array) -> Array:
        """dβ alone, for q = 0. On the primal side its cost for each column of p does not grow with the rows."""
        q = jnp.zeros((self.rows.top.size, p.shape[1]), p.dtype)
        if self.method.framework == "proximal":
            return self.solve(p, q)[0]
        p = self.column_basis.into(p)

        def direct(part: Factored) -> Array:
            return part.solve(p, jnp.zeros_like(q))[0] if part.dual else part.factor.solve_unforced(p)

        return self.column_basis.out(
            self.factored(direct, lambda matrix: self.iterated(matrix, p, jnp.zeros_like(q))[0])
        )

    def iterated(self, matrix: Matrix, p: Array, q: Array) -> tuple[Array, Array]:
        """`Factored.solve` by conjugate gradients."""
        tol = tolerances(p.dtype).stiff
        if not self.problem.loss.kinked:
            return iterative.solve(matrix, self.columns, self.rows, p, q, tol)
        # Rows on a kink are harmless on the dual side.
        y, x = iterative.solve(matrix.T, self.rows.inverse, self.columns.inverse, -q, p, tol)
        return -x, y

    def factored(
        self, use: Callable[[Factored], Any], otherwise: Callable[[Matrix], Any], jitter: float | None = None
    ) -> Any:
        """`use` the factorization at the cheapest size that holds the face, or `otherwise(Z)` if none may."""
        problem, method, matrix = self.problem, self.method, self.matrix
        shift = tolerances(self.rows.top.dtype).jitter if jitter is None else jitter
        further = zip(problem.rows.operators[1:], problem.rows.sizes[1:], strict=True)
        kinked_rows = sum(size for operator, size in further if operator.kinked)
        kinks = Kinks(any(operator.kinked for operator in problem.columns.operators), problem.loss.kinked, kinked_rows)
        sides = plan(*matrix.shape, kinks, method.framework, method.limit)

        def branch(size: Size) -> Any:
            if size.dual:
                return use(
                    Factored(factorize(matrix.T, self.rows.inverse, self.columns.inverse, size, shift), True, matrix)
                )
            size = size._replace(independent=problem.independent)
            return use(Factored(factorize(matrix, self.columns, self.rows, size, shift), False, matrix))

        branches = [functools.partial(branch, size) for size in sides]
        if not any(size.dual or size.kept == matrix.shape[1] for size in sides):
            branches.append(functools.partial(otherwise, matrix))
        if len(branches) == 1:
            return branches[0]()
        return jax.lax.cond(largest_of_a_batch(self.columns.free.sum() > sides[0].kept), *branches[::-1])
