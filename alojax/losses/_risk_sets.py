"""Sums over the risk sets of a survival model, in NumPy or JAX. No sum is a difference, so none cancels.

The times of all strata lie on one line, on which each has two *slots*: just before its events, and just after. A row is
at risk in an interval of slots. Intervals that share an end are nested, and form a *chain*, along which sums are
running sums. Without start times each stratum is one chain. With them each interval is cut in two where a multiple of
the largest power of two lies in it, and a slot reads one chain for each power.
"""

from typing import NamedTuple

import numpy as np

from alojax._jax.control import Values, namespace, readable
from alojax._jax.pytree import pytree
from alojax._jax.running import running_max, running_sum, sum_by
from alojax.losses._survival import Survival

_RANGE = 200  # Scores within this range of each other can share one unit in float64, even in the Hessian's squares.


def same_as_before(labels: Values) -> Values:
    xp = namespace(labels)
    return xp.append(False, labels[1:] == labels[:-1])


class Timeline(NamedTuple):
    """Row i is at risk in the slots from `first` to before `end`. Its own time has the slots 2·tie and 2·tie + 1."""

    order: Values  # The rows by stratum and time
    tie: Values  # The first place in that order of a row with the same stratum and time
    first: Values
    end: Values

    def ranked(self, y: Survival) -> Survival:
        """With whole numbers for its times, which keep their order within a stratum in any dtype."""
        return Survival(self.tie, y.event, None if y.start is None else self.first // 2 - 1, y.strata, y.labels)


def timeline(y: Survival) -> Timeline:
    xp, n = namespace(y), len(y)
    (values, rest), event, strata = y.clock(), xp.asarray(y.event), xp.asarray(y.strata)
    keys = (rest, values) if values.dtype == np.float32 else (values,)
    order = xp.lexsort([*(key[:n] for key in keys), strata])
    ranks = xp.cumsum(~xp.stack([same_as_before(key[order]) for key in (*keys, strata)]).all(0))
    tie = xp.searchsorted(ranks, ranks)[xp.argsort(order)]
    if y.start is None:
        before = xp.searchsorted(strata[order], strata)
    else:  # The sort is stable, so a time comes before a start that equals it.
        merged = xp.lexsort([*keys, xp.tile(strata, 2)])
        before = xp.cumsum(merged < n)[xp.argsort(merged)[n:]]
    return Timeline(order, tie, 2 * before, 2 * tie + 2 - event)


@pytree
class RiskSets:
    """For each row the set of those at risk at its time; and, with two `sides`, that of those who survive it."""

    rows: Values  # Of the entries of all chains, one chain after another
    continued: Values  # Whether an entry is in the chain of the one before
    entries: Values  # `(1 or 2, n)`, those of each row
    reads: Values  # `(sides, chains read, times)`, the last entry of a chain that belongs to the set
    found: Values  # Whether that chain has any such entry
    times: Values | None  # Each event's time among those that are read; `None` if each row reads its own.

    @staticmethod
    def of(y: Survival, line: Timeline, sides: int) -> "RiskSets":
        xp, n = namespace(y, line), len(y)
        ties, times = line.tie, None
        if y.start is not None and readable(y):  # Each time then reads many chains, so only those of events do.
            ties = np.unique(ties[np.asarray(y.event)])
            times = np.minimum(np.searchsorted(ties, line.tie), max(ties.size - 1, 0))
            ties = np.resize(ties, 1 << ties.size.bit_length())  # Studies of like sizes then share a program.
        slots = (2 * ties + xp.arange(sides)[:, None])[:, None]
        # Entries are sorted by keys, and a slot reads a chain up to its own key.
        if y.start is None:
            keys, chains, wanted, wanted_chains = -line.end, xp.asarray(y.strata), -slots - 1, xp.asarray(y.strata)
        else:
            bits = (2 * n).bit_length()
            levels = xp.arange(bits)[:, None]

            def key(slot: Values, level: Values) -> tuple[Values, Values]:
                """Before a cut the intervals that begin first come first, and after it those that end last."""
                mirrored = slot ^ ((slot >> level & 1) * ((1 << level) - 1))
                return (level << bits) + mirrored, (level << bits) + (slot >> level)

            level = xp.sum((line.first ^ line.end) >> levels[1:] > 0, axis=0)
            empty = line.end >> level << level == line.end  # Nothing lies after the cut.
            keys, chains = key(xp.append(line.first, line.end - 1), xp.append(level, xp.where(empty, bits, level)))
            wanted, wanted_chains = key(slots, levels)
        order = xp.argsort(keys)
        keys, chains = keys[order], chains[order]
        reads = xp.searchsorted(keys, wanted, side="right") - 1
        found = (reads >= 0) & (chains[reads] == wanted_chains)
        return RiskSets(
            order % n, same_as_before(chains), xp.argsort(order).reshape(-1, n), xp.maximum(reads, 0), found, times
        )

    def by_row(self, by_time: Values) -> Values:
        return by_time if self.times is None else by_time.take(self.times, -1)

    def by_time(self, by_row: Values) -> Values:
        """The transpose of `by_row`."""
        return by_row if self.times is None else sum_by(self.times, by_row, self.reads.shape[-1])


def scaled(x: Values, continued: Values) -> tuple[Values, Values, Values]:
    """The largest x so far in each chain, exp(x) in its units, and the decay of a `running_sum` in those units."""
    xp = namespace(x, continued)
    top = running_max(x, xp.cumsum(~continued))
    return top, xp.exp(x - top), continued * xp.exp(continued * (xp.roll(top, 1, -1) - top))


class Sums(NamedTuple):
    """The linear map from v to Σⱼ exp(uⱼ − levelᵢ) vⱼ over each row i's set. Rows are on the last axis.

    The level is the largest score in the set, so that no sum overflows or vanishes.
    """

    terms: Values
    decay: Values | None  # `None` if all sets have one level, which on the host spares most of the work.
    shares: Values | None  # The factor on each read; likewise
    blend: Values  # That on each side, for each row
    level: Values

    @staticmethod
    def of(sets: RiskSets, u: Values, present: Values, blend: Values) -> "Sums":
        """v must be zero where a row is not `present`."""
        xp = namespace(u, present, blend)
        lowest, highest = u.min(-1, keepdims=True), u.max(-1, keepdims=True)
        if xp is np and u.dtype == np.float64 and (highest - lowest).max() < _RANGE:
            return Sums(np.exp(u - highest).take(sets.rows, -1), None, None, blend, highest)
        top, terms, decay = scaled(xp.where(present, u, lowest).take(sets.rows, -1), sets.continued)
        tops = xp.where(sets.found, top.take(sets.reads, -1), lowest[..., None, None])
        level = tops.max((-3, -2))
        return Sums(terms, decay, xp.exp(tops - level[..., None, None, :]) * sets.found, blend, sets.by_row(level))

    def dot(self, sets: RiskSets, v: Values) -> Values:
        decay, shares = self._factors(sets)
        read = shares * running_sum(self.terms * v.take(sets.rows, -1), decay).take(sets.reads, -1)
        return _total(self.blend * sets.by_row(_total(read)))

    def tdot(self, sets: RiskSets, x: Values) -> Values:
        decay, shares = self._factors(sets)
        read = shares * sets.by_time(self.blend * x[..., None, :])[..., None, :]
        sums = running_sum(sum_by(sets.reads, read, sets.rows.size), decay, transposed=True)
        return _total((self.terms * sums).take(sets.entries, -1))

    def _factors(self, sets: RiskSets) -> tuple[Values, Values]:
        return (sets.continued, sets.found) if self.decay is None else (self.decay, self.shares)


def _total(x: Values) -> Values:
    """Over the last axis but one, which mostly has one entry."""
    return x[..., 0, :] if x.shape[-2] == 1 else x.sum(-2)
