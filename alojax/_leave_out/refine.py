"""Exact refits at every λ, or only at those that could have the least risk.

A λ could win unless one of three floors under its exact risk is above the best exact risk so far: its training risk;
its ALO risk less the margin of doubt; or, between two exact λ, the risk of their interpolated predictions, less a
margin that grows with how much those differ. The last is what spares most refits where ALO says nothing, since exact
predictions are continuous in λ. The last two are estimates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._core.control import namespace, repeat, scan, take, when
from alojax._core.status import Status
from alojax._leave_out.approximate import LeftOut
from alojax._leave_out.doubt import Doubt
from alojax._leave_out.risk import Scoring


class Refits(NamedTuple):
    """`at(carry, index)` gives the next carry, the exact predictions at a λ, and whether they converged."""

    at: Callable[[Any, Any], tuple[Any, tuple[Array, Array]]]
    carry: Any
    label: str | None


_WANDER = 0.7  # How far the risk may dip between two exact λ, in standard errors of their difference.
_NEGLIGIBLE = 0.005, 0.05  # A gain is not worth a refit below this share of the risk, and of its standard error.


def refit_all(refits: Refits, left_out: LeftOut, converged: Array, lanes: int) -> LeftOut:
    """Exact at every λ whose fit converged."""
    xp = namespace(left_out)

    def one(carry: Any, index: Any) -> tuple[Any, tuple[Array, Array]]:
        row = take(left_out, index)
        known = row.exact.all() & (row.status == Status.OK)
        needed = ~known & take(converged, index)
        return when(needed, lambda kept: refits.at(kept[0], index), (carry, (row.predictions, known)))

    predictions, solved = scan(one, refits.carry, xp.arange(len(converged)), refits.label, lanes)
    status = xp.where(solved, Status.OK, Status.NOT_CONVERGED).astype("int32")
    return left_out._replace(predictions=predictions, status=status, exact=xp.ones(predictions.shape, bool))


def refine(
    refits: Refits, left_out: LeftOut, converged: Array, lambdas: Array, scoring: Scoring, doubt: Doubt
) -> LeftOut:
    """Exact at the λ of least risk, and wherever needed to know that it is that."""

    def step(state: tuple[LeftOut, Array, Any]) -> tuple[LeftOut, Array, Any]:
        left_out, index, carry = state
        carry, found = refits.at(carry, index)
        left_out = _recorded(left_out, index, *found)
        return left_out, _next(left_out, converged, lambdas, scoring, doubt), carry

    start = left_out, _next(left_out, converged, lambdas, scoring, doubt), refits.carry
    return repeat(lambda state: namespace(state[1]).asarray(state[1]) >= 0, step, start, refits.label)[0]


@jax.jit
def _recorded(left_out: LeftOut, index: Array, predictions: Array, solved: Array) -> LeftOut:
    return left_out._replace(
        predictions=left_out.predictions.at[index].set(predictions),
        status=left_out.status.at[index].set(jnp.where(solved, Status.OK, Status.NOT_CONVERGED).astype(jnp.int32)),
        exact=left_out.exact.at[index].set(True),
        noisier=None if left_out.noisier is None else left_out.noisier.at[index].set(predictions),
    )


@jax.jit
def _next(left_out: LeftOut, converged: Array, lambdas: Array, scoring: Scoring, doubt: Doubt) -> Array:
    """The index of the λ to refit next, or −1 if none could win."""
    count, index = lambdas.size, jnp.arange(lambdas.size)
    values = scoring.values(left_out.predictions)
    risk = jnp.where(converged & (left_out.status == Status.OK), scoring.risk(left_out), jnp.inf)
    settled = left_out.exact.all(-1) & (left_out.status == Status.OK)
    exact = settled & jnp.isfinite(risk)
    open_ = converged & ~settled & (left_out.status != Status.NOT_CONVERGED)

    floor = jnp.where(jnp.isfinite(risk), risk - doubt.margin(left_out, scoring, risk), -jnp.inf)
    floor = jnp.maximum(floor, scoring.mean(scoring.values(left_out.fitted)))
    above = jax.lax.cummax(jnp.where(exact, index, -1))
    below = jax.lax.cummin(jnp.where(exact, index, count), reverse=True)
    between = (above >= 0) & (below < count)
    position = jnp.log(jnp.maximum(lambdas, jnp.finfo(lambdas.dtype).tiny))
    share = jnp.nan_to_num((position - position[above]) / (position[below] - position[above]))
    line = left_out.predictions[above] + share[:, None] * (left_out.predictions[below] - left_out.predictions[above])
    wander = 2 * _WANDER * jnp.sqrt(share * (1 - share)) * scoring.standard_error(values[above] - values[below])
    floor = jnp.where(between, jnp.maximum(floor, scoring.mean(scoring.values(line)) - wander), floor)

    best = jnp.argmin(risk)
    gain = jnp.minimum(_NEGLIGIBLE[0] * jnp.abs(risk[best]), _NEGLIGIBLE[1] * scoring.standard_error(values[best]))
    could_win = open_ & ((floor < risk[best] - gain) | ~exact.any())
    inner, tail = could_win & between, could_win & (below == count)
    # An open end is closed at its far side, which brackets all the rest.
    return jnp.select(
        [open_[best] & jnp.isfinite(risk[best]), inner.any(), tail.any(), could_win.any()],
        [best, jnp.argmin(jnp.where(inner, floor, jnp.inf)), jnp.max(jnp.where(tail, index, 0)), jnp.argmax(could_win)],
        -1,
    )
