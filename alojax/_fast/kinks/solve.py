"""A batch of programs that differ in the rows that they keep, solved from one start by whichever method suits them.

Only the method's loop is compiled, and the fits share it with the folds. On the host the start and the check run in
NumPy, where they take less time than they would to compile.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._fast.kinks import interior, pivots
from alojax._fast.kinks.program import Program
from alojax._jax.backend import compiled
from alojax._jax.control import Values, concrete, namespace, take

Start = pivots.SimplexBasis | Values  # Pivots go on from a basis, and the interior-point method from coefficients.

_BATCH_ENTRIES, _MOST_IN_TURN = 2**16, 320  # A batch shares the cost of a call, but a fit pays for its empty places.


class Solved(NamedTuple):
    coef: Values
    multipliers: Values
    optimal: Values


class Changes(NamedTuple):
    """For each program of a batch, the kinks that it keeps and its linear term. The first `count` are solved."""

    kept: Values
    linear: Values
    count: Values


def start_at(program: Program, coef: Values) -> Start:
    """From any coefficients."""
    return pivots.basis_at(program, coef) if program.groups is None else coef


def batch_size(kinks: int) -> int:
    """Of a batch that is solved in turn, for programs with so many kinks."""
    return int(np.clip(_BATCH_ENTRIES // kinks, 1, _MOST_IN_TURN))


def work(program: Program, kinks: int, moves: Values) -> Values:
    """Of a fold with so many kinks of the loss that is so many pivots away, in about nanoseconds of a CPU."""
    kinks, d = kinks + program.d, program.d
    if program.groups is None:
        return (1 + moves) * (8000 + kinks * (d + 40) * 0.6)
    return 0 * moves + 20 * (15000 + kinks * (d**2 / 6 + 100) * 0.7)


@np.errstate(all="ignore")
def solve(program: Program, lam: Values, start: Start, max_iter: Values) -> tuple[Start, Solved]:
    """With all rows: the start for a neighbouring program, and the solution. `program` is at λ = 1."""
    size, whole = batch_size(program.targets.size), program.at(lam)
    changes = Changes(np.ones((size, program.targets.size), bool), np.zeros((size, program.d)), np.int32(1))
    end, found = _run(program, lam, start, changes, max_iter, False)
    coef, multipliers = take(found, 0)
    optimal = whole.solved_by(coef, multipliers)
    if isinstance(end, pivots.SimplexBasis):
        end = pivots.refreshed(whole, end)
        coef = pivots.unmoved(whole, end)
    coef = whole.with_zeros(coef)
    if program.groups is not None:
        multipliers = whole.settled(coef, multipliers)
    return end if program.groups is None else coef, Solved(coef, multipliers, optimal)


@np.errstate(all="ignore")
def solve_changed(
    program: Program, lam: Values, start: Start, changes: Changes, max_iter: Values, side_by_side: bool
) -> Solved:
    """The solutions of a batch; on the host, without its empty places."""
    found = *_run(program, lam, start, changes, max_iter, side_by_side)[1], changes.kept, changes.linear
    coef, multipliers, kept, linear = take(found, slice(changes.count)) if concrete(found) else found
    batch = _changed(program, lam, kept, linear)
    return Solved(batch.with_zeros(coef), multipliers, batch.solved_by(coef, multipliers))


def _changed(program: Program, lam: Values, kept: Values, linear: Values) -> Program:
    return dataclasses.replace(program.at(lam, kept), linear=linear)


def _run(program: Program, lam: Values, start: Start, changes: Changes, max_iter: Values, side_by_side: bool) -> Any:
    if program.groups is None:
        limit = pivots.limit(program, max_iter)
    else:
        start, limit = interior.iterate_at(program, start), max_iter
    found = _loop(program, namespace(lam).asarray(lam, program.rows.dtype), start, changes, limit, side_by_side)
    return jax.tree.map(np.asarray, found) if concrete(found) else found


@functools.partial(compiled, static="side_by_side")
def _loop(program: Program, lam: Array, start: Any, changes: Changes, limit: Array, side_by_side: bool) -> Any:
    """The last basis of a batch that is solved in turn, if there is one; and all coefficients and multipliers."""

    def one(kept: Array, linear: Array) -> tuple[pivots.SimplexBasis | None, tuple[Array, Array]]:
        changed = _changed(program, lam, kept, linear)
        if program.groups is not None:
            return None, interior.approach(changed, start, limit)
        basis, multipliers = pivots.descend(changed, program.ridge, start, limit)
        return basis, (basis.coef, multipliers)

    if side_by_side:
        return None, jax.vmap(one)(changes.kept, changes.linear)[1]

    def in_turn(index: Array, state: Any) -> Any:
        end, found = one(changes.kept[index], changes.linear[index])
        return end, jax.tree.map(lambda rows, row: rows.at[index].set(row), state[1], found)

    empty = changes.linear, jnp.zeros(changes.kept.shape, lam.dtype)
    return jax.lax.fori_loop(0, changes.count, in_turn, (start if program.groups is None else None, empty))
