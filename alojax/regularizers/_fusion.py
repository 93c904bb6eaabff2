"""Sums of terms whose prox has a closed form. Each that is merged spares the solver p further rows."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from alojax._jax.control import namespace
from alojax._jax.pytree import pytree, static
from alojax._operator.basis import Basis
from alojax._operator.protocol import Operator, Term
from alojax.regularizers._base import Scaled
from alojax.regularizers._elastic_net import L1, ElasticNet, Net, Ridge
from alojax.regularizers._group import GroupLasso


@pytree
class Chained(Operator):
    """A sum whose prox is the separable `first`'s, then `second`'s. A quadratic `first` shortens the step too."""

    first: Operator
    second: Operator
    quadratic: bool = static()

    @property
    def separable(self) -> bool:
        return self.second.separable

    @property
    def kinked(self) -> bool:
        return self.first.kinked or self.second.kinked

    @property
    def piecewise_quadratic(self) -> bool:
        return self.first.piecewise_quadratic and self.second.piecewise_quadratic

    @property
    def structured(self) -> bool:
        return self.second.structured

    def groups(self, size: int) -> Any:
        return self.second.groups(size)

    def prox(self, z: Array, t: Array) -> Array:
        return self.second.prox(*self._passed_on(z, t))

    def basis(self, z: Array, t: Array) -> Basis:
        return self.second.basis(*self._passed_on(z, t))

    def _passed_on(self, z: Array, t: Array) -> tuple[Array, Array]:
        if not self.quadratic:
            return self.first.prox(z, t), t
        shrink = self.first.prox(jnp.ones_like(z), t)
        return shrink * z, t * (shrink if self.separable or jnp.ndim(t) else shrink.ravel()[0])


def unscaled(operator: Operator) -> Operator:
    """The operator inside any multiples."""
    return unscaled(operator.inner) if isinstance(operator, Scaled) else operator


def factor(operator: Operator) -> Any:
    """The product of those multiples: a term's factor on λ."""
    return operator.factor * factor(operator.inner) if isinstance(operator, Scaled) else 1.0


def is_net(term: Term) -> bool:
    """Whether it is an ℓ1 norm, a ridge or a sum of both, on β itself."""
    return term.matrix is None and type(unscaled(term.operator)) in (L1, Ridge, ElasticNet, Net)


def net_of(terms: Sequence[Term], size: int) -> tuple[Any, Any]:
    """The ℓ1 and the ridge weights of all such terms together, as `Weighted.parts`; `None` for a part that none has."""
    xp, totals = namespace(terms), list[Any]([None, None])
    for term in filter(is_net, terms):
        penalty: Any = jax.tree.map(xp.asarray, unscaled(term.operator))
        for k, (part, lacking) in enumerate(zip(penalty.parts(size), (Ridge, L1), strict=True)):
            if not isinstance(penalty, lacking):
                part = xp.asarray(factor(term.operator) * part)
                # A traced weight that is negative must not hide in the sum.
                totals[k] = xp.where(part < 0, xp.nan, part) + (0 if totals[k] is None else totals[k])
    return totals[0], totals[1]


def normal_form(terms: tuple[Term, ...], size: int) -> tuple[Term, ...]:
    """The same sum with its ℓ1 norms and ridges as one term, so that its spelling does not choose its route.

    Beside groups they are two, since the ℓ1 norm's prox then comes first and the ridge's before that.
    """
    if len(terms) < 2:
        return terms
    (l1, ridge), rest = net_of(terms, size), [term for term in terms if not is_net(term)]
    grouped = any(term.matrix is None and isinstance(unscaled(term.operator), GroupLasso) for term in rest)
    if l1 is not None and ridge is not None and not grouped:
        return Term(Net(l1, ridge)), *rest
    parts = [(kind, weights) for kind, weights in ((L1, l1), (Ridge, ridge)) if weights is not None]
    return *(Term(kind(weights) if weights.ndim else Scaled(kind(None), weights)) for kind, weights in parts), *rest


def _chain(first: Operator, second: Operator) -> Chained | None:
    a, b = unscaled(first), unscaled(second)
    if isinstance(a, Ridge) and (a.weights is None or second.separable):
        return Chained(first, second, quadratic=True)
    if (first.separable and b.clips) or (isinstance(a, L1) and isinstance(b, GroupLasso)):
        return Chained(first, second, quadratic=False)
    return None


def fuse(terms: tuple[Term, ...]) -> tuple[Operator | None, tuple[Term, ...]]:
    """The operator that acts on β itself and gives the face its basis, and the terms that become rows."""
    direct = [term.operator for term in terms if term.matrix is None]
    merging = True
    while merging:
        merging = False
        # A ridge merges with any term, but the result merges with few others. So ridges are merged last.
        order = sorted(range(len(direct)), key=lambda i: isinstance(unscaled(direct[i]), Ridge))
        for i, j in itertools.permutations(order, 2):
            if (chained := _chain(direct[i], direct[j])) is not None:
                direct, merging = [chained, *(op for k, op in enumerate(direct) if k not in (i, j))], True
                break
    direct.sort(key=lambda operator: (not operator.kinked, not operator.structured))
    mapped = tuple(term for term in terms if term.matrix is not None)
    return (direct[0] if direct else None), (*(Term(operator) for operator in direct[1:]), *mapped)
