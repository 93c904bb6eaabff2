"""The simplex method on a sum of kinks, with conjugate directions for the curvature of a ridge.

A basis is d directions. Each either moves one pinned kink and no other, or is *free* and moves none. The slope along a
direction of the first kind is that kink's multiplier, and a step releases the kink whose multiplier is farthest out of
its range. The free directions are orthonormal under the ridge, so their slopes give Newton's step. Either step goes on
across kinks for as long as the objective falls, and pins the kink at which it stops.

Real tables are full of ties, at which the method would stall. So it runs on targets that are moved by tiny generic
amounts, and its last basis is then solved for the true ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._fast.kinks.program import Program
from alojax._jax.control import Values, choose, namespace
from alojax._jax.tolerances import tolerances

_CROSSED = 12, 64  # A step may cross this many kinks, and one in so many of all. To sort all would take far longer.
_OFF = 1e-100  # The residual of a kink that a step leaves, or just fails to, without moving


class SimplexBasis(NamedTuple):
    """A kink is pinned if and only if its residual is exactly zero."""

    coef: Array
    residuals: Array  # From the moved targets. They are only ever updated, so rounding acts as a further tiny move.
    directions: Array  # One in each row
    kinks: Array  # The kink that each direction moves, or −1. If it is not free either, it has yet to be released.
    free: Array


class _State(NamedTuple):
    """A basis, with the slopes along its directions."""

    basis: SimplexBasis
    pull: Array  # The gradient of the linear term and of the kinks that are not pinned
    held: Array  # The multipliers of the pinned kinks, within their ranges
    excess: Array  # What the slopes have beyond those
    steepness: Array
    steps: Array


def basis_at(program: Program, coef: Values) -> SimplexBasis:
    """A start at any coefficients, with the axes as its directions."""
    xp, (count, d) = namespace(program, coef), program.rows.shape
    generic = np.random.default_rng(0).uniform(-1, 1, count) * (np.arange(count) < count - d)
    residuals = program.rows @ coef - program.targets + tolerances(coef.dtype).optimality * program.sizes * generic
    kinks = xp.where(coef == 0, np.arange(count - d, count), -1).astype("int32")
    return SimplexBasis(coef, residuals, xp.eye(d, dtype=coef.dtype), kinks, xp.zeros(d, bool))


def limit(program: Program, max_iter: Values) -> Values:
    """How many steps `max_iter` allows. One of the general solver can change many pinned kinks, and these only one."""
    return max_iter * np.int32(1 + program.d // 8)


def descend(program: Program, metric: Array | None, basis: SimplexBasis, limit: Array) -> tuple[SimplexBasis, Array]:
    """The basis once it is optimal, or after `limit` steps, and the multipliers. `metric` is the ridge at λ = 1."""

    def priced(basis: SimplexBasis, pull: Array, steps: Array) -> _State:
        gradient = pull if program.ridge is None else pull + program.ridge * basis.coef
        multipliers, kinks = -(basis.directions @ gradient), basis.kinks
        if metric is not None:  # A ridge lets the basis come near to dependent columns, so the slopes are refined.
            first = jnp.where(kinks >= 0, multipliers, 0)
            multipliers = first - basis.directions @ (gradient + first @ program.rows[kinks])
        held = jnp.where(kinks >= 0, jnp.clip(multipliers, program.lower[kinks], program.upper[kinks]), 0)
        steepness = jnp.abs(multipliers - held) / jnp.linalg.norm(basis.directions, axis=1)
        return _State(basis, pull, held, multipliers - held, steepness, steps)

    def going(state: _State) -> Array:
        # Without its far kinks a program can be unbounded, and then takes one infinite step.
        return (state.steepness.max() > _noise(program)) & (state.steps < limit) & jnp.isfinite(state.basis.coef[0])

    end = jax.lax.while_loop(
        going,
        lambda state: priced(*_step(program, metric, state), state.steps + 1),
        priced(basis, program.slopes(basis.residuals) @ program.rows + program.linear, jnp.int32(0)),
    )
    return end.basis, program.slopes(end.basis.residuals).at[end.basis.kinks].add(end.held)


def refreshed(program: Program, basis: SimplexBasis) -> SimplexBasis:
    """Without the rounding that updates have left in the directions, by a Newton step for their inverse."""
    errors = (basis.directions @ program.rows[basis.kinks].T - np.eye(program.d)) * (basis.kinks >= 0)
    return basis._replace(directions=basis.directions - errors @ basis.directions)


def unmoved(program: Program, basis: SimplexBasis) -> Values:
    """The coefficients at which the pinned kinks meet their true targets."""
    missed = program.rows[basis.kinks] @ basis.coef - program.targets[basis.kinks]
    return basis.coef - (missed * (basis.kinks >= 0)) @ basis.directions


def _noise(program: Program) -> Array:
    """The slope that counts as none."""
    return tolerances(program.rows.dtype).jitter * program.force


def _step(program: Program, metric: Array | None, state: _State) -> tuple[SimplexBasis, Array]:
    """The basis and its pull after one step."""
    (coef, residuals, directions, kinks, free), pull, _, excess, steepness, _ = state
    tolerance, slots, index = tolerances(coef.dtype), jnp.arange(program.d), jnp.arange(residuals.size)

    slot = jnp.argmax(steepness)
    direction, fall, released = jnp.sign(excess[slot]) * directions[slot], jnp.abs(excess[slot]), slots == slot
    if metric is not None:
        newton = jnp.any(free & (steepness > _noise(program)))

        def conjugated(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            shares = jnp.where(free, jnp.where(newton, excess, -(directions @ (metric * state[0]))), 0)
            return state[0] + shares @ directions, state[1] + shares @ excess

        # One pass of Gram and Schmidt would magnify the rounding in the free directions from step to step.
        direction, fall = jax.lax.fori_loop(0, 2, conjugated, choose(~newton, (direction, fall), (0.0, 0.0)))
        released &= ~newton
    size = jnp.linalg.norm(direction)
    direction, fall = direction / size, fall / size

    rates = program.rows @ direction
    leaving = jnp.max(jnp.where(released, kinks, -1))
    rates = jnp.where((index == leaving) | ((residuals != 0) & (jnp.abs(rates) > tolerance.snap)), rates, 0)
    bend = 0 * fall if program.ridge is None else program.ridge @ direction**2
    length, kink, nearest = _line_search(program, residuals, rates, fall, bend)
    moved = residuals + length * rates
    moved = jnp.where(index == kink, 0, jnp.where(moved == 0, _OFF * rates, moved))
    # Only the nearest kinks change their slopes, unless others tie with the last of them.
    changed = jnp.append(jnp.where(nearest == leaving, -1, nearest), leaving)
    jumps = program.slopes(moved) - program.slopes(residuals)
    few = jnp.where(changed >= 0, jumps[changed], 0)
    pull += jax.lax.cond(
        jnp.count_nonzero(few) == jnp.count_nonzero(jumps),
        lambda: few @ program.rows[changed],
        lambda: jumps @ program.rows,
    )

    if metric is None:
        directions, taken = _exchanged(directions, direction, program.rows[kink], released), released
    else:
        # Along a direction that the ridge does not see, the step has surely stopped at a kink.
        unit = direction / jnp.sqrt(jnp.maximum(metric @ direction**2, _OFF))
        # What the other directions keep of a free one can grow huge among dependent columns, and spoil their slopes.
        seen = metric @ direction**2 > tolerance.stiff * metric.max()
        shared = jnp.where(released.any() & seen & ~free, directions @ (metric * unit), 0)
        directions, free = jnp.where(released[:, None], unit, directions - shared[:, None] * unit), free | released
        directions, taken = _pinned(directions, free, program.rows[kink], kink >= 0)
    kinks = jnp.where(taken, kink, jnp.where(released, -1, kinks))
    return SimplexBasis(coef + length * direction, moved, directions, kinks, free & ~taken), pull


def _line_search(program: Program, residuals: Array, rates: Array, fall: Array, bend: Array) -> tuple[Array, ...]:
    """How far the objective falls from a slope of −`fall`; the kink at which it stops, or −1; and the nearest ones."""
    jumps = jnp.abs(rates) * (program.upper - program.lower)
    times = jnp.where((jnp.sign(residuals) * rates < 0) & (jumps > 0), -residuals / rates, jnp.inf)
    count = min(_CROSSED[0] + times.size // _CROSSED[1], times.size)
    # Single precision is much the faster. Kinks that it cannot order are so near that either will do.
    nearest = jax.lax.top_k(-times.astype(jnp.float32), count)[1]
    times, jumps = times[nearest], jumps[nearest]
    remaining = fall - jumps @ np.triu(np.ones((count, count), times.dtype), 1)
    # On a level stretch there is nothing to gain, and rounding must not send the step along it for ever.
    falls_on = (remaining - jumps - bend * times > _noise(program) / 2) & (np.arange(count) < count - 1)
    stop = jnp.argmin(falls_on)
    time, smooth = times[stop], remaining[stop] / bend
    return jnp.minimum(time, smooth), jnp.where(time <= smooth, nearest[stop], -1), nearest


def _exchanged(directions: Array, direction: Array, normal: Array, slot: Array) -> Array:
    """The pivot of the simplex method: the step's direction now moves the new kink, and no other one does."""
    direction = direction / (direction @ normal)
    return jnp.where(slot[:, None], direction, directions - (directions @ normal)[:, None] * direction)


def _pinned(directions: Array, free: Array, normal: Array, wanted: Array) -> tuple[Array, Array]:
    """The same after a reflection of the free directions, which leaves only one of them moving the kink; and which."""
    rates = directions @ normal
    free_rates = jnp.where(free, rates, 0)
    slot, size = jnp.argmax(jnp.abs(free_rates)), jnp.linalg.norm(free_rates)
    direction = free_rates @ directions / size
    mirror = (direction + jnp.sign(rates[slot]) * directions[slot]) / (size + jnp.abs(rates[slot]))
    taken = wanted & (jnp.arange(free.size) == slot)
    moved = directions - rates[:, None] * jnp.where(free[:, None], mirror, direction / size)
    return jnp.where(taken[:, None], direction / size, jnp.where(wanted, moved, directions)), taken
