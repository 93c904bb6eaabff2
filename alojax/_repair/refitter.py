"""Takes folds down the table of methods, and predicts their cases from the models that come back."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._fast import log
from alojax._fast.job import Fits, Job, Models
from alojax._fast.proposals import Judge
from alojax._fast.refits import solver, table
from alojax._fast.refits.method import Batch, FullFit, Memo, RefitMethod, problem_of
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._input.sparse import Sparse
from alojax._jax.backend import compiled
from alojax._jax.control import Values, choose, each, progress_bar, scan, take, when
from alojax._jax.sharding import on_host
from alojax._operator.basis import along
from alojax.core._solve.path import Chunk
from alojax.core._solve.points import points_of

_SHARED_QUEUE = 64  # From this many folds on, threads share them even if one batch could hold them all.


class Exact(NamedTuple):
    """For each case, the prediction of its fold's refit where `done` is true."""

    predictions: Values
    done: Values
    unsolvable: Values  # A fold that has no solution, or −1


class Refitter:
    """The refits of one call. On the host it shows `listener` each batch of models that converged."""

    def __init__(self, job: Job, listener: Callable[[Models], None] | None = None) -> None:
        assert job.folds is not None
        self._job, self._folds, self._listener = job, job.folds, listener
        self._per_call, self._carried = Memo(job, problem_of), dict[str, Any]()
        self._used: set[str] = set()  # The methods that have been compiled

    def along_path(self, fits: Fits, indices: np.ndarray, wanted: Values, label: str | None = None) -> Exact:
        """On the host: the `wanted` cases, which have a row for each of the λ at `indices`.

        The threads share the λ if those are many beside the batches of each, and else those batches.
        """
        queues = [np.flatnonzero(self._folds.of_cases(cases)) for cases in wanted]
        first, longest = self._methods()[0], max(queue.size for queue in queues)
        threads, batches = first.threads(self._job), longest / first.size(self._job)
        many = indices.size >= max(2 * threads, batches / 4) or longest < _SHARED_QUEUE
        outer, data = min(threads, indices.size) if many else 1, self._job.data
        zeros = np.zeros((*wanted.shape, *data.outputs), data.weights.dtype)
        found = Exact(zeros, np.zeros(wanted.shape, bool), np.full(indices.size, -1, np.int32))

        def at_lambda(carried: dict[str, Any], k: int) -> tuple[dict[str, Any], None]:
            def record(models: Models) -> None:
                cases, predictions = self._predicted(models, np.asarray(fits.coef)[indices[k]])
                found.predictions[k, cases], found.done[k, cases] = predictions, True
                advance(models.folds.size)

            full = self.full_fit(fits, indices[k], carried)
            found.unsolvable[k] = self._on_host(full, queues[k], threads // outer, record)
            if k == indices.size - 1:
                self._carried = carried
            return carried, None

        with progress_bar(sum(queue.size for queue in queues), label) as advance:
            scan(at_lambda, self._carried, np.arange(indices.size), threads=outer, warm=bool(self._used))
        return found

    def in_trace(self, fits: Fits, wanted: Array) -> Exact:
        """Under a trace: the `wanted` cases, which have a row for each λ."""
        data, methods = self._job.data, self._methods()
        log.traced("refits", [method.name for method in methods])
        zeros = jnp.zeros((*wanted.shape, *data.outputs), data.weights.dtype)
        nothing = Exact(zeros, jnp.zeros_like(wanted), jnp.full(len(wanted), -1, np.int32))
        if len(methods) == 1:
            return self._across_lambdas(fits, wanted, nothing)
        return jax.lax.map(lambda at: self._at_lambda(fits, *at), (jnp.arange(len(wanted)), wanted, nothing))

    def _across_lambdas(self, fits: Fits, wanted: Array, nothing: Exact) -> Exact:
        """The solver shares nothing among the folds of one λ, so those of all λ fill its batches."""
        job, folds, problem = self._job, self._folds, self._job.problem
        batches = queued(jax.vmap(folds.of_cases)(wanted).ravel(), solver.size(job))
        points, end = points_of(problem, fits[:3]), len(wanted) * folds.count

        def step(k: Array, found: Exact) -> Exact:
            index, batch = batches[k] // folds.count, jnp.where(batches[k] < end, batches[k] % folds.count, folds.count)
            lambdas, starts, full = take((job.lambdas, points, fits.coef), jnp.minimum(index, len(wanted) - 1))
            dropped = folds.leaving(batch)
            models = solver.solved(job, problem, batch, Chunk(lambdas, starts, dropped, dropped.any(1)))
            one_each = jax.tree.map(lambda leaf: leaf[:, None], models)
            predictions, done = jax.vmap(functools.partial(_predicted_everywhere, job.data, folds))(one_each, full)
            done &= models.converged[:, None]
            unsolvable = jax.vmap(Models.without_solution, (0, None))(one_each, folds.count)
            return Exact(
                found.predictions.at[index].add(choose(done, predictions, 0.0), mode="drop"),
                found.done.at[index].max(done, mode="drop"),
                found.unsolvable.at[index].max(unsolvable, mode="drop"),
            )

        return jax.lax.fori_loop(0, jnp.sum(batches[:, 0] < end), step, nothing)

    def _at_lambda(self, fits: Fits, index: Any, wanted: Array, found: Exact) -> Exact:
        data, count, due = self._job.data, self._folds.count, self._folds.of_cases(wanted)

        for method in self._methods():
            batches = queued(due, method.size(self._job))

            def run_all(start: tuple[Exact, Array], method: RefitMethod = method, batches: Array = batches) -> Any:
                run = _started(method, self.full_fit(fits, index, {}))
                assert run is not None

                def step(k: Array, now: tuple[Exact, Array]) -> tuple[Exact, Array]:
                    (found, due), models = now, run(batches[k])
                    solved = models._replace(folds=jnp.where(models.converged, models.folds, count))
                    predictions, done = _predicted_everywhere(data, self._folds, solved, take(fits.coef, index))
                    unsolvable = jnp.maximum(found.unsolvable, models.without_solution(count))
                    found = Exact(choose(done, predictions, found.predictions), found.done | done, unsolvable)
                    return found, due.at[solved.folds].set(False, mode="drop")

                return jax.lax.fori_loop(0, jnp.sum(batches[:, 0] < count), step, start)

            found, due = when(due.any(), run_all, (found, due))
        return found

    def models(self, fits: Fits, index: int, wanted: np.ndarray) -> int:
        """On the host: refit the `wanted` folds at one λ, for the listener alone. Returns one without a solution."""
        full, threads = self.full_fit(fits, index, self._carried), self._methods()[0].threads(self._job)
        return self._on_host(full, np.flatnonzero(wanted), threads, lambda _: None)

    def _methods(self) -> list[RefitMethod]:
        return self._per_call(_applicable)

    def full_fit(self, fits: Fits, index: Any, carried: dict[str, Any]) -> FullFit:
        lam, fit = take((self._job.lambdas, fits._replace(left_out=None)), index)
        return FullFit(self._job, lam, fit, self._per_call, carried)

    def _on_host(self, full: FullFit, queue: np.ndarray, threads: int, record: Callable[[Models], None]) -> int:
        """Returns a fold that has no solution, or −1."""
        left, lock, unsolvable = np.zeros(self._folds.count, bool), threading.Lock(), [-1]
        left[queue] = True

        def finish(run: Batch, batch: np.ndarray) -> None:
            models = jax.tree.map(np.asarray, run(batch))
            unsolvable.append(int(models.without_solution(self._folds.count)))
            models = take(models, np.flatnonzero(models.converged & (models.folds < left.size)))
            with lock:
                left[models.folds] = False
                record(models)
                if self._listener is not None and models.folds.size:
                    self._listener(models)

        for method in self._methods():
            queue = np.flatnonzero(left).astype(np.int32)
            if queue.size < max(method.least(self._job), 1) or (run := _started(method, full)) is None:
                continue
            size = method.size(self._job)
            count = max(-(-queue.size // size), threads if queue.size >= _SHARED_QUEUE else 1)
            batches = np.pad(queue, (0, count * size - queue.size), constant_values=left.size).reshape(size, count).T
            step = functools.partial(finish, run)
            each(step, batches, threads=min(threads, count), warm=method.name in self._used)
            self._used.add(method.name)
            log.refits(method.name, queue.size - int(left.sum()), queue.size, full.lam)
        return max(unsolvable)

    def _predicted(self, models: Models, full: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cases of these models' folds, and their predictions. `full` holds the full fit's coefficients."""
        data, folds = self._job.data, self._folds
        places = np.full(folds.count + 1, -1)
        places[models.folds] = np.arange(models.folds.size)
        places = places[np.asarray(folds.case_folds)]
        cases = np.flatnonzero(places >= 0)
        if not (on_host(data.X) or isinstance(data.X, Sparse)):
            return cases, np.asarray(_predicted_everywhere(data, folds, models, full)[0])[cases]
        rows, places = cases if folds.case_rows is None else np.asarray(folds.case_rows)[cases], places[cases]
        coef = models.coef.reshape(len(models.coef), data.X.shape[1], *data.outputs)
        if isinstance(data.X, Sparse):
            entries, products = self._per_call(_by_rows)[rows].tocoo(), np.zeros((rows.size, *data.outputs))
            own = coef[places[entries.row], entries.col]
            np.add.at(products, entries.row, along(entries.data, own) * own)
        else:
            products = np.einsum("ij,ij...->i...", np.asarray(data.X)[rows], coef[places])
        if data.centres is not None and data.centres.stratified:
            products -= data.centres.drift(rows, coef[places] - full)
        return cases, products + models.intercept[places] + np.asarray(data.offset)[rows]


def _started(method: RefitMethod, full: FullFit) -> Batch | None:
    """The method at this λ, with only those models `converged` that pass the core's test."""
    if (run := method.start(full)) is None or method.tested:
        return run
    judge = full.per_call(Judge)

    def tested(batch: Values) -> Models:
        models = run(batch)
        return models._replace(converged=judge.of_refits(full.lam, models), multipliers=None)

    return tested


def queued(wanted: Array, size: int) -> Array:
    """The indices of the wanted folds in batches of this size, with the empty places last."""
    count = wanted.size
    return jnp.nonzero(wanted, size=count + -count % size, fill_value=count)[0].astype(jnp.int32).reshape(-1, size)


def _applicable(job: Job) -> list[RefitMethod]:
    return [method for method in table.METHODS if method.applies(job)]


def _by_rows(job: Job) -> Any:
    assert isinstance(job.data.X, Sparse)
    return job.data.X.to_scipy()


@compiled
def _predicted_everywhere(data: Data, folds: Folds, models: Models, full: Array) -> tuple[Array, Array]:
    """The same in static shapes: predictions for all cases, and which of those belong to these models' folds."""
    size = models.folds.size
    places = jnp.full(folds.count, size).at[models.folds].set(jnp.arange(size), mode="drop")
    places = places.at[folds.case_folds].get(mode="fill", fill_value=size)
    coef, offset = models.coef.reshape(size, data.X.shape[1], *data.outputs), folds.by_case(data.offset)

    def add(total: Array, place: Array) -> tuple[Array, None]:
        return choose(places == place, folds.by_case(data.X @ coef[place]), total), None

    if isinstance(data.X, Sparse) or data.sharded:  # Their rows cannot be gathered.
        products = jax.lax.scan(add, jnp.zeros_like(offset), jnp.arange(size))[0]
    else:
        products = jnp.einsum("ij,ij...->i...", folds.by_case(data.X), coef[places])
    if data.centres is not None and data.centres.stratified:
        products -= (data.centres.deviations @ (coef - full).T)[folds.by_case(data.centres.strata), places]
    return products + models.intercept[places] + offset, places < size
