"""The y of a survival model, checked."""

import dataclasses
from typing import Any

import numpy as np

from alojax import _checks as checks
from alojax._jax.control import Values, namespace, readable, take
from alojax._jax.pytree import pytree, static
from alojax._jax.tolerances import tolerances
from alojax.losses._times import Times, as_times, rest_of, tied

_FIELDS = "event", "time", "start", "strata"


@pytree
class Survival:
    """The result of `survival`. A pytree that can be indexed by rows, as scikit-learn's splitters do.

    Attributes:
        time: `(n,)`, in days if it was given as durations. Times that differed only by rounding are equal.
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
    _rest: Values | None = None  # `(n, 1 or 2)`, what float32 lacks of the time and the start
    _blur: Values | None = None  # `(n,)`, by how much rounding may have moved the time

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

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """As records, which serve as y too. Some of scikit-learn's tools make an array of any y."""
        del copy
        values, rest = map(np.asarray, self.clock())
        values = (values.astype(float) + rest * (values.dtype == np.float32)).reshape(-1, len(self))
        strata = None if self.labels is None else np.fromiter(self.labels, object)[np.asarray(self.strata)]
        columns = np.asarray(self.event), values[0], None if self.start is None else values[1], strata
        fields = {name: column for name, column in zip(_FIELDS, columns, strict=True) if column is not None}
        records = np.empty(len(self), [(name, column.dtype) for name, column in fields.items()])
        for name, column in fields.items():
            records[name] = column
        return np.asarray(records, dtype)

    def clock(self) -> tuple[Values, Values]:
        """The times followed by any starts, and their `rest_of`, which orders those that float32 has made equal."""
        xp = namespace(self)
        values = xp.concatenate([xp.asarray(part) for part in (self.time, self.start) if part is not None])
        lost = values.dtype == np.float32 and self._rest is not None and self._rest.size == values.size
        return values, xp.asarray(self._rest).T.ravel() if lost else rest_of(values)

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
        ends, rest = (xp.asarray(part).reshape(-1, len(self)) for part in self.clock())
        ordered = xp.where(ends[1:] == ends[0], rest[1:] < rest[0], ends[1:] < ends[0]).all()
        return ((time >= 0) & (time < np.inf)).all() & ordered & (event & (weights > 0)).any()


def survival(time: Any, event: Any, *, start: Any = None, strata: Any = None) -> Survival:
    """The y of `losses.cox`, as R's `Surv`. A row is at risk at the times t with start < t ≤ time.

    Times and starts that differ only by rounding, as differences of ages do, are tied.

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
    ends = [as_times("time", time)] + ([] if start is None else [as_times("start", start)])
    if ends[0].in_days != ends[-1].in_days:
        raise ValueError("start and time must both be numbers or both be durations, so that they have one unit.")
    time, start = ends[0].values, None if start is None else ends[1].values
    event, labels = checks.finite("event", event, 1), None
    if strata is None:
        codes = np.zeros(len(time), int)
    else:
        names, codes = checks.labels("strata", strata)
        labels = checks.as_python(names)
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
    time, start, rest, blur = _tied(ends, event == 1)
    if not readable(event):  # Other codes cannot raise here, so they show as invalid times.
        time = namespace(event).where((event == 0) | (event == 1), time, np.nan)
    return Survival(time, event == 1, start, codes.astype(np.int32), labels, rest, blur)


def _tied(ends: list[Times], event: Values) -> tuple[Values, Values | None, Values, Values]:
    """The time, the start, and the private fields that go with them."""
    eps = max(end.eps for end in ends)
    xp = namespace([end.values for end in ends], event if eps else ())
    given, rest = (xp.stack([xp.asarray(end[field]) for end in ends]) for field in range(2))
    values, moved = given, 0.0
    if eps and given.size:
        values, moved = tied(given.ravel(), xp.pad(event, (0, given.size - event.size)), eps)
        values = values.reshape(given.shape)
        # A row stays at risk at its own time, however short its interval was.
        earlier = values[0] - abs(values[0]) * tolerances(values.dtype).eps
        values = xp.where((values == values[0]) & (given < given[0]), earlier, values)
        rest = xp.where(values == given, rest, rest_of(values))
    # Two times that are off in opposite ways show the size of the rounding only roughly.
    blur = 2 * moved + values[0] * eps / 2 * (eps > tolerances(float).eps)
    return values[0], values[1] if len(ends) > 1 else None, rest.T, blur


def holds_survival(y: Any) -> bool:
    """Whether y is meant for `as_survival`."""
    return isinstance(y, Survival) or bool(getattr(getattr(y, "dtype", None), "names", None))


def as_survival(y: Any) -> Survival:
    """y from `survival` as it is, or a structured array as one."""
    if isinstance(y, Survival):
        return y
    if not holds_survival(y):
        found = f"has shape {y.shape}" if hasattr(y, "shape") else f"is {type(y).__name__}"
        raise ValueError(
            f"y must come from alojax.survival(time, event), or be a structured array of an event and a time, but "
            f"{found}. Two bare columns are refused, since libraries disagree on their order."
        )
    # pandas writes its index into a field of that name.
    fields = [name for name in y.dtype.names if name != "index" or len(y.dtype) == 2]
    events = [name for name in fields if y.dtype[name].kind == "b"]
    events = events or [name for name in fields if y.dtype[name].kind in "iufO" and np.isin(y[name], (0, 1)).all()]
    if len(fields) == 2 and len(events) == 1:
        return survival(y[fields[fields[0] == events[0]]], y[events[0]])
    if set(_FIELDS[:2]) <= set(fields) <= set(_FIELDS):
        return survival(**{name: y[name] for name in fields})
    listed = ", ".join(f"{name} ({y.dtype[name]})" for name in y.dtype.names)
    raise ValueError(
        f"y has the fields {listed}, but needs two: a time, and an event that alone is boolean or 0 and 1. Say which "
        "is which by alojax.survival(y[time], y[event])."
    )
