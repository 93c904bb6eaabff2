"""The y of a survival model, checked."""

import dataclasses
import datetime
from typing import Any

import numpy as np

from alojax import _checks as checks
from alojax._jax.control import Values, namespace, readable, take
from alojax._jax.pytree import pytree, static

_DAY = np.timedelta64(1, "D")


@pytree
class Survival:
    """The result of `survival`. A pytree that can be indexed by rows, as scikit-learn's splitters do.

    Attributes:
        time: `(n,)`, in days if it was given as durations.
        event: `(n,)`, true for an event and false for a censored row.
        start: `(n,)`, or `None` if every row is at risk from the beginning.
        strata: `(n,)`, each row's position in `labels`; zero without strata.
        labels: The sorted labels of the strata, or `None`.
    """

    time: Values
    event: Values
    start: Values | None
    strata: Values
    labels: tuple[Any, ...] | None = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.time.shape

    @property
    def count(self) -> int:
        """How many strata there are."""
        return 1 if self.labels is None else len(self.labels)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Survival":
        return take(self, rows)

    def __repr__(self) -> str:
        if not isinstance(self.event, np.ndarray):
            return f"Survival(time={self.time!r}, event={self.event!r})"
        parts = [f"{self.event.size} rows", f"{self.event.sum()} events"]
        parts += ["with start times"] * (self.start is not None) + [f"{self.count} strata"] * (self.labels is not None)
        return f"Survival({', '.join(parts)})"

    def padded(self, count: int) -> "Survival":
        """With censored copies of the last row, up to this count."""
        if count == len(self):
            return self
        rows = np.arange(count)
        longer = self[np.minimum(rows, len(self) - 1)]
        return dataclasses.replace(longer, event=longer.event & (rows < len(self)))

    def valid(self, weights: Values) -> Values:
        """The checks of values, for those that were traced when they came."""
        xp = namespace(self, weights)
        time, event, weights = map(xp.asarray, (self.time, self.event, weights))
        ordered = True if self.start is None else (xp.asarray(self.start) < time).all()
        return ((time >= 0) & (time < np.inf)).all() & ordered & (event & (weights > 0)).any()


def survival(time: Any, event: Any, *, start: Any = None, strata: Any = None) -> Survival:
    """The y of `losses.cox`, as R's `Surv`. A row is at risk at the times t with start < t ≤ time.

    Args:
        time: `(n,)` times ≥ 0 of the event or of censoring. Durations (`timedelta`) are converted to days.
        event: `(n,)`, true or 1 for an event, and false or 0 for a censored row.
        start: `(n,)` times of entry, for late entry or covariates that change. If a subject has several rows, pass
            `groups=` to the path function, so that they leave together.
        strata: `(n,)` labels of any type. Each stratum has a baseline hazard of its own.

    Examples:
        >>> survival([5.0, 8.0, 2.0], [True, False, True], strata=["a", "a", "b"])
        Survival(3 rows, 2 events, 2 strata)
    """
    (time, in_days), event, labels = as_times("time", time), checks.finite("event", event, 1), None
    if start is not None:
        start, also_in_days = as_times("start", start)
        if in_days != also_in_days:
            raise ValueError("start and time must both be numbers or both be durations, so that they have one unit.")
    if strata is None:
        codes = np.zeros(len(time), int)
    else:
        names, codes = checks.labels("strata", strata)
        labels = tuple(names.tolist())
    for name, array in {"event": event, "start": start, "strata": codes}.items():
        if array is not None and len(array) != len(time):
            raise ValueError(f"{name} has {len(array)} entries, but time has {len(time)}; their lengths must match.")

    if readable(time):
        checks.reject("time", time, time < 0, "must not be negative")
    if start is not None and readable(start, time):
        checks.reject("start", start, start >= time, "must be less than time, since a row is at risk between the two")
    if readable(event):
        event = np.asarray(event)
        if set(np.unique(event).tolist()) == {1, 2}:
            raise ValueError("event is coded 1 and 2, but must be 0 (censored) and 1 (event); pass event == 2.")
        checks.reject("event", event, (event != 0) & (event != 1), "must be 0 (censored) or 1 (event)")
    else:  # Other codes cannot raise here, so they show as invalid times.
        time = namespace(event).where((event == 0) | (event == 1), time, np.nan)
    return Survival(time, event == 1, start, codes.astype(np.int32), labels)


def as_times(name: str, value: Any) -> tuple[Values, bool]:
    """Finite times as a vector of floats, and whether they were durations."""
    array = checks.as_array(name, value)
    if array.dtype == object and any(isinstance(entry, datetime.timedelta) for entry in array.ravel()):
        array = np.array([entry if isinstance(entry, datetime.timedelta) else None for entry in array], "m8[us]")
    if array.dtype.kind == "M":
        raise ValueError(f"{name} holds dates, but must hold the time since entry; subtract each row's first date.")
    durations = array.dtype.kind == "m"
    if durations and np.datetime_data(array.dtype)[0] in "YM":
        array = array.astype("m8[s]")
    array = checks.finite(name, array / _DAY if durations else array, 1)
    return (np.array(array, float) if readable(array) else array * 1.0), durations


def as_survival(y: Any) -> Survival:
    """y from `survival` as it is, or scikit-survival's structured array as one."""
    if isinstance(y, Survival):
        return y
    fields = getattr(getattr(y, "dtype", None), "names", None) or ()
    if len(fields) == 2 and sum(y.dtype[name] == np.bool_ for name in fields) == 1:
        time, event = sorted(fields, key=lambda name: y.dtype[name] == np.bool_)
        return survival(y[time], y[event])
    found = f"has shape {y.shape}" if hasattr(y, "shape") else f"is {type(y).__name__}"
    raise ValueError(
        f"y must come from alojax.survival(time, event), or be a structured array of a boolean event and a time, but "
        f"{found}. Two bare columns are refused, since libraries disagree on their order."
    )
