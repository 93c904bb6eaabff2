"""An estimator's `cv` and `groups`, as the `groups` or `folds` of a path function."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from alojax import _checks as checks
from alojax._input.buffers import Buffered
from alojax._input.splits import read_folds


def leaving(cv: Any, X: Any, y: Any, groups: Any, classifier: bool) -> dict[str, Any]:
    """Splits that partition the rows become `groups`, which take one step each and give intervals; others `folds`."""
    n = len(y)
    if cv is None:
        labels = None if groups is None else checks.labels("groups", groups)[1]
        if labels is not None and labels.size != n:
            raise ValueError(f"groups has {labels.size} labels, but X has {n} rows; their lengths must match.")
        return {"groups": labels}
    if isinstance(cv, Buffered):
        if groups is not None:
            raise ValueError("cv is buffered, which has no use for groups; give one of them.")
        return {"groups": None, "folds": cv}
    splitter = check_cv(cv, y, classifier=classifier)
    try:
        found = read_folds(None, splitter.split(X, y, groups), np.ones(n, bool), n)
    except (TypeError, ValueError) as cause:
        raise type(cause)(f"cv gives no valid folds. {cause}") from cause
    if found.overlap:
        return {"groups": None, "folds": list(splitter.split(X, y, groups))}
    return {"groups": found.case_folds}


def keeping_lone_classes(y: np.ndarray, rows: dict[str, Any]) -> dict[str, Any]:
    """The keywords for the rows, with a class of one row, or within one group, in every fit and in no test.

    No model without such a class can predict it, at any λ.
    """
    present, (names, classes) = rows["weights"] > 0, np.unique(y, return_inverse=True)
    units = np.arange(len(y)) if rows["groups"] is None else rows["groups"]
    lone = np.bincount(np.unique([classes[present], units[present]], axis=1)[0], minlength=names.size) == 1
    if not lone.any() or lone[classes[present]].all():
        return rows
    warnings.warn(
        f"Each of the classes {names[lone].tolist()} has only one row, or lies within one fold or group, so it says "
        "nothing about λ. Its rows are fitted, but left out of the risk.",
        UserWarning,
        stacklevel=4,
    )
    return rows | {"groups": None, "folds": _Keeping(lone[classes], units, rows.get("folds"))}


@dataclasses.dataclass(frozen=True)
class _Keeping:
    """The `splits`, or else one for each unit, in which the `kept` rows never leave. As a list they would take n²."""

    kept: np.ndarray
    units: np.ndarray
    splits: Any

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        of_units = ((self.units != unit, self.units == unit) for unit in np.unique(self.units))
        for split in of_units if self.splits is None else self.splits:
            train, test = np.zeros((2, self.kept.size), bool)
            train[split[0]] = test[split[1]] = True
            yield train | self.kept, test & ~self.kept
