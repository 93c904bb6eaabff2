"""Takes folds down the table of methods at each λ, and those that are left at any λ to the solver.

The same loops run on the host, where threads share them, and inside a program.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from alojax._fast import log
from alojax._fast.proposals import Judge
from alojax._fast.refits import solver, table
from alojax._fast.refits.method import FullFit, RefitMethod, Setting
from alojax._fast.results import Fits, Models
from alojax._jax.control import Values, combined, namespace, remembered, take
from alojax._jax.loops import progress_bar, repeated, when
from alojax._repair.predictions import predicted

_SHARED_QUEUE = 64  # From this many folds on, threads share them even if one batch could hold them all.


class Exact(NamedTuple):
    """At each λ and for each case, the prediction of its fold's refit where `done` is true."""

    predictions: Values
    done: Values
    unsolvable: Values  # A fold that has no solution, or −1


class Refitter:
    """The refits of one call. On the host it shows `listener` each batch of models that converged."""

    def __init__(
        self, setting: Setting, lambdas: Values, fits: Fits, listener: Callable[[Models], None] | None = None
    ) -> None:
        self._setting, self._path, self._listener = setting, (lambdas, fits.bare), listener
        self._compiled: set[str] = set()  # The methods that have run
        self._lock = threading.Lock()
        self._advance: Callable[[int], Any]  # The progress bar of the running round

    def __call__(self, indices: Values, wanted: Values, label: str | None = None) -> Exact:
        """The `wanted` cases, which have a row for each of the λ at `indices`."""
        setting, xp, path = self._setting, namespace(wanted), take(self._path, indices)
        zeros = xp.zeros((*wanted.shape, *setting.data.outputs), setting.data.weights.dtype)
        found = Exact(zeros, xp.zeros_like(wanted), xp.full(len(wanted), -1, "int32"))
        methods, due = table.applicable(setting), self._due(wanted)
        outer, inner = self._threads(methods, due)

        def at_lambda(k: Values, found: Exact) -> Exact:
            full = FullFit(setting, *take(path, k))
            for method in methods:
                left = setting.folds.of_cases(wanted[k] & ~found.done[k])
                step = functools.partial(self._by_method, method, full, k, left, inner)
                found = when(left.sum() >= max(method.least(setting), 1), step, found)
            return found

        if setting.plan.traced:
            log.traced("refits", [*(method.name for method in methods), solver.NAME])
        with progress_bar(due.sum(), label) as self._advance:
            if methods:
                found = repeated(len(wanted), at_lambda, found, outer, bool(self._compiled))
            return self._by_solver(path, self._due(wanted & ~found.done) if methods else due, found)

    def _due(self, cases: Values) -> Values:
        """Their folds, at each λ."""
        of_cases = self._setting.folds.of_cases
        return jax.vmap(of_cases)(cases) if self._setting.plan.traced else np.array(list(map(of_cases, cases)))

    def _threads(self, methods: list[RefitMethod], due: Values) -> tuple[int, int]:
        """Those for the λ, if they are many beside the batches of each, and those for the batches."""
        if self._setting.plan.traced or not methods:
            return 1, 1
        threads, longest = methods[0].threads(self._setting), due.sum(1).max()
        many = len(due) >= max(2 * threads, longest / methods[0].size(self._setting) / 4) or longest < _SHARED_QUEUE
        outer = min(threads, len(due)) if many else 1
        return outer, threads // outer

    def _by_method(
        self, method: RefitMethod, full: FullFit, k: Values, due: Values, threads: int, found: Exact
    ) -> Exact:
        if (run := method.start(full)) is None:
            return found
        judge, (batches, count) = _judge(self._setting), queued(due, method.size(self._setting), threads)

        def step(index: Values, found: Exact) -> Exact:
            models = run(batches[index])
            models = models._replace(converged=judge.of_refits(full.lam, models), multipliers=None)
            return self._recorded(found, *take((k, models, full.fit.coef), np.newaxis))

        found = repeated(count, step, found, threads, method.name in self._compiled)
        self._compiled.add(method.name)
        log.refits(method.name, (due & self._setting.folds.of_cases(found.done[k])).sum(), due.sum(), [full.lam])
        return found

    def _by_solver(self, path: tuple[Values, Fits], due: Values, found: Exact) -> Exact:
        setting, xp, folds = self._setting, namespace(due), self._setting.folds.count
        batches, count = queued(due.ravel(), solver.size(setting.plan, due.sum(1).max()), 1)

        def step(index: Values, found: Exact) -> Exact:
            k, batch = xp.minimum(batches[index] // folds, len(due) - 1), batches[index] % folds
            lambdas, fits = take(path, k)
            models = solver.solved(setting, lambdas, fits, xp.where(batches[index] < due.size, batch, folds))
            return self._recorded(found, k, jax.tree.map(lambda leaf: xp.asarray(leaf)[:, None], models), fits.coef)

        found = repeated(count, step, found, setting.plan.threads, solver.NAME in self._compiled)
        if not setting.plan.traced and count:
            self._compiled.add(solver.NAME)
            log.refits(solver.NAME, np.sum(due & self._due(found.done)), due.sum(), path[0][due.any(1)])
        return found

    def _recorded(self, found: Exact, k: Values, models: Models, full: Values) -> Exact:
        """With a set of models for each of the λ at `k`, where the `full` fit has these coefficients."""
        setting, solved = self._setting, models.converged & (models.folds < self._setting.folds.count)
        predictions, done = predicted(setting.data, setting.folds, models, full)
        with self._lock:
            self._advance(solved.sum())
            if self._listener is not None and solved.any():
                self._listener(take(models, solved))
            return Exact(
                combined(found.predictions, k, predictions, "add"),
                combined(found.done, k, done, "max"),
                combined(found.unsolvable, k, models.without_solution(setting.folds.count), "max"),
            )


@remembered
def _judge(setting: Setting) -> Judge:
    return Judge(setting.data, setting.plan.budget, setting.folds)


def queued(wanted: Values, size: int, threads: int = 1) -> tuple[Values, Values]:
    """The indices of the wanted folds in batches of this size, each with its empty places last; and how many have any.

    On the host they are dealt out in turn, so that the threads have like shares.
    """
    if namespace(wanted) is not np:
        places = jnp.nonzero(wanted, size=wanted.size + -wanted.size % size, fill_value=wanted.size)[0]
        return places.astype(jnp.int32).reshape(-1, size), -(-wanted.sum() // size)
    queue = np.flatnonzero(wanted).astype(np.int32)
    count = max(-(-queue.size // size), threads * (queue.size >= _SHARED_QUEUE))
    return np.pad(queue, (0, count * size - queue.size), constant_values=wanted.size).reshape(size, count).T, count
