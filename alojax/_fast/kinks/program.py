"""The problem as a sum of kinks, with the intercept as a last coefficient and every column of unit size:

    minimize  Σₖ max(lowerₖ rₖ, upperₖ rₖ) + ⟨linear, β⟩ + ½ Σⱼ ridgeⱼ βⱼ² + Σ_g bound_g ‖β_g‖,    r = rows·β − targets.

A row of X gives a kink for each of its loss's, and the ℓ1 norm gives one for each coefficient. The multiplier of a
kink is its slope: `lower` where r < 0, `upper` where r > 0, and anything between them where r = 0.
"""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from alojax._fast.kinks.pieces import pieces, piecewise_linear
from alojax._input.data import Data
from alojax._input.moments import median
from alojax._input.sparse import Sparse
from alojax._jax.control import Values, namespace, remembered
from alojax._jax.pytree import pytree, static
from alojax._jax.tolerances import tolerances
from alojax.regularizers._fusion import factor, is_net, net_of, unscaled
from alojax.regularizers._group import GroupLasso

_MOST_COLUMNS = 1024  # Each step works on a square matrix of this side, however few columns the fit uses.
_MOST_ENTRIES = 2**26  # X is copied for each kink of the loss, and a copy of this size takes 0.5 GB.
_MOST_SPARSE = 2**22  # A sparse X is written out, which beyond this size would undo what its user meant by it.
# Both solvers end with residuals of about the tolerance for optimality. These multiples allow for their conditioning.
_GAP, _SLIGHT = 10, 1000
_EXPLAINED = 100  # Targets of so many times the residuals would make `slight` a hundred times too coarse.


@pytree
class Program:
    """The last d kinks are the penalty's, one for each coefficient in turn."""

    rows: Values
    targets: Values
    lower: Values
    upper: Values
    owners: Values  # The row of X behind each kink, or n
    sizes: Values  # The scale of each kink's r. The last is the typical one, and the scale of a coefficient.
    linear: Values
    force: Values  # The most that the loss can pull on a coefficient, which is the scale of every gradient
    ridge: Values  # `None` without a ridge
    groups: Values  # For each coefficient its group's label, or `None` without groups
    bounds: Values  # The same for its group's weight
    n: int = static()

    @property
    def d(self) -> int:
        return self.rows.shape[1]

    def at(self, lam: Values, kept: Values = 1) -> "Program":
        """The program for this λ, with only those of the loss's kinks that are `kept`."""
        weights = namespace(self, lam, kept).where(self.owners == self.n, lam, kept)
        ridge, bounds = (None if x is None else lam * x for x in (self.ridge, self.bounds))
        return dataclasses.replace(
            self, lower=weights * self.lower, upper=weights * self.upper, ridge=ridge, bounds=bounds
        )

    def only(self, index: Values) -> "Program":
        """With these kinks alone."""
        names = "rows", "targets", "lower", "upper", "owners", "sizes"
        xp = namespace(self, index)
        return dataclasses.replace(self, **{name: xp.asarray(getattr(self, name))[index] for name in names})

    def slopes(self, residuals: Values) -> Values:
        """The multipliers off the kinks, and zero on them."""
        return self.upper * (residuals > 0) + self.lower * (residuals < 0)

    def gradient(self, coef: Values, multipliers: Values) -> Values:
        """Of the objective without its groups."""
        return multipliers @ self.rows + self.linear + (0 if self.ridge is None else self.ridge * coef)

    def in_groups(self, values: Values) -> Values:
        """For each coefficient, the sum over its group."""
        return values @ (self.groups[:, None] == self.groups).astype(values.dtype)

    def solved_by(self, coef: Values, multipliers: Values) -> Values:
        """Over any leading axes, whether the multipliers are slopes at `coef`, and leave no gradient."""
        xp, tolerance, fitted = namespace(self, coef, multipliers), tolerances(coef.dtype), coef @ self.rows.T
        gap = xp.sum((self.slopes(fitted - self.targets) - multipliers) * (fitted - self.targets), axis=-1)
        reach = xp.sum((self.upper - self.lower) * (self.owners < self.n) * (self.sizes + abs(fitted)), axis=-1)
        gradient = self.gradient(coef, multipliers)
        if self.groups is None:
            stationary = abs(gradient) <= tolerance.optimality * self.force
        else:  # The gradient of a group lies within its bound, and on it and against the group unless that is zero.
            norms, noise = xp.sqrt(self.in_groups(coef**2)), tolerance.root * self.force
            aligned = abs(norms * gradient + self.bounds * coef) <= noise * norms + self.bounds * self.slight
            stationary = aligned & (xp.sqrt(self.in_groups(gradient**2)) <= self.bounds + noise)
        return (gap <= _GAP * tolerance.optimality * reach) & stationary.all(-1)

    @property
    def slight(self) -> Values:
        """The size of a coefficient or a residual that the solvers cannot tell from zero."""
        return _SLIGHT * tolerances(self.sizes.dtype).optimality * self.sizes[-1]

    @property
    def blur(self) -> float:
        """The relative error of a solution. Where ties make it degenerate, an interior point has half the digits."""
        optimality = tolerances(self.sizes.dtype).optimality
        return _SLIGHT * optimality if self.groups is None else _GAP * optimality**0.5

    def settled(self, coef: Values, multipliers: Values) -> Values:
        """The slopes off the kinks, which an interior point's multipliers only come near; and those on the kinks."""
        residuals = self.rows @ coef - self.targets
        return namespace(self, coef).where(
            abs(residuals) > self.blur * self.sizes[-1], self.slopes(residuals), multipliers
        )

    def with_zeros(self, coef: Values) -> Values:
        """The slight coefficients and groups that the penalty can pin, as exact zeros."""
        zero = (abs(coef) <= self.slight) & (self.upper[..., -self.d :] > 0)
        if self.groups is not None:
            zero |= (self.in_groups(coef**2) <= self.slight**2) & (self.bounds > 0)
        return coef * ~zero


