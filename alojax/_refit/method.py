"""Exact predictions for chosen rows at one λ, by a chain of methods that ends with one that serves every model."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.control import Values, choose, each, namespace, tracing, when
from alojax._jax.pytree import pytree

MEMBERS = 16  # Up to this many rows leave as an update of the full fit's factorization.
SHARED_QUEUE = 64  # From this many folds on, threads share them even if one batch could hold them all.

_HELD_ENTRIES = 2**22  # Each batch's result has an entry for every row, so few are held at once.


@pytree
class Folds:
    """The sets of rows that leave together: single rows, or the user's groups.

    `labels` holds each row's fold. `members` lists each fold's first `MEMBERS` rows, and then n. One more fold than
    there are, with no rows, fills the empty places of a batch.
    """

    labels: Array
    members: Array
    sizes: Array

    @staticmethod
    def of(labels: np.ndarray, n: int) -> "Folds":
        """Rows beyond those with `labels` are padding, which is never refitted."""
        sizes = np.append(np.bincount(labels), 0)
        order = np.argsort(labels, kind="stable")
        place = np.arange(len(labels)) - (np.cumsum(sizes) - sizes)[labels[order]]
        members, listed = np.full((len(sizes), min(sizes.max(), MEMBERS)), n), place < MEMBERS
        members[labels[order][listed], place[listed]] = order[listed]
        labels = np.pad(labels, (0, n - len(labels)), constant_values=len(sizes))
        return Folds(*(array.astype(np.int32) for array in (labels, members, sizes)))  # type: ignore[arg-type]

    @property
    def count(self) -> int:
        return self.sizes.size - 1

    def queue(self, rows: Array, size: int) -> Array:
        """The folds of the marked rows in batches of this size, with the empty places last."""
        asked = jnp.zeros(self.count, bool).at[self.labels].max(rows, mode="drop")
        queue = jnp.nonzero(asked, size=self.count + -self.count % size, fill_value=self.count)[0]
        return queue.astype(jnp.int32).reshape(-1, size)


class Refitted(NamedTuple):
    """`predictions` are those of the fits without their rows where `done` is true."""

    predictions: Values
    done: Values

    def merged(self) -> "Refitted":
        """Those of distinct folds along a leading axis, as one."""
        return Refitted(choose(self.done, self.predictions, 0).sum(0), self.done.any(0))

    def joined(self, other: "Refitted") -> "Refitted":
        return Refitted(choose(other.done, other.predictions, self.predictions), self.done | other.done)


class Refit(NamedTuple):
    """A method. `start()` does what all folds share, and returns the function that refits a batch of `size` folds.

    It may leave folds undone. On the host it is skipped for fewer than `least` folds, which would not repay its start.
    """

    start: Callable[[], Callable[[Array], Refitted]]
    size: int
    least: float = 1


def refit(methods: Iterable[Refit], folds: Folds, wanted: Array, predictions: Array, threads: int) -> Refitted:
    """Refit the folds of the `wanted` rows, each by the first method that succeeds."""
    found = Refitted(predictions, namespace(wanted).zeros_like(wanted))
    for method in methods:
        found = (_traced if tracing() else _on_host)(method, folds, wanted & ~found.done, found, threads)
        if not tracing() and found.done[wanted].all():
            break
    return found


def _on_host(method: Refit, folds: Folds, wanted: Any, found: Refitted, threads: int) -> Refitted:
    queue = np.unique(np.asarray(folds.labels)[np.asarray(wanted)])
    if queue.size < max(method.least, 1):
        return found
    count = max(-(-queue.size // method.size), threads if queue.size >= SHARED_QUEUE else 1)
    places = np.pad(queue, (0, count * method.size - queue.size), constant_values=folds.count)
    run, batches = method.start(), places.reshape(method.size, count).T
    step = max(_HELD_ENTRIES // found.predictions.size, threads)
    for first in range(0, count, step):
        found = found.joined(each(run, batches[first : first + step], threads=min(threads, count)).merged())
    return found


def _traced(method: Refit, folds: Folds, wanted: Array, found: Refitted, threads: int) -> Refitted:
    del threads
    batches = folds.queue(wanted, method.size)
    count = jnp.sum(batches[:, 0] < folds.count)

    def run_all(found: Refitted) -> Refitted:
        run = method.start()
        return jax.lax.fori_loop(0, count, lambda index, found: found.joined(run(batches[index])), found)

    return when(count > 0, run_all, found)
