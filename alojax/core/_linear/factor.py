"""The factorization of the system

    diag(b) x + Zᵀy = p,        Zx − y/a = q,        a, b in [0, ∞],

which keeps x and eliminates y. With x the coefficients and y the rows' multipliers this is the primal matrix
M = Zᵀ diag(a) Z + diag(b); with the roles swapped it is the dual one, of size n × n.

Directions of x with b = ∞ are dropped. Rows with a = ∞ are constraints: they enter the Cholesky factor with a moderate
weight, which changes nothing where they hold, and a second factor, of their Schur complement, enforces them.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.kernels import packed_while, sums
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along
from alojax.core._linear.cholesky import Triangle, cholesky, orthogonalized
from alojax.core._linear.curvature import Curvature
from alojax.core._linear.matrix import Matrix, Stored, flipped, padded, spread, taken
from alojax.core._linear.plan import Size, on_least_part, parts

# Now and then one force shows a twentieth of the error in one weak direction. Only float64 can spare those digits.
_PROBES = {"float64": (), "float32": (4,)}


class Constraints(NamedTuple):
    rows: Array
    mask: Array
    compliance: Array  # 1/(a − unit), which is zero for a pinned row
    whitened: Array  # L⁻¹Z_Vᵀ
    schur: Triangle


@dataclasses.dataclass(frozen=True)
class Factor:
    index: Array | None  # The free directions first; or `None` if all keep their places.
    mask: Array
    matrix: Matrix
    diagonal: Array
    weights: Array
    triangle: Triangle
    constraints: Constraints | None

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        """x and y, for vectors or matrices p and q."""
        weights = along(self.weights, q)
        kept = self._kept(p) + self.matrix.tdot(weights * q)
        hard = self.constraints
        x, force = self._solve_kept(kept, 0 if hard is None else jnp.where(along(hard.mask, q[:1]), q[hard.rows], 0))
        y = weights * (self.matrix.dot(x) - q)
        return spread(x, self.index, len(p)), y if hard is None else y.at[hard.rows].add(force)

    def solve_unforced(self, p: Array) -> Array:
        """x alone, for q = 0, which takes no product with Z."""
        x = self._solve_kept(self._kept(p), 0)[0]
        return spread(x, self.index, len(p))

    def error(self) -> Array:
        """The relative error of a typical solve, from rounding and jitter, by two steps of iterative refinement."""
        dtype, hard, size = self.weights.dtype, self.constraints, self.mask.size
        shape = size + self.weights.size, *_PROBES[dtype.name]
        forces = _generic(math.prod(shape), dtype).reshape(shape)
        diagonal, weights = (along(jax.lax.stop_gradient(x), forces) for x in (self.diagonal * self.mask, self.weights))
        roots = jnp.sqrt(jnp.concatenate([diagonal, weights]))
        free = jnp.broadcast_to(along(padded(self.mask, shape[:1]), forces), shape)

        def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
            forces, gap, last, count, *norms = state
            p = forces[:size] - self.matrix.tdot(forces[size:])
            x, force = self._solve_kept(p, gap)
            image = self.matrix.dot(x)
            y = weights * image
            if hard is not None:
                y = y.at[hard.rows].add(force)
                gap = gap + jnp.where(along(hard.mask, y), along(hard.compliance, y) * force - image[hard.rows], 0)
            forces, energy = jnp.concatenate([p - diagonal * x, y]), roots * jnp.concatenate([x, image])
            norms = [norms[1], *sums(energy**2, (energy - last) ** 2, free)]
            return jax.lax.stop_gradient((forces, gap, energy, count + 1, *norms))

        gap = jnp.zeros((0 if hard is None else hard.rows.size, *shape[1:]), dtype)
        state = (roots * forces, gap, forces, *np.zeros(5, dtype))
        first, _, change, directions = packed_while(lambda state: state[3] < 3, refine, state)[4:]
        error = jnp.sqrt(3 * first / jnp.maximum(directions, 1))  # The force has 1/3 in each direction.
        # Columns that differ by less than the jitter are taken as equal. That shows as a correction that does not
        # shrink.
        return jnp.where((change < 0.2**2 * first) & (error > 10 * tolerances(dtype).snap), 1, error)

    def _kept(self, p: Array) -> Array:
        return jnp.where(along(self.mask, p[:1]), taken(p, self.index, self.mask.size), 0)

    def _solve_kept(self, p: Array, gap: Array | int) -> tuple[Array, Array]:
        half, force = self.triangle.solve(p), jnp.zeros(0, p.dtype)
        if (hard := self.constraints) is not None:
            force = hard.schur.solve_transposed(hard.schur.solve(hard.whitened.T @ half - gap))
            half = half - hard.whitened @ force
        return self.triangle.solve_transposed(half), force


def factorize(matrix: Matrix, kept: Curvature, eliminated: Curvature, size: Size, jitter: float) -> Factor:
    """Factor at a padded size, which bounds the free directions of x and the rows that are constraints."""
    (rows, columns), capacity, used = matrix.shape, size.constraints, kept.free.sum()
    sizes, index = parts(size.kept, rows + size.kept // 3), None
    if sizes != [columns]:
        index = jax.lax.top_k(kept.free.astype(jnp.float32), size.kept)[1]
    mask, diagonal, unit = (taken(x, index, size.kept) for x in (kept.free, kept.finite, kept.unit))
    matrix, diagonal, weights = matrix.columns(index, mask), jnp.where(mask, diagonal, 1), eliminated.finite
    if not capacity:
        return Factor(
            index, mask, matrix, diagonal, weights, cholesky(matrix, weights, diagonal, jitter, unit, used), None
        )

    softness, pinned = jax.lax.top_k(-jax.lax.stop_gradient(eliminated.bottom), capacity)
    # If the padded size cannot hold all pinned rows, those that it holds would get the multipliers of all.
    hard = (-softness < tolerances(weights.dtype).stiff) & (jnp.sum(~eliminated.free) <= capacity)
    top, bottom, moderate = (taken(x, pinned, capacity) for x in (eliminated.top, eliminated.bottom, eliminated.unit))
    weights = weights.at[pinned].set(jnp.where(hard, moderate, weights[pinned]))
    triangle = cholesky(matrix, weights, diagonal, jitter, unit, used)
    compliance = jnp.where(hard, bottom / (moderate * jnp.where(hard, top - bottom, 1)), 1)

    def whiten(part: int) -> Array:
        return padded(triangle.solve(jnp.where(hard[:part], matrix.rows(pinned[:part]), 0)), (size.kept, capacity))

    whitened = on_least_part(parts(capacity, size.kept), hard.sum(), whiten)
    if size.independent:
        schur = orthogonalized(whitened, compliance)
    else:
        ones = jnp.ones_like(diagonal)
        schur = cholesky(Stored(flipped(whitened)), ones, compliance, jitter, 1 / moderate, hard.sum())
    constraints = Constraints(pinned, hard, compliance, whitened, schur)
    return Factor(index, mask, matrix, diagonal, weights, triangle, constraints)


def _generic(size: int, dtype: Any) -> Array:
    """Numbers in [−1, 1] without a pattern, by integers, since a cosine takes longer to compile."""
    index = jnp.arange(1, size + 1, dtype=np.uint32)
    return ((index * index * np.uint32(2654435761)) >> 8).astype(dtype) / 2**23 - 1