@pytree
class Frame:
    """How the coefficients of a program stand for the user's."""

    means: Values
    scales: Values
    level: Values  # What was taken from all targets
    base: Values  # Coefficients whose predictions were taken from them too

    def lowered(self, joined: Values) -> tuple[Values, Values]:
        """The user's coefficients and intercept, over any leading axes."""
        joined, p = namespace(self, joined).asarray(joined) + self.base, self.scales.size
        coef = joined[..., :p] / self.scales
        return coef, joined[..., p:].sum(-1) + self.level - coef @ self.means

    def joined(self, coef: Values, intercept: Values, d: int) -> Values:
        """The inverse of `lowered`."""
        xp = namespace(self, coef, intercept)
        coef, intercept = xp.asarray(coef), xp.asarray(intercept)
        constant = intercept - self.level + coef @ self.means
        return xp.concatenate([coef * self.scales, constant[..., None]], axis=-1)[..., :d] - self.base


def is_program(data: Data) -> bool:
    """Whether the problem has this form, and suits its solvers, which need double precision to tell kinks apart."""
    others = [(term.matrix is None, type(unscaled(term.operator))) for term in data.terms if not is_net(term)]
    known = others in ([], [(True, GroupLasso)])
    n, p = data.X.shape
    small = p <= _MOST_COLUMNS and n * p <= (_MOST_SPARSE if isinstance(data.X, Sparse) else _MOST_ENTRIES)
    plain = not (data.sharded or data.outputs) and data.constraint is None and data.X.dtype == np.float64
    return known and small and plain and not data.further_rows and piecewise_linear(data)


