"""Survival times, of which only the order counts. Rounding must neither part equal times nor merge distinct ones."""

import datetime
from typing import Any, NamedTuple

import jax
import numpy as np

from alojax import _checks as checks
from alojax._jax.control import Values, namespace, readable
from alojax._jax.tolerances import tolerances

_DAY = np.timedelta64(1, "D")
_APART = 32  # Gaps of rounding lie this far below all real ones. Without that, close times of a large study would tie.
_OWN_SIZE = 16  # Nor does a time count as spread wider than this multiple of itself, or a long tail ties its near end.


class Times(NamedTuple):
    values: Values
    rest: Values  # What float32 lacks of them, such as the last two minutes on a Unix clock
    eps: float  # The rounding unit of the dtype in which they came, which is zero for integers
    in_days: bool  # Whether they were durations


def as_times(name: str, value: Any) -> Times:
    """Finite times as a vector of floats."""
    array = checks.as_array(name, value)
    if array.dtype == object and any(isinstance(entry, datetime.timedelta) for entry in array.ravel()):
        array = np.array([entry if isinstance(entry, datetime.timedelta) else None for entry in array], "m8[us]")
    if array.dtype.kind == "M":
        raise ValueError(f"{name} holds dates, but must hold the time since entry; subtract each row's first date.")
    durations = array.dtype.kind == "m"
    if durations and np.datetime_data(array.dtype)[0] in "YM":
        array = array.astype("m8[s]")
    array = checks.finite(name, array / _DAY if durations else array, 1)
    values, whole = np.array(array, float) if readable(array) else array * 1.0, array.dtype.kind in "biu"
    rest = rest_of(values)
    if whole and values.dtype == np.float32:
        rest = (array.astype("int32") - values.astype(array.dtype).astype("int32")).astype(np.float32)
    return Times(values, rest, 0.0 if whole else tolerances(np.promote_types(array.dtype, np.float32)).eps, durations)


@np.errstate(all="ignore")
def rest_of(values: Values) -> Values:
    """What rounding to float32 would take from them. Sorted by both, times keep their order when JAX has no float64."""
    if readable(values):
        return np.nan_to_num(np.asarray(values) - np.asarray(values, np.float32), posinf=0, neginf=0)
    values, single = jax.lax.stop_gradient(values), np.finfo(np.float32)
    return values - jax.lax.reduce_precision(values, single.nexp, single.nmant)


def tied(values: Values, events: Values, eps: float) -> tuple[Values, Values]:
    """Each time as the least of those that differ from it by rounding alone, and the most that any has moved.

    Times are often differences, whose rounding is that of far larger numbers. So a gap is judged by the spread of the
    `events`, which neither the clock's origin nor a censoring time that stands for "never" can inflate.
    """
    xp, order = namespace(values, events), namespace(values).argsort(values)
    given, shares = xp.asarray(values), (events / xp.maximum(events.sum(), 1)).astype(values.dtype)
    values, spread = given[order], xp.sum(shares * abs(given - xp.sum(shares * given)))
    bounds = eps**0.5 * xp.minimum(spread, _OWN_SIZE * abs(values))
    bounds = xp.maximum(bounds, tolerances(float).rounding * abs(values))

    gaps = xp.diff(values, prepend=values[:1])
    sizes = xp.sort(gaps)
    clear = (sizes <= bounds.max()) & (xp.append(sizes[1:], np.inf) > _APART * sizes)
    joined = gaps <= xp.minimum(bounds, xp.where(clear, sizes, 0).max())
    runs = xp.cumsum(~joined)
    least = values[xp.searchsorted(runs, runs)]
    # Many small gaps in a row are a fine grid, not rounding.
    last = xp.searchsorted(runs, runs, side="right") - 1
    least = xp.where(values[last] - least <= bounds[last], least, values)
    return least[xp.argsort(order)], (values - least).max()
