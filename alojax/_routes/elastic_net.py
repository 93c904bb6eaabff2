"""The penalties that the faster routes know: `l1`, `ridge`, `elastic_net`, and their multiples and sums."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._operator.protocol import Operator, Term
from alojax._problem.fusion import unscaled
from alojax._routes.job import Job
from alojax.regularizers._base import Scaled
from alojax.regularizers._elastic_net import L1, ElasticNet, Ridge

Net = L1 | Ridge | ElasticNet

TABLEAU_SIZE = 2500  # A tableau is square. Beyond this size, unless X is larger still, the general route is better.


def nets(job: Job) -> list[Net]:
    """The terms of the penalty, if a faster route could take the job; else none.

    Those routes take one λ after another, and accumulate rounding or square a condition number, so they need float64.
    """
    data, plan = job.data, job.plan
    usual = job.given is None and not plan.solver.batched and plan.kernel.framework == "auto"
    if not usual or data.lazy or data.X.dtype != np.float64 or data.constraint is not None:
        return []
    terms = [unscaled(term.operator) for term in data.terms if term.matrix is None]
    return cast(list[Net], terms) if sum(isinstance(term, Net) for term in terms) == len(data.terms) else []


def only(job: Job, kind: type) -> bool:
    """Whether `nets` gives one term, of this kind."""
    return [type(net) for net in nets(job)] == [kind]


def weighted(operator: Operator) -> bool:
    """Whether any net in `operator` has a weight for each column."""
    parts = jax.tree.leaves(operator, is_leaf=lambda node: isinstance(node, Net))
    return any(isinstance(part, Net) and part.weights is not None for part in parts)


def factor(operator: Operator) -> Any:
    """A term's factor on λ."""
    return operator.factor * factor(operator.inner) if isinstance(operator, Scaled) else 1.0


def scaled_lambdas(job: Job) -> Array:
    """λ times the factor of the only term."""
    return factor(job.data.terms[0].operator) * job.lambdas


@functools.partial(compiled, static="p")
def parts(terms: tuple[Term, ...], p: int) -> tuple[Array, Array]:
    """The weights of |βⱼ| and of ½βⱼ² in the sum of the terms."""
    found = [(factor(term.operator), cast(Net, unscaled(term.operator))) for term in terms]
    weights = jnp.stack([multiple * net.weigh(jnp.ones(p), jnp.ones(p)) for multiple, net in found])
    ratios = jnp.array([net.l1_ratio for _, net in found])
    return ratios @ weights, (1 - ratios) @ weights