@remembered
def program_of(data: Data) -> tuple[Program, Frame]:
    """At λ = 1. The stages of a call share one."""
    xp, (n, p), d = namespace(data), data.X.shape, data.X.shape[1] + data.intercept
    X, weights, offset = map(xp.asarray, (_dense(data.X, xp), data.weights, data.offset))
    l1, ridge, groups, bounds = _penalty(data, xp)

    share = weights / weights.sum()
    means = data.intercept * (share @ X)
    squares = share @ (X - means) ** 2
    varying = squares > (4 * tolerances(X.dtype).rounding * means) ** 2
    if groups is not None:  # A norm stays one only if its columns share their scale.
        together = (groups[:, None] == groups) & varying
        squares = (together @ squares) / xp.maximum(together.sum(1), 1)
    scales = xp.sqrt(xp.where(varying if groups is None else squares > 0, squares, 1))
    design = xp.concatenate([varying * (X - means) / scales, xp.ones((n, d - p), X.dtype)], axis=1)

    kinks, slopes = pieces(data)
    level = data.intercept * median(kinks - offset, weights > 0)
    targets = kinks - offset - level
    free = (l1 == 0) & (ridge is None or ridge == 0) & (bounds is None or bounds == 0)
    base = _explained(design, targets, weights > 0, xp.append(free, True)[:d], p)
    targets = targets - design @ base
    typical = _typical(targets, weights > 0)
    # The first kink of a row carries its slope on the left, and each further one only adds its jump.
    before = xp.concatenate([0 * slopes[:1], slopes[1:-1]])
    lower, upper = weights * (slopes[:-1] - before), weights * (slopes[1:] - before)

    def padded(values: Values, last: Any = 0) -> Values:
        return xp.pad(values, (0, d - p), constant_values=last)

    program = Program(
        rows=xp.concatenate([design] * len(kinks) + [xp.eye(d, dtype=X.dtype)]),
        targets=xp.pad(targets.ravel(), (0, d)),
        lower=xp.append(lower, -padded(l1 / scales)),
        upper=xp.append(upper, padded(l1 / scales)),
        owners=np.append(np.tile(np.arange(n), len(kinks)), np.full(d, n)).astype(np.int32),
        sizes=xp.append(xp.abs(targets), xp.zeros(d, X.dtype)) + typical,
        linear=xp.zeros(d, X.dtype),
        force=xp.maximum(-lower, upper).sum(),
        ridge=None if ridge is None else padded(ridge / scales**2),
        groups=None if groups is None else padded(groups, -1),
        bounds=None if groups is None else padded(bounds / scales),
        n=n,
    )
    return program, Frame(means, scales, level, base)


def _typical(targets: Values, present: Values) -> Values:
    return median(abs(targets), present & (targets != 0))


def _explained(design: Values, targets: Values, present: Values, free: Values, p: int) -> Values:
    """The least squares of the `free` columns, if those explain so much that the targets would misstate all sizes."""
    xp, jitter = namespace(design, targets, present, free), tolerances(design.dtype).jitter * len(design)
    if xp is np and not free[:p].any():
        return np.zeros(free.size)
    used = design * free * present[:, None]
    base = xp.linalg.solve(used.T @ used + jitter * xp.eye(free.size), targets.mean(0) @ used)
    before, after = _typical(targets, present), _typical(targets - design @ base, present)
    return base * ((tolerances(design.dtype).snap * before < after) & (after < before / _EXPLAINED))


def _dense(X: Any, xp: Any) -> Values:
    if not isinstance(X, Sparse):
        return X
    return X.to_scipy().toarray() if xp is np else xp.zeros(X.shape, X.dtype).at[X.rows, X.columns].add(X.values)


def _penalty(data: Data, xp: Any) -> tuple[Values, Values | None, Values | None, Values | None]:
    """For each column, its weights in the ℓ1 norm and in the ridge, and its group with that group's weight."""
    zeros, (l1, ridge) = xp.zeros(data.X.shape[1], data.X.dtype), net_of(data.terms, data.X.shape[1])
    l1, ridge = zeros if l1 is None else zeros + l1, None if ridge is None else zeros + ridge
    groups = bounds = None
    for term in itertools.filterfalse(is_net, data.terms):
        penalty: Any = jax.tree.map(xp.asarray, unscaled(term.operator))
        groups = penalty.groups(l1.size)
        bounds = xp.asarray(factor(term.operator)) * penalty.weights[groups]
        if penalty.weights.size == l1.size:  # Groups of one make the ℓ1 norm.
            l1, groups, bounds = l1 + bounds, None, None
    return l1, ridge, groups, bounds
