"""The comparable pairs of rows, in which the first should get the higher score.

Under survival the first has an event at a time when the second is at risk, and has none. Two classes are the case in
which all positive rows have an event at one time, and the negative ones are censored then.
"""

from typing import NamedTuple

import numpy as np

from alojax._input.folds import Folds

MOST_PAIRS = 100_000
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread more evenly over [0, 1) than those of any other number.


class Outcomes(NamedTuple):
    """Only rows of one block are compared, and none of a negative block."""

    time: np.ndarray
    event: np.ndarray
    start: np.ndarray
    block: np.ndarray

    @staticmethod
    def of_classes(positive: np.ndarray) -> "Outcomes":
        zeros = np.zeros(positive.size, int)
        return Outcomes(zeros, positive, zeros - 1, zeros)


def comparable_pairs(outcomes: Outcomes) -> np.ndarray:
    """`(pairs, 2)`: all of them, or else a sample of `MOST_PAIRS` in which each row has its share."""
    order = np.lexsort((~outcomes.event, outcomes.time, outcomes.block))
    order = order[outcomes.block[order] >= 0]
    time, event, start, block = (field[order] for field in outcomes)
    # In this order an event's partners follow it: from the end of its ties to the end of its block.
    ties = np.cumsum(np.diff(np.stack([time, event, block]), prepend=np.nan).any(0))
    first = np.searchsorted(ties, ties, "right")
    counts = event * (np.searchsorted(block, block, "right") - first)
    total, size = int(counts.sum()), MOST_PAIRS
    while True:
        anchors, steps = _spread(counts, min(size, total))
        pairs = np.column_stack([anchors, first[anchors] + steps])
        pairs = pairs[start[pairs[:, 1]] < time[anchors]]
        if size >= total or len(pairs) >= MOST_PAIRS:
            kept = min(len(pairs), MOST_PAIRS)
            return order[pairs[np.arange(kept) * len(pairs) // max(kept, 1)]]
        size *= 2


def _spread(counts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`size` distinct pairs of an i and a number below counts[i], at even steps through both."""
    ends = np.round(np.cumsum(counts) * (size / max(counts.sum(), 1))).astype(int)
    shares = np.diff(ends, prepend=0)
    anchors = np.repeat(np.arange(counts.size), shares)
    phases = (np.cumsum(shares > 0) * _GOLDEN % 1)[anchors]
    ranks = np.arange(anchors.size) - (ends - shares)[anchors]
    return anchors, ((ranks + phases) * counts[anchors] / shares[anchors]).astype(int)


def pair_folds(pairs: np.ndarray, n: int) -> Folds:
    """A fold for each pair, whose cases are 2k and 2k + 1. Then comes a case for each row that is in no pair."""
    rest = np.setdiff1d(np.arange(n), pairs)
    case_folds = np.pad(np.arange(pairs.size) // 2, (0, rest.size), constant_values=len(pairs))
    return Folds.of_sets(pairs.ravel(), np.full(len(pairs), 2), case_folds, n, np.append(pairs, rest))
