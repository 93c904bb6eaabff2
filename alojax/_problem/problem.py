"""The checked input, and the form in which the solver and the kernel take it:

    minimize  F(Aβ + offset) + g(β),

where g is the penalty that acts on β itself, and F is the loss followed by all other terms, as further rows of A.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from alojax._jax.backend import compiled
from alojax._jax.control import namespace
from alojax._jax.pytree import pytree, static
from alojax._operator.protocol import Term
from alojax._problem.design import LazyDesign, StoredDesign, column_statistics
from alojax._problem.fusion import fuse
from alojax._problem.side import Free, Side
from alojax._problem.sparse import Sparse
from alojax._tolerances import tolerances
from alojax.constraints._base import Constraint
from alojax.losses._base import Loss, Response, WeightedLoss


@pytree
class Data:
    """The user's problem, in one dtype, with X flattened to `(n, p)`."""

    X: Array | Sparse
    y: Array
    weights: Array
    offset: Array
    loss: Loss
    terms: tuple[Term, ...]
    constraint: Constraint | None
    shape: tuple[int, ...] = static()
    intercept: bool = static()
    sharded: bool = static()

    @property
    def lazy(self) -> bool:
        """Whether X may be touched only through products."""
        return self.sharded or isinstance(self.X, Sparse)

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return self.terms if self.constraint is None else (*self.terms, self.constraint.term())


@pytree
class Point:
    """A primal-dual pair. At a solution, `subgradient` = −Aᵀ`multiplier` and `fitted` = A`coef` + offset."""

    coef: Array
    subgradient: Array
    fitted: Array
    multiplier: Array


@pytree
class Problem:
    """X is centred, and the null model's intercept is part of the offset. Steps are the inverse curvatures there."""

    design: StoredDesign | LazyDesign
    offset: Array
    columns: Side
    rows: Side
    column_step: Array
    row_step: Array
    means: Array
    null_intercept: Array
    constraint: Constraint | None
    intercept: bool = static()
    independent: bool = static()  # Whether the rows that can be pinned are independent on every face.

    @property
    def loss(self) -> WeightedLoss:
        loss = self.rows.operators[0]
        assert isinstance(loss, WeightedLoss)
        return loss

    @property
    def n(self) -> int:
        return self.rows.sizes[0]

    def without(self, dropped: Array) -> "Problem":
        """The same problem with zero weight on the dropped rows."""
        weights = namespace(dropped, self.loss.weights).where(dropped, 0, self.loss.weights)
        loss = dataclasses.replace(self.loss, weights=weights)
        return dataclasses.replace(
            self, rows=dataclasses.replace(self.rows, operators=(loss, *self.rows.operators[1:]))
        )

    def completed(self, coef: Array, multiplier: Array) -> Point:
        """The point that satisfies both linear equations."""
        matrix = self.design.matrix
        return Point(coef, -matrix.tdot(multiplier), matrix.dot(coef) + self.offset, multiplier)

    def lifted(self, coef: Array, intercept: Array) -> Point:
        """The point of a user's coefficients. Multipliers are the loss's slopes, and zero on other rows."""
        if self.intercept:
            coef = jnp.append(coef, intercept + self.means @ coef - self.null_intercept)
        u = (self.design.matrix.dot(coef) + self.offset)[: self.n]
        step = self.row_step[: self.n]
        return self.completed(coef, jnp.zeros_like(self.offset).at[: self.n].set(_slope(self.loss, u, step)))

    def lowered(self, point: Point) -> tuple[Array, Array]:
        """The user's coefficients, flat, and intercept."""
        coef = point.coef[: self.means.size]
        if self.constraint is not None and self.constraint.separable:  # As further rows, bounds hold only to `tol`.
            coef = self.constraint.project(coef.reshape(self.columns.shapes[0])).ravel()
        intercept = point.coef[-1] + self.null_intercept - self.means @ coef
        return coef, intercept if self.intercept else jnp.zeros_like(intercept)


