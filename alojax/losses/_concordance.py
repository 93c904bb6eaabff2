"""Harrell's C, without a table of all pairs."""

import numpy as np

from alojax.losses._risk_sets import timeline
from alojax.losses._survival import Survival


def concordance(scores: np.ndarray, y: Survival, weights: np.ndarray) -> float:
    """The share of comparable pairs in which the event has the higher score, a tie counting half.

    An event is comparable with each row of its stratum that is at risk at its time and survives that time. A pair
    counts by the product of its weights.
    """
    line, event = timeline(y), np.asarray(y.event)
    ranks = np.unique(scores, return_inverse=True)[1]
    # Row j is at risk in a slot if its interval has begun and not ended.
    edges, signed = np.append(line.first, line.end), np.append(weights, -weights)
    bounds = np.stack([ranks[event], ranks[event] + 1, np.full(event.sum(), ranks.max() + 1)])
    lower, not_higher, pairs = (
        _below(edges, np.tile(ranks, 2), signed, 2 * line.tie[event] + 1, bounds) @ weights[event]
    )
    if not pairs > np.finfo(float).eps * weights.sum() ** 2:
        raise ValueError("y has no comparable pair: no event comes before another row of its stratum leaves the study.")
    return float((lower + not_higher) / (2 * pairs))


def _below(
    edges: np.ndarray, ranks: np.ndarray, weights: np.ndarray, slots: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """For each slot and bound, the weight of the points with edge ≤ slot and rank < bound.

    The ranks below a bound are one block for each of its binary digits that is 1, as in Fenwick's tree.
    """
    total, span = np.zeros(bounds.shape), edges.max() + 1
    for bit in range(int(bounds.max(initial=0)).bit_length()):
        order = np.argsort(keys := (ranks >> bit) * span + edges)
        keys, running, block = keys[order], np.append(0, np.cumsum(weights[order])), ((bounds >> bit) - 1) * span
        inside = running[np.searchsorted(keys, block + slots, "right")] - running[np.searchsorted(keys, block)]
        total += (bounds >> bit & 1) * inside
    return total
