"""Folds: for each a set of rows that leave the fit together, and those among them that it predicts.

A *case* is one prediction: a fold and one of its predicted rows. Unless a row is predicted by several folds, the cases
are just the rows.
"""

import dataclasses

import numpy as np

from alojax._jax.control import Values, namespace
from alojax._jax.pytree import pytree, static


@pytree
class Folds:
    """The index `count` stands for a fold without rows, which fills the empty places of a batch."""

    rows: Values  # The rows that leave, fold after fold
    starts: Values  # Where each fold begins in `rows`; then the end, twice
    case_folds: Values  # A case that no fold predicts has `count`.
    case_rows: Values | None  # `None` if the cases are the rows.
    n: int = static()  # The rows of X, with any padding
    largest: int = static()
    overlap: bool = static(default=False)  # Whether the folds are anything but a partition that predicts all its rows.

    @staticmethod
    def of_rows(count: int, n: int) -> "Folds":
        """Each of the first `count` rows by itself."""
        index = np.minimum(np.arange(max(n, count + 2), dtype=np.int32), count)
        return Folds(index[:count], index[: count + 2], index[:n], None, n, 1)

    @staticmethod
    def of_labels(labels: np.ndarray, n: int) -> "Folds":
        """Rows with the same label, from 0 up, leave and are predicted together."""
        sizes = np.bincount(labels)
        case_folds = np.pad(labels, (0, n - labels.size), constant_values=sizes.size)
        return dataclasses.replace(
            Folds.of_sets(np.argsort(labels, kind="stable"), sizes, case_folds, n), overlap=False
        )

    @staticmethod
    def of_sets(
        rows: np.ndarray, sizes: np.ndarray, case_folds: np.ndarray, n: int, case_rows: np.ndarray | None = None
    ) -> "Folds":
        """From the rows that leave, in sets of these sizes one after another, and the cases."""
        starts = np.cumsum(np.pad(sizes, 1))
        case_rows = None if case_rows is None else case_rows.astype(np.int32)
        rows, starts, case_folds = (array.astype(np.int32) for array in (rows, starts, case_folds))
        return Folds(rows, starts, case_folds, case_rows, n, int(sizes.max()), overlap=True)

    @property
    def count(self) -> int:
        return self.starts.size - 2

    @property
    def single(self) -> bool:
        """Whether this is plain leave-one-out."""
        return self.largest == 1 and not self.overlap

    @property
    def mean_size(self) -> float:
        return self.rows.size / self.count

    def sizes(self, batch: Values) -> Values:
        """How many rows leave with each of these folds."""
        starts = namespace(self, batch).asarray(self.starts)
        return starts[batch + 1] - starts[batch]

    def members(self, batch: Values, most: int | None = None) -> Values:
        """The rows that leave with each of these folds, up to `most`, and then n."""
        xp = namespace(self, batch)
        places = xp.arange(min(self.largest, most or self.largest), dtype="int32")
        rows = xp.asarray(self.rows)[xp.minimum(xp.asarray(self.starts)[batch][:, None] + places, self.rows.size - 1)]
        return xp.where(places < self.sizes(batch)[:, None], rows, self.n)

    def leaving(self, batch: Values) -> Values:
        """The same as a mask, `(folds, n)`."""
        members, xp = self.members(batch), namespace(self, batch)
        mask, index = xp.zeros((len(members), self.n + 1), bool), (xp.arange(len(members))[:, None], members)
        if xp is not np:
            return mask.at[index].set(True)[:, :-1]
        mask[index] = True
        return mask[:, :-1]

    def of_cases(self, marked: Values) -> Values:
        """For each fold, whether any of its cases is marked."""
        xp = namespace(self, marked)
        length = {"minlength" if xp is np else "length": self.count + 1}
        return xp.bincount(xp.where(marked, self.case_folds, self.count), **length)[:-1] > 0

    def by_case(self, values: Values, axis: int = 0) -> Values:
        """Values for the rows, along an axis, as values for the cases."""
        return values if self.case_rows is None else namespace(self, values).take(values, self.case_rows, axis)
