"""Folds in which each row leaves with its neighbours in time or space."""

import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np

from alojax import _checks as checks
from alojax._input.folds import Folds
from alojax._jax.control import readable


@dataclasses.dataclass(frozen=True, eq=False)
class Buffered:
    """The result of `buffered`. To other libraries it is a list of (train, test) pairs."""

    points: np.ndarray = dataclasses.field(repr=False)
    radius: float

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for row, point in enumerate(self.points):
            yield np.flatnonzero(np.linalg.norm(self.points - point, axis=1) > self.radius), np.array([row])

    def __repr__(self) -> str:
        return f"Buffered({len(self)} positions)"

    def folds(self, padded: int) -> Folds:
        """In the order of the k-d tree, so that consecutive folds share most of their rows."""
        from scipy.sparse import coo_array
        from scipy.spatial import KDTree

        tree, own = KDTree(self.points), np.arange(len(self))
        pairs = tree.query_pairs(self.radius, output_type="ndarray")
        order = tree.indices if self.points.shape[1] > 1 else np.argsort(self.points[:, 0], kind="stable")
        fold_of, (first, second) = np.argsort(order), pairs.T
        entries = fold_of[np.concatenate([own, first, second])], np.concatenate([own, second, first])
        sets = coo_array((np.ones(entries[0].size, bool), entries)).tocsr()
        case_folds = np.pad(fold_of, (0, padded - own.size), constant_values=own.size)
        return Folds.of_sets(sets.indices, np.diff(sets.indptr), case_folds, padded)


def buffered(positions: Any, radius: Any) -> Buffered:
    """For `folds=`: each row is predicted by the fit without all rows within `radius` of it, ends included.

    In a time series or a map, neighbours give a row away, so that leaving out the row alone flatters a small λ.

    Args:
        positions: `(n,)` numbers, dates, durations or pandas' periods; or `(n, d)` coordinates, whose distance is the
            Euclidean one.
        radius: A number ≥ 0; for dates and durations a duration, such as `np.timedelta64(7, "D")`. For periods it is
            a number of them, or a duration between their beginnings.

    Examples:
        >>> [train.tolist() for train, test in buffered([0, 1, 2, 3], 1)]
        [[2, 3], [3], [0], [0, 1]]
    """
    array = checks.as_array("positions", positions)
    if not readable(array, radius):
        raise ValueError("positions and radius fix the folds, so they cannot be traced; close over them instead.")
    array = np.asarray(array)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"positions must have shape (rows,) or (rows, dimensions), but has shape {array.shape}.")
    is_duration = isinstance(radius, np.timedelta64 | datetime.timedelta)
    if array.dtype == object:
        array, radius = _from_objects(array, radius, is_duration)
    if is_duration != (array.dtype.kind in "mM"):
        raise TypeError(
            f'radius must be a duration, such as np.timedelta64(7, "D"), if positions holds dates or durations, and '
            f"else a number; but it is {radius!r}, and positions has the dtype {array.dtype}."
        )
    array, radius = _as_counts(array, radius) if is_duration else (checks.finite("positions", array), radius)
    radius = float(checks.parameter("radius", radius, 0, low=0))
    points = array.reshape(len(array), -1)
    if points.dtype.kind in "iu":  # Their differences are exact, however large they are.
        points = points.astype(np.uint64) - points.min(0).astype(np.uint64)
    # A row at exactly the radius must not be lost to the rounding of its position.
    eps = np.finfo(points.dtype if points.dtype == np.float32 else float).eps
    return Buffered(points.astype(float), radius + 2 * float(eps) * (float(np.abs(points).max()) + radius))


def _from_objects(array: np.ndarray, radius: Any, is_duration: bool) -> tuple[np.ndarray, Any]:
    """Python's and pandas' dates, durations and periods as NumPy's; periods as their numbers, if the radius is one."""
    missing = np.reshape([checks.is_missing(entry) for entry in array.flat], array.shape)
    checks.reject("positions", array, missing, "must not hold NaN, NaT or missing values")
    entries: list[Any] = list(array.flat)
    if all(hasattr(entry, "ordinal") and hasattr(entry, "freq") for entry in entries):
        if len(lengths := sorted({entry.freqstr for entry in entries})) > 1:
            raise ValueError(f"positions holds periods of different lengths, {lengths}; give them one frequency.")
        if not is_duration:
            # A period's number counts the unit of its frequency, and a difference of periods is a number of those.
            unit = entries[0].freq
            alike = getattr(radius, "base", None) == unit.base
            radius = radius.n if alike else checks.numbers("radius", radius) * unit.n
            return np.reshape([entry.ordinal for entry in entries], array.shape), radius
        entries = [entry.start_time for entry in entries]
    if all(isinstance(entry, datetime.date | np.datetime64) for entry in entries):
        entries = [checks.in_utc(entry) if isinstance(entry, datetime.date) else entry for entry in entries]
        return np.array(entries, "M8[us]").reshape(array.shape), radius
    if all(isinstance(entry, datetime.timedelta | np.timedelta64) for entry in entries):
        return np.array(entries, "m8[us]").reshape(array.shape), radius
    return array, radius


def _as_counts(dates: np.ndarray, radius: Any) -> tuple[np.ndarray, int]:
    """Both as whole numbers of their common unit."""
    checks.reject("positions", dates, np.isnat(dates), "must not hold NaT or missing values")
    elapsed, radius = dates - dates.min(), radius.to_numpy() if hasattr(radius, "to_numpy") else np.timedelta64(radius)
    try:
        unit = np.result_type(elapsed, radius)
    except TypeError as cause:
        raise TypeError(
            f"radius is {radius!r} and positions has the dtype {dates.dtype}, but months and years have no fixed "
            "length; give both in days."
        ) from cause
    return elapsed.astype(unit).astype(np.int64), int(radius.astype(unit).astype(np.int64))
