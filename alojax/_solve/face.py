"""The problem linearized at a point: the face, its curvature, and the linear system on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._linear import iterative, proximal
from alojax._linear.curvature import Curvature
from alojax._linear.factor import Factor, factorize
from alojax._linear.matrix import Lazy, Matrix
from alojax._linear.plan import Size, plan
from alojax._operator.basis import Basis
from alojax._problem.problem import Point, Problem
from alojax._tolerances import tolerances

LAMBDA_AXIS = "lambdas"


@dataclasses.dataclass(frozen=True)
class Method:
    """How to solve on a face. Static."""

    framework: str = "auto"
    limit: int = 2**31  # The most directions that are factored; larger faces take conjugate gradients.
    batched: bool = False  # Whether this runs under a `vmap` named LAMBDA_AXIS.

    def largest(self, value: Array) -> Array:
        """The maximum over the batch. A branch on it stays a branch under `vmap`, which would run all of them."""
        return jax.lax.pmax(value.astype(jnp.int32), LAMBDA_AXIS) if self.batched else value


class Arguments(NamedTuple):
    """The arguments of the two prox maps, and their steps."""

    columns: Array
    rows: Array
    column_step: Array
    row_step: Array


class Factored(NamedTuple):
    """A factorization on one side of `matrix`, which is Z, or else its columns at `span`."""

    factor: Factor
    dual: bool
    matrix: Matrix
    span: Array | None = None

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        if not self.dual:
            return self.factor.solve(p, q)
        y, x = self.factor.solve(-q, p if self.span is None else p[self.span])
        return -x if self.span is None else jnp.zeros_like(p).at[self.span].add(-x), y


def sizes(problem: Problem, point: Point) -> tuple[Array, Array]:
    """The norms of the primal and of the dual variables, in the metric of the steps."""
    primal = jnp.sum(point.coef**2 / problem.column_step) + jnp.sum(
        (point.fitted - problem.offset) ** 2 / problem.row_step
    )
    dual = jnp.sum(point.subgradient**2 * problem.column_step) + jnp.sum(point.multiplier**2 * problem.row_step)
    return jnp.sqrt(primal), jnp.sqrt(dual)


def balance(problem: Problem, point: Point, least: Array | float = 1.0) -> Array:
    """The factor on the steps at which x and τv have like sizes, so that neither is lost in the rounding of x + τv."""
    primal, dual = sizes(*stop_gradient((problem, point)))
    return jnp.clip(primal / jnp.where(dual > 0, dual, jnp.inf), least, largest_balance(primal.dtype))


def largest_balance(dtype: Any) -> float:
    """The bound on `balance`, for multipliers that vanish."""
    return 1 / tolerances(dtype).snap ** 1.5


def arguments(problem: Problem, point: Point, scale: Array | float) -> Arguments:
    """x + τv on both sides: what the prox maps send to a solution."""
    column_step, row_step = scale * problem.column_step, scale * problem.row_step
    columns, rows = point.coef + column_step * point.subgradient, point.fitted + row_step * point.multiplier
    return Arguments(columns, rows, column_step, row_step)


def evaluate(problem: Problem, lam: Array, at: Arguments) -> Point:
    """The point of both prox maps. It lies exactly on a face, with true subgradients; the linear equations may fail."""
    coef = problem.columns.prox(at.columns, at.column_step, lam)
    fitted = problem.rows.prox(at.rows, at.row_step, lam)
    return Point(coef, (at.columns - coef) / at.column_step, fitted, (at.rows - fitted) / at.row_step)


def _beside_kink(problem: Problem, at: Arguments) -> Array:
    """The rows of the loss whose prox stands still just above or just below its argument."""
    z, step, tolerance = at.rows[: problem.n], at.row_step[: problem.n], tolerances(at.rows.dtype)
    width = tolerance.root * (jnp.abs(z) + jnp.abs(z).mean())
    images = jax.vmap(lambda k: problem.loss.prox(z + k * width, step))(jnp.array([-2, -1, 1, 2], z.dtype))
    still = jnp.abs(images[::2] - images[1::2]) < 4 * tolerance.root * width
    return jnp.pad(still.any(0), (0, at.rows.size - problem.n))


@dataclasses.dataclass(frozen=True)
class Face:
    """In the eigenbases, with curvatures c and h, changes of coefficients and multipliers satisfy

    c·dβ + Zᵀdv = p,        Z·dβ − dv/h = q.
    """

    problem: Problem
    method: Method
    column_basis: Basis
    row_basis: Basis
    columns: Curvature
    rows: Curvature

    @staticmethod
    def at(
        problem: Problem,
        lam: Array,
        at: Arguments,
        method: Method,
        bandwidths: tuple[Any, Any] = (None, None),
        ties: bool = True,
    ) -> "Face":
        """The face of the prox maps at `at`.

        On a degenerate face, rows can lie on a kink with a multiplier at the end of its range. With `ties` they are
        pinned too, so that the face does not depend on which of the many multipliers the solver found.
        """
        column_basis, d = problem.columns.spectrum(at.columns, at.column_step, lam, bandwidths[0])
        row_basis, e = problem.rows.spectrum(at.rows, at.row_step, lam, bandwidths[1])
        columns, rows = Curvature.of_prox(d, at.column_step), Curvature.of_prox(e, at.row_step)
        face = Face(problem, method, column_basis, row_basis, columns, rows)
        if not (ties and problem.loss.kinked and bandwidths[1] is None):
            return face
        tied = face.degenerate & _beside_kink(*stop_gradient((problem, at)))
        return dataclasses.replace(face, rows=Curvature.of_prox(jnp.where(tied, 0, e), at.row_step))

    @property
    def degenerate(self) -> Array:
        """Whether the loss pins more rows than there are free directions, so that the multipliers are not unique."""
        return self.problem.loss.kinked & (jnp.sum(~self.rows.free[: self.problem.n]) > jnp.sum(self.columns.free))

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
        ladder = plan(
            *matrix.shape, problem.loss.kinked, kinked_rows, method.framework, method.limit, isinstance(matrix, Lazy)
        )
        sides = {False: (self.columns, self.rows), True: (self.rows.inverse, self.columns.inverse)}

        def branch(size: Size) -> Any:
            if not size.dual:
                padded = size._replace(independent=problem.independent)
                return use(Factored(factorize(matrix, self.columns, self.rows, padded, shift), False, matrix))
            part, columns, span = matrix, self.columns, None
            if size.span is not None:
                span, mask = columns.first_free(size.span)
                part, columns = matrix.columns(span, mask), columns.taken(span, mask)
            return use(Factored(factorize(part.T, self.rows.inverse, columns.inverse, size, shift), True, part, span))

        branches = [functools.partial(branch, size) for size in ladder]
        if not any(size.kept == matrix.shape[0 if size.dual else 1] for size in ladder):
            branches.append(functools.partial(otherwise, matrix))
        if len(branches) == 1:
            return branches[0]()
        kept = {dual: method.largest(side[0].free.sum()) for dual, side in sides.items()}
        pinned = {dual: method.largest(jnp.sum(~side[1].free)) for dual, side in sides.items()}
        holds = jnp.stack(
            [(kept[size.dual] <= size.kept) & (kept[False] <= (size.span or matrix.shape[1])) for size in ladder]
        )
        fits = holds & jnp.stack([pinned[size.dual] <= size.constraints for size in ladder])
        # More constraints than any size has room for are dependent ones, and a large weight serves for the surplus.
        roomiest = jnp.argmax(jnp.where(holds, jnp.array([size.constraints for size in ladder]), -1))
        index = jnp.where(fits.any(), jnp.argmax(fits), jnp.where(holds.any(), roomiest, len(branches) - 1))
        return jax.lax.switch(index, branches)