@compiled
def prepare(data: Data) -> Problem:
    """Centre, stack and scale."""
    import chex  # Here, because a faster route should not pay for the import.

    (n, p), dtype = data.X.shape, data.weights.dtype
    chex.assert_shape([data.weights, data.offset], (n,))
    chex.assert_type([data.y, data.offset], dtype)
    labelled = data.loss.response in (Response.LABEL, Response.PROPORTION)
    loss = WeightedLoss(data.loss, jnp.maximum(data.y, 0) if labelled else data.y, data.weights)
    null_intercept, curvature = _null_model(*stop_gradient((loss, data.offset)), data.intercept)
    means, squares = column_statistics(data.X, data.weights, data.intercept)
    varying = squares > 0
    typical = jnp.where(varying.any(), squares.sum() / jnp.maximum(varying.sum(), 1), 1).astype(dtype)

    direct, terms = fuse(data.all_terms)
    direct = Free() if direct is None else direct
    step = 1 / (curvature * jnp.where(varying & direct.separable, squares, typical))
    weights = stop_gradient(data.weights)
    row_steps = [jnp.full(n, jnp.sum(weights > 0, dtype=dtype) / (curvature * weights.sum()))]
    for term in terms:
        reach = step if term.matrix is None else stop_gradient(term.matrix) ** 2 @ step
        row_steps.append(jnp.where((reach > 0) & term.operator.separable, reach, reach.mean() + (reach.max() == 0)))

    design = LazyDesign(data.X, means, varying, tuple(term.matrix for term in terms), data.intercept)
    shapes = tuple(data.shape if term.matrix is None else term.matrix.shape[:1] for term in terms)
    pinnable = [term.independent for term in terms if term.operator.kinked]
    blocks = 1 + data.intercept
    return Problem(
        design=design if data.lazy else design.stored(),
        offset=jnp.pad(data.offset + null_intercept, (0, sum(map(math.prod, shapes)))),
        columns=Side((direct, Free())[:blocks], (data.shape, (1,))[:blocks]),
        rows=Side((loss, *(term.operator for term in terms)), ((n,), *shapes), unpenalized=1),
        column_step=jnp.append(step, 1 / (curvature * weights.sum()))[: p + data.intercept],
        row_step=jnp.concatenate(row_steps),
        means=means,
        null_intercept=null_intercept,
        constraint=data.constraint,
        intercept=data.intercept,
        independent=pinnable == [True] and not (data.loss.kinked or direct.kinked),
    )


def _slope(loss: WeightedLoss, u: Array, step: Array) -> Array:
    """wℓ′(u), from the prox alone: the gradient of a tight Moreau envelope, and a Newton step that removes its bias."""
    short = step * tolerances(u.dtype).stiff
    slope = (u - loss.prox(u, short)) / short
    image, rate = jax.jvp(lambda z: loss.prox(z, step), (u + step * slope,), (step,))
    return slope + jnp.where(rate > 0, (u - image) / jnp.where(rate > 0, rate, 1), 0)


def _null_model(loss: WeightedLoss, offset: Array, intercept: bool) -> tuple[Array, Array]:
    """Roughly the best constant, and the loss's typical curvature there. Both only set scales."""
    weights, dtype = loss.weights, offset.dtype
    share = weights / weights.sum()
    y = loss.y.reshape(len(weights), -1)[:, 0]
    spread = jnp.sqrt(share @ (y - share @ y) ** 2)
    spread = jnp.where(spread > 0, spread, 1)
    # A step that suits a squared loss is too long or too short for a piecewise-linear one, by the scale of y.
    step = jnp.full_like(offset, spread if loss.kinked else 1)

    def improve(_index: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        constant, _, _ = state
        moved, eigenvalues = jax.jvp(lambda u: loss.loss.prox(u, step, loss.y), (offset + constant,), (step / step,))
        slopes = (offset + constant - moved) / step
        secant = jnp.sqrt(share @ slopes**2) / spread
        bend = share @ (1 - eigenvalues) / step[0]
        if intercept:
            constant = constant - share @ slopes / jnp.maximum(jnp.maximum(bend, secant / 2), jnp.finfo(dtype).tiny)
        tangent = bend / jnp.maximum(share @ eigenvalues, tolerances(dtype).root)
        return constant, tangent, secant

    zero = jnp.zeros((), dtype)
    constant, tangent, secant = jax.lax.fori_loop(0, 12 if intercept else 1, improve, (zero, zero, zero))
    curvature = secant if loss.kinked else jnp.where(tangent > 0, tangent, secant)
    return constant, jnp.where(curvature > 0, curvature, 1)
