"""Exact refits at every λ, or only at those that could have the least risk."""

from collections.abc import Callable
from typing import Any

from jax import Array

from alojax._core.control import each, namespace, take, when
from alojax._core.status import Status
from alojax._leave_out.approximate import LeftOut
from alojax._leave_out.risk import Scoring

Exact = Callable[[Any], tuple[Array, Array]]


def refine(
    exact_at: Exact,
    left_out: LeftOut,
    converged: Array,
    fitted: Array,
    lambdas: Array,
    scoring: Scoring,
    everywhere: bool,
    label: str | None,
) -> LeftOut:
    xp = namespace(left_out)

    def one(index: Any) -> tuple[Array, Array]:
        row = take(left_out, index)
        settled = row.exact.all() & (row.status == Status.OK)
        return when(~settled & take(converged, index), lambda _: exact_at(index), (row.predictions, settled))

    predictions, solved = each(one, xp.arange(len(lambdas)), label)
    status = xp.where(solved, Status.OK, Status.NOT_CONVERGED).astype("int32")
    return left_out._replace(predictions=predictions, status=status, exact=xp.ones(predictions.shape, bool))
