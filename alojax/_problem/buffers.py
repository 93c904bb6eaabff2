"""Folds in which each row leaves with its neighbours in time or space."""

import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any

import numpy as np

from alojax import _checks as checks
from alojax._jax.control import readable
from alojax._problem.folds import Folds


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
        positions: `(n,)` numbers, dates or durations, or `(n, d)` coordinates, whose distance is the Euclidean one.
        radius: A number ≥ 0; for dates a duration, such as `np.timedelta64(7, "D")`.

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
    if array.dtype == object and isinstance(array.flat[0], datetime.date):
        in_utc = (d.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(d, "tzinfo", None) else d for d in array)
        array = np.array([d if d == d else None for d in in_utc], "datetime64[us]")
    is_duration = isinstance(radius, np.timedelta64 | datetime.timedelta)
    if is_duration != (array.dtype.kind in "mM"):
        raise TypeError(
            f'radius must be a duration, such as np.timedelta64(7, "D"), if positions holds dates, and else a number; '
            f"but it is {radius!r}, and positions has the dtype {array.dtype}."
        )
    array, radius = _as_counts(array, radius) if is_duration else (checks.finite("positions", array), radius)
    radius = float(checks.parameter("radius", radius, 0, low=0))
    points = array.reshape(len(array), -1)
    if points.dtype.kind in "iu":  # Their differences are exact, however large they are.
        points = points - points.min(0)
    # A row at exactly the radius must not be lost to the rounding of its position.
    eps = np.finfo(points.dtype if points.dtype == np.float32 else float).eps
    return Buffered(points.astype(float), radius + 2 * float(eps) * (float(np.abs(points).max()) + radius))


def _as_counts(dates: np.ndarray, radius: Any) -> tuple[np.ndarray, int]:
    """Both as whole numbers of their common unit."""
    checks.reject("positions", dates, np.isnat(dates), "must not hold NaT or missing values")
    elapsed, radius = dates - dates.min(), np.timedelta64(radius)
    try:
        unit = np.result_type(elapsed, radius)
    except TypeError as cause:
        raise TypeError(
            f"radius is {radius!r} and positions has the dtype {dates.dtype}, but months and years have no fixed "
            "length; give both in days."
        ) from cause
    return elapsed.astype(unit).astype(np.int64), int(radius.astype(unit).astype(np.int64))
