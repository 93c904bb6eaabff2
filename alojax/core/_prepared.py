"""The form in which the solver and the kernel take a problem:

    minimize  F(Aβ + offset) + g(β),

where g is the penalty that acts on β itself, and F is the loss followed by all other terms, as further rows of A.
With K outputs, β and u are flattened by rows, so that each row of X gives K rows of A.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from alojax._input.centres import Centres
from alojax._input.data import Data
from alojax._input.moments import median
from alojax._jax.backend import compiled
from alojax._jax.control import choose, namespace
from alojax._jax.kernels import packed_while, sums
from alojax._jax.pytree import pytree, static
from alojax._jax.sharding import replicated
from alojax._jax.tolerances import tolerances
from alojax._operator.numeric_prox import middle
from alojax._operator.protocol import pooled
from alojax.constraints._base import Constraint
from alojax.core._design import LazyDesign, StoredDesign, column_statistics
from alojax.core._side import Centred, Free, Side
from alojax.losses._base import CoupledLoss, JointLoss, Loss, Response, WeightedLoss
from alojax.losses._smooth import Squared
from alojax.regularizers._fusion import fuse

T = TypeVar("T")

_BISECTIONS = 40  # Enough for eight digits of the null model's intercept, in any units.
_OUTLYING = 20  # A standard deviation of so many median deviations is that of a few outliers.
_APART = 1e-3  # A group with this share of the columns' mean square would creep at their common step.
_CENTRED = 1 / 8  # Of a column's variance. A smaller square of its mean may be that of one outlier.


@pytree
class Point:
    """A primal-dual pair. At a solution, `subgradient` = −Aᵀ`multiplier` and `fitted` = A`coef` + offset."""

    coef: Array
    subgradient: Array
    fitted: Array
    multiplier: Array

    @property
    def stacked(self) -> tuple[Array, Array]:
        """The primal and the dual variables, each with the columns before the rows."""
        return jnp.concatenate([self.coef, self.fitted]), jnp.concatenate([self.subgradient, self.multiplier])


@pytree
class Prepared:
    """X is less `means`, and the null model's intercept is in the offset. Steps are the inverse curvatures there."""

    design: StoredDesign | LazyDesign
    offset: Array
    columns: Side
    rows: Side
    column_step: Array
    row_step: Array
    own_step: Array  # What each column's would be, if its prox did not tie it to others
    means: Array
    null_intercept: Array
    constraint: Constraint | None
    intercept: bool = static()
    independent: bool = static()  # Whether the rows that can be pinned are independent on every face.
    joint: JointLoss | None = None  # The true loss, if `loss` is a surrogate
    centres: Centres | None = None

    @property
    def loss(self) -> WeightedLoss:
        loss = self.rows.operators[0]
        assert isinstance(loss, WeightedLoss)
        return loss

    @property
    def n(self) -> int:
        """The loss's rows of A."""
        return self.rows.sizes[0]

    @property
    def p(self) -> int:
        """The coefficients, without intercepts."""
        return self.columns.sizes[0]

    @property
    def outputs(self) -> tuple[int, ...]:
        return self.null_intercept.shape

    @property
    def shorter_side(self) -> int:
        """That of X."""
        return min(self.n, self.p) // math.prod(self.outputs)

    def by_row(self, flat: Any) -> Any:
        """The loss's part of a vector over the rows of A, in the shape of u."""
        return flat[: self.n].reshape(-1, *self.outputs)

    def whole(self, tree: T) -> T:
        """If X is sharded, with each array on every device, so that its layout cannot spread back from a reader."""
        if not (isinstance(self.design, LazyDesign) and self.design.sharded):
            return tree
        return jax.tree.map(functools.partial(replicated, like=self.design.X), tree)

    def without(self, dropped: Array) -> "Prepared":
        """The same problem with zero weight on the dropped rows of X."""
        xp = namespace(dropped, self.loss.weights)
        weights = xp.where(xp.repeat(dropped, self.n // dropped.size), 0, self.loss.weights)
        joint = None if self.joint is None else self.joint.weighted(weights)
        return dataclasses.replace(self._with_loss(weights=weights if xp is np else self.whole(weights)), joint=joint)

    def touching(self, fitted: Array) -> "Prepared":
        """The problem with the surrogate that touches a joint loss at these predictions. Any other stays as it is."""
        if self.joint is None:
            return self
        return self._with_loss(loss=self.joint.surrogate(fitted[: self.n]))

    def around(self, fitted: Array) -> "Prepared":
        """With a curved smooth loss as its parabola at these predictions, which has a prox in closed form.

        Where the prox of the loss lands on them, so does the parabola's, and with the same first derivatives.
        """
        loss = self.loss.loss
        curved = loss.differentiable and not (loss.kinked or loss.piecewise_quadratic)
        return self._with_loss(centre=fitted[: self.n]) if curved else self

    def bent(self, fitted: Array, slopes: Array, curvatures: Array) -> "Prepared":
        """With each row's loss as the parabola that has this slope and this curvature at its prediction."""
        y = fitted - slopes / namespace(curvatures).where(curvatures > 0, curvatures, 1)
        return self._with_loss(loss=Squared(), y=y, weights=curvatures)

    def within_strata(self, fitted: Array) -> "Prepared":
        """`touching`, as if each stratum had an intercept: that centres its rows at their mean by curvature."""
        if self.joint is None or self.centres is None:
            return self
        curvatures = self.joint.expansion(fitted[: self.n]).curvatures
        design, means = self.design.less_means(curvatures, *self.joint.strata)
        centres = dataclasses.replace(self.centres, deviations=self.centres.deviations - means)
        return dataclasses.replace(self.touching(fitted), design=design, centres=centres)

    def _with_loss(self, **changes: Any) -> "Prepared":
        loss = dataclasses.replace(self.loss, **changes)
        return dataclasses.replace(
            self, rows=dataclasses.replace(self.rows, operators=(loss, *self.rows.operators[1:]))
        )

    def completed(self, coef: Array, multiplier: Array) -> Point:
        """The point that satisfies both linear equations."""
        matrix = self.design.matrix
        return Point(coef, -matrix.tdot(multiplier), matrix.dot(coef) + self.offset, multiplier)

    def joined(self, coef: Array, intercept: Array) -> Array:
        """The user's flat coefficients and intercept, as the solver's one vector."""
        return jnp.append(coef, intercept + self._at_means(coef) - self.null_intercept) if self.intercept else coef

    def lifted(self, coef: Array, intercept: Array) -> Point:
        """The point of a user's coefficients. Multipliers are the loss's slopes, and zero on other rows."""
        coef = self.joined(coef, intercept)
        return self.sloped(coef, self.design.matrix.dot(coef) + self.offset)

    def sloped(self, coef: Array, fitted: Array) -> Point:
        """The same for the solver's coefficients and their image."""
        u, loss = fitted[: self.n], self.touching(fitted).loss
        known = loss.loss.differentiable and not loss.kinked
        slopes = loss.slopes(u) if known else _slope(loss, u, self.row_step[: self.n])
        multiplier = jnp.pad(slopes, (0, fitted.size - self.n))
        return Point(coef, -self.design.matrix.tdot(multiplier), fitted, multiplier)

    def lowered(self, joined: Array) -> tuple[Array, Array]:
        """The user's coefficients, flat, and intercept."""
        coef = joined[: self.p]
        if self.constraint is not None and self.constraint.separable:  # As further rows, bounds hold only to `tol`.
            coef = self.constraint.project(coef.reshape(self.columns.shapes[0])).ravel()
        if not self.intercept:
            return coef, jnp.zeros_like(self.null_intercept) if self.centres is None else -self._at_means(coef)
        return coef, joined[self.p :].reshape(self.outputs) + self.null_intercept - self._at_means(coef)

    def _at_means(self, coef: Array) -> Array:
        return self.means @ coef.reshape(-1, *self.outputs)


@compiled
def prepare(data: Data) -> Prepared:
    """Centre, stack and scale."""
    (n, p), dtype, count = data.X.shape, data.weights.dtype, math.prod(data.outputs)
    chex.assert_shape(data.weights, (n,))
    chex.assert_shape(data.offset, (n, *data.outputs))
    chex.assert_equal(math.prod(data.shape), p * count)
    if data.sharded:
        y, weights, offset = (replicated(rows, data.X) for rows in (data.y, data.weights, data.offset))
        data = dataclasses.replace(data, y=y, weights=weights, offset=offset)
    labelled = data.loss.response in (Response.LABEL, Response.PROPORTION)
    y, weights = jnp.maximum(data.y, 0) if labelled else data.y, stop_gradient(data.weights)
    joint = data.loss if isinstance(data.loss, JointLoss) else None
    if joint is not None:
        data = dataclasses.replace(data, loss=stop_gradient(joint).surrogate(stop_gradient(data.offset)))
    null_intercept, curvature = _null_models(*stop_gradient((data.loss, y, weights, data.offset)), data.intercept)
    repeated = jnp.repeat(data.weights, count)
    if data.loss.coupled:
        loss: WeightedLoss = CoupledLoss(data.loss, y, repeated, outputs=count)
    else:
        loss = WeightedLoss(data.loss, y.ravel() if data.outputs else y, repeated)
    means, squares = column_statistics(data.X, data.weights, data.intercept or joint is not None)
    if data.centres is None:  # Taken from the other rows, an outlier's mean would drown them.
        means = jnp.where(means**2 * weights.sum() > _CENTRED * squares, means, 0)
    else:
        means = data.centres.overall  # No intercept makes up for their derivative.
    varying = squares > 0
    total, varied = sums(squares, varying)
    typical = jnp.where(varied > 0, total / varied, 1)

    direct, terms = fuse(data.all_terms)
    direct, blocks = direct or Free(), 1 + data.intercept
    intercepts = Centred(data.ignores_level()) if data.loss.coupled else Free()
    own = jnp.repeat(jnp.where(varying, squares, typical), count)
    shared = own if direct.separable else jnp.full_like(own, typical)
    if not direct.separable and direct.groups(own.size) is not None:
        shared = pooled(direct, jnp.repeat(squares, count))
        shared = jnp.where((shared > 0) & (shared < _APART * typical), shared, typical)
    step = 1 / (curvature * shared)
    row_steps = [jnp.full(n * count, jnp.sum(weights > 0, dtype=dtype) / (curvature * weights.sum()))]
    for term in terms:
        reach = step if term.matrix is None else stop_gradient(term.matrix) ** 2 @ step
        row_steps.append(jnp.where((reach > 0) & term.operator.separable, reach, reach.mean() + (reach.max() == 0)))

    design = LazyDesign(
        data.X, means, varying, tuple(term.matrix for term in terms), data.intercept, data.outputs, data.sharded
    )
    shapes = tuple(data.shape if term.matrix is None else term.matrix.shape[:1] for term in terms)
    level_step = jnp.full(count * data.intercept, 1 / (curvature * weights.sum()))
    pinnable = [term.independent for term in terms if term.operator.kinked]
    return Prepared(
        design=design.compact(),
        offset=jnp.pad((data.offset + null_intercept).ravel(), (0, sum(map(math.prod, shapes)))),
        columns=Side((direct, intercepts)[:blocks], (data.shape, data.outputs or (1,))[:blocks]),
        rows=Side((loss, *(term.operator for term in terms)), ((n * count,), *shapes), unpenalized=1),
        column_step=jnp.append(step, level_step),
        row_step=jnp.concatenate(row_steps),
        own_step=jnp.append(1 / (curvature * own), level_step),
        means=means,
        null_intercept=null_intercept,
        constraint=data.constraint,
        intercept=data.intercept,
        independent=pinnable == [True] and not (data.loss.kinked or direct.kinked),
        joint=joint,
        centres=data.centres,
    )


def _slope(loss: WeightedLoss, u: Array, step: Array) -> Array:
    """wℓ′(u), from the prox alone: the gradient of a tight Moreau envelope, and a Newton step that removes its bias."""
    short = step * tolerances(u.dtype).stiff
    loss, u = stop_gradient((loss, u))

    def improved(slope: Array, step: Array) -> tuple[Array, None]:
        image, rate = loss.image(u + step * slope, step, u)
        assert rate is not None
        return slope + (u - image) / (step * jnp.where(rate > 0, rate, 1)), None

    return jax.lax.scan(improved, jnp.zeros_like(u), jnp.stack([short, step]))[0]


def _null_models(loss: Loss, y: Array, weights: Array, offset: Array, intercept: bool) -> tuple[Array, Array]:
    """Roughly the best constant for each output, and the loss's typical curvature there. Both only set scales."""
    if loss.coupled:
        curvature = jnp.einsum("ikk->", loss.curvatures(offset, y, weights)) / (weights.sum() * offset.shape[1])
        return jnp.zeros_like(offset[0]), jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, 1)
    if offset.ndim == 1:
        return _null_model(WeightedLoss(loss, y, weights), offset, intercept)
    constants, curvatures = jax.vmap(lambda y, offset: _null_models(loss, y, weights, offset, intercept), 1)(y, offset)
    return constants, curvatures.mean()


def _null_model(loss: WeightedLoss, offset: Array, intercept: bool) -> tuple[Array, Array]:
    """Nothing here assumes that u has the units of y, which under a link it has not."""
    share, y = loss.weights / loss.weights.sum(), loss.y.reshape(len(offset), -1)[:, 0]
    if loss.loss.quadratic:  # Under a `vmap` over y, the steps and all that is factored with them are then shared.
        return share @ jnp.where(intercept & (share > 0), y - offset, 0), jnp.ones((), offset.dtype)
    mean, size = sums(share * y, abs(y) + abs(offset))
    # Without a derivative the Moreau envelope stands in. A step of 1 suits a squared loss; kinks need the scale of y.
    step, variance = jnp.ones_like(offset), share * (y - mean) ** 2
    if loss.kinked:  # Beyond a kink the size of an outlier means nothing.
        deviations = abs(y - median(y, share > 0))
        spread = jnp.minimum(sums(variance)[0] ** 0.5, _OUTLYING * median(deviations, (share > 0) & (deviations > 0)))
        step, variance = step * jnp.where(spread > 0, spread, 1), share * spread**2

    def slopes(constant: Array) -> Array:
        u = offset + constant
        if loss.loss.differentiable:
            return loss.loss.slopes(u, loss.y, jnp.sign(share))
        return (u - loss.loss.prox(u, step, loss.y)) / step

    constant = jnp.zeros((), offset.dtype)
    if intercept:
        reach = 2 * size + math.log(jnp.finfo(offset.dtype).max)
        constant = _root(lambda constant: sums(share * slopes(constant))[0], reach)
    at_null, bends = jax.jvp(slopes, (constant,), (jnp.ones_like(constant),))
    tangent, squares, variance = sums(share * bends, share * at_null**2, variance)
    secant = jnp.sqrt(squares / jnp.where(variance > 0, variance, 1))
    if not loss.loss.differentiable:
        tangent = 0 * tangent if loss.kinked else tangent / jnp.maximum(1 - tangent, tolerances(offset.dtype).root)
    curvature = jnp.where(tangent > 0, tangent, secant)
    return constant, jnp.where((curvature > 0) & (curvature < jnp.inf), curvature, 1)


def _root(rising: Callable[[Array], Array], reach: Array) -> Array:
    """By bisection within ±`reach`, on the bits of the number, so in any units; zero if the sign never changes."""

    def halve(state: Any) -> Any:
        low, high, falls, rises, count = state
        value = rising(place := middle(low, high))
        # Where the loss overflows or is flat, the way is back toward zero.
        beyond = (value > 0) | (~(value < 0) & (place >= 0))
        return *choose(beyond, (low, place), (place, high)), falls | (value < 0), rises | (value > 0), count + 1

    low, _, falls, rises, _ = packed_while(lambda s: s[4] < _BISECTIONS, halve, (-reach, reach, False, False, 0))
    return jnp.where(falls & rises, low, 0)
