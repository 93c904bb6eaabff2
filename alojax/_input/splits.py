"""The user's `groups` or `folds`, checked and turned into `Folds`."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from alojax import _checks as checks
from alojax._input.buffers import Buffered
from alojax._input.folds import Folds
from alojax._jax.control import readable

_FORM = "(train, test) pairs of indices or masks, or the result of alojax.buffered"


def read_folds(groups: Any, folds: Any, present: np.ndarray, n: int) -> Folds:
    """For n rows. `present` marks those with weight, and has an entry for each row of padding too."""
    if groups is not None and folds is not None:
        raise ValueError("groups and folds both say which rows leave together; give one of them.")
    if groups is not None:
        return _of_groups(groups, present, n)
    if folds is None:
        return Folds.of_rows(n, present.size)
    if isinstance(folds, Buffered) and len(folds) != n:
        raise ValueError(f"folds has {len(folds)} positions, but X has {n} rows; their lengths must match.")
    found = folds.folds(present.size) if isinstance(folds, Buffered) else _of_splits(folds, n, present.size)
    emptied = np.add.reduceat(present[found.rows], found.starts[: found.count], dtype=int) == present.sum()
    if emptied.any():
        cause = (
            "radius is so large that some row's buffer" if isinstance(folds, Buffered) else f"fold {emptied.argmax()}"
        )
        raise ValueError(f"folds: {cause} leaves no row with weight to fit.")
    tested = (found.case_folds < found.count) & found.by_case(present)
    if not tested.any():
        raise ValueError("folds test no row with weight, so there is no risk.")
    if found.case_rows is None and found.rows.size == n == np.count_nonzero(found.case_folds < found.count):
        labels = found.case_folds[:n]  # A partition, as groups are.
        return Folds.of_rows(n, present.size) if found.count == n else Folds.of_labels(labels, present.size)
    return dataclasses.replace(found, case_folds=np.where(tested, found.case_folds, found.count).astype(np.int32))


def _of_groups(groups: Any, present: np.ndarray, n: int) -> Folds:
    index = checks.labels("groups", groups)[1]
    if index.size != n:
        raise ValueError(f"groups has {index.size} labels, but X has {n} rows; their lengths must match.")
    if np.unique(index[present[:n]]).size < 2:
        raise ValueError("groups has one group only, and leaving it out leaves nothing to fit; give at least two.")
    return Folds.of_labels(index, present.size)


def _of_splits(splits: Any, n: int, padded: int) -> Folds:
    """The cases come in layers of all rows: first each row's first prediction, then its second, and so on."""
    if hasattr(splits, "split") and not isinstance(splits, str):
        raise TypeError(f"folds must be {_FORM}, but is a splitter; pass its split(X, y).")
    if not isinstance(splits, Iterable):
        raise TypeError(f"folds must be {_FORM}, but is {splits!r}; for k folds pass KFold(k).split(X).")
    leaving, cases, times_tested = [], [], np.zeros(padded, int)
    for number, pair in enumerate(splits):
        if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
            raise TypeError(f"folds must be {_FORM}, but holds {pair!r:.40}; for a label on each row use groups=.")
        train, test = (
            _mask(f"folds' {name} set {number}", rows, n) for name, rows in zip(("train", "test"), pair, strict=True)
        )
        if (train & test).any():
            raise ValueError(f"folds: fold {number} tests row {np.argmax(train & test)}, which it also trains on.")
        if (tested := np.flatnonzero(test)).size:
            leaving.append(np.flatnonzero(~train))
            cases.append(times_tested[tested] * padded + tested)
            times_tested[tested] += 1
    if not cases:
        raise ValueError("folds test no row. A splitter's split(X) can be read only once; keep it in a list.")
    layers = times_tested.max()
    case_folds = np.full(layers * padded, len(cases))
    case_folds[np.concatenate(cases)] = np.repeat(np.arange(len(cases)), [part.size for part in cases])
    case_rows = None if layers == 1 else np.tile(np.arange(padded), layers)
    return Folds.of_sets(
        np.concatenate(leaving), np.array([part.size for part in leaving]), case_folds, padded, case_rows
    )


def _mask(name: str, rows: Any, n: int) -> np.ndarray:
    if not readable(rows := checks.as_array(name, rows)):
        raise ValueError("folds fix the structure of the problem, so they cannot be traced; close over them instead.")
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (n,):
        return rows
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(f"{name} must be indices or a mask of {n} rows, but is {rows.dtype} of shape {rows.shape}.")
    checks.reject(name, rows, (rows < 0) | (rows >= n), f"must index the {n} rows of X")
    counts = np.bincount(rows.astype(int), minlength=n)
    if counts.max() > 1:
        raise ValueError(f"{name} holds row {counts.argmax()} more than once; to count a row twice use weights.")
    return counts > 0
