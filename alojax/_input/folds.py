"""Folds: for each a set of rows that leave the fit together, and those among them that it predicts.

A *case* is one prediction: a fold and one of its predicted rows. Unless a row is predicted by several folds, the cases
are just the rows.
"""

import dataclasses
import hashlib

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
    def of_one_row(self) -> bool:
        """Whether this is leave-one-out of all rows or of some, which the routes' steps for single rows serve."""
        return self.largest == 1 and self.case_rows is None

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

    def a_row_of(self, batch: Values) -> Values:
        """For each of these folds the first row that it predicts, and −1 for −1."""
        if (xp := namespace(self, batch)) is np and np.all(batch < 0):
            return batch
        cases = xp.argmax(xp.asarray(self.case_folds) == batch[:, None], axis=1)
        return xp.where(batch < 0, -1, self.by_case(xp.arange(self.n))[cases]).astype("int32")

    def hold_all(self, marked: np.ndarray) -> bool:
        """Whether all of the marked rows, of which there are some, leave with one fold."""
        if not 0 < (count := np.count_nonzero(marked)) <= self.largest:
            return False
        return bool(np.add.reduceat(marked[self.rows], self.starts[: self.count], dtype=int).max() == count)

    def cases_of_rows(self) -> np.ndarray:
        """For each entry of `rows` its case, or one past the last if its fold does not predict it."""
        cases = self.case_folds.astype(np.int64) * self.n + self.by_case(np.arange(self.n))
        entries = np.repeat(np.arange(self.count) * self.n, np.diff(self.starts)[:-1]) + self.rows
        order = np.argsort(cases, kind="stable")
        found = order[np.minimum(np.searchsorted(cases[order], entries), cases.size - 1)]
        return np.where(cases[found] == entries, found, cases.size)

    def fingerprint(self) -> str | None:
        """The same for the same folds, whatever their order and the padding; `None` for single rows."""
        if self.single:
            return None
        tested, keys = self.case_folds < self.count, np.random.default_rng(0).bit_generator.random_raw(self.n)
        sets = np.add.reduceat(keys[self.rows], self.starts[: self.count])
        marks = np.sort(sets[self.case_folds[tested]] * (self.by_case(keys)[tested] | 1))
        return hashlib.sha256(marks.tobytes()).hexdigest()[:16]

    def by_case(self, values: Values, axis: int = 0) -> Values:
        """Values for the rows, along an axis, as values for the cases."""
        xp = namespace(self, values)
        return values if self.case_rows is None else xp.take(xp.asarray(values), self.case_rows, axis)
