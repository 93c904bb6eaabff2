"""The factorization of the system

    diag(b) x + Zᵀy = p,        Zx − y/a = q,        a, b in [0, ∞],

which keeps x and eliminates y. With x the coefficients and y the rows' multipliers this is the primal matrix
M = Zᵀ diag(a) Z + diag(b); with the roles swapped it is the dual one, of size n × n.

Directions of x with b = ∞ are dropped. Rows with a = ∞ are constraints: they enter the Cholesky factor with a moderate
weight, which changes nothing where they hold, and a second factor, of their Schur complement, enforces them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from alojax._linear.cholesky import Triangle, cholesky, orthogonalized
from alojax._linear.curvature import Curvature
from alojax._linear.matrix import Matrix, Stored, flipped
from alojax._linear.plan import Size
from alojax._operator.basis import along
from alojax._tolerances import tolerances


class Constraints(NamedTuple):
    rows: Array
    mask: Array
    compliance: Array  # 1/(a − unit), which is zero for a pinned row
    whitened: Array  # L⁻¹Z_Vᵀ
    schur: Triangle


@dataclasses.dataclass(frozen=True)
class Factor:
    index: Array
    mask: Array
    matrix: Matrix
    diagonal: Array
    weights: Array
    triangle: Triangle
    constraints: Constraints | None

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        """x and y, for vectors or matrices p and q."""
        weights = along(self.weights, q)
        kept = jnp.where(along(self.mask, p[:1]), p[self.index], 0) + self.matrix.tdot(weights * q)
        hard = self.constraints
        x, force = self._solve_kept(kept, 0 if hard is None else jnp.where(along(hard.mask, q[:1]), q[hard.rows], 0))
        y = weights * (self.matrix.dot(x) - q)
        return jnp.zeros_like(p).at[self.index].add(x), y if hard is None else y.at[hard.rows].add(force)

    def solve_unforced(self, p: Array) -> Array:
        """x alone, for q = 0, which takes no product with Z."""
        x = self._solve_kept(jnp.where(along(self.mask, p[:1]), p[self.index], 0), 0)[0]
        return jnp.zeros_like(p).at[self.index].add(x)

    def error(self) -> Array:
        """The relative error of a typical solve, from rounding and jitter, by two steps of iterative refinement."""
        dtype, hard = self.weights.dtype, self.constraints
        rows, columns = (jnp.cos(jnp.arange(size, dtype=dtype) ** 2) for size in self.matrix.shape)
        p = self.matrix.tdot(jnp.sqrt(self.weights) * rows) + jnp.sqrt(self.diagonal) * columns * self.mask

        def refine(residuals: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            (p, gap), (x, force) = residuals, self._solve_kept(*residuals)
            image = self.matrix.dot(x)
            y = self.weights * image
            if hard is not None:
                y = y.at[hard.rows].add(force)
                gap = gap + jnp.where(hard.mask, hard.compliance * force - image[hard.rows], 0)
            energy = jnp.concatenate([jnp.sqrt(self.diagonal) * x, jnp.sqrt(self.weights) * image])
            return (p - self.diagonal * x - self.matrix.tdot(y), gap), energy

        gap = jnp.zeros(0 if hard is None else hard.rows.size, dtype)
        _, first, second = jax.lax.scan(refine, (p, gap), length=3)[1]
        size = jnp.linalg.norm(self.triangle.solve(p))
        error = jnp.linalg.norm(first) / jnp.where(size == 0, 1, size)
        # Columns that differ by less than the jitter are taken as equal. That shows as a correction that does not
        # shrink.
        repeats = jnp.linalg.norm(second - first) < 0.2 * jnp.linalg.norm(first)
        return jnp.where(repeats & (error > 10 * tolerances(dtype).snap), 1, error)

    def _solve_kept(self, p: Array, gap: Array | int) -> tuple[Array, Array]:
        half, force = self.triangle.solve(p), jnp.zeros(0, p.dtype)
        if (hard := self.constraints) is not None:
            force = hard.schur.solve_transposed(hard.schur.solve(hard.whitened.T @ half - gap))
            half = half - hard.whitened @ force
        return self.triangle.solve_transposed(half), force


def factorize(matrix: Matrix, kept: Curvature, eliminated: Curvature, padded: Size, jitter: float) -> Factor:
    """Factor at a padded size, which bounds the free directions of x and the rows that are constraints."""
    size, capacity = padded.kept, padded.constraints
    index, mask = kept.first_free(size)
    matrix = matrix.columns(index, mask)
    diagonal, weights = jnp.where(mask, kept.finite[index], 1), eliminated.finite
    if capacity:
        softness, rows = jax.lax.top_k(-jax.lax.stop_gradient(eliminated.bottom), capacity)
        # If the padded size cannot hold all pinned rows, those that it holds would get the multipliers of all.
        hard = (-softness < tolerances(weights.dtype).stiff) & (jnp.sum(~eliminated.free) <= capacity)
        weights = weights.at[rows].set(jnp.where(hard, eliminated.unit[rows], weights[rows]))
    root = (lambda: (matrix.transposed * jnp.sqrt(weights)).T) if isinstance(matrix, Stored) else None
    triangle = cholesky(matrix.gram(weights), diagonal, jitter, kept.unit[index], root)
    constraints = None
    if capacity:
        top, bottom, unit = eliminated.top[rows], eliminated.bottom[rows], eliminated.unit[rows]
        compliance = jnp.where(hard, bottom / (unit * jnp.where(hard, top - bottom, 1)), 1)
        whitened = triangle.solve(jnp.where(hard, matrix.rows(rows), 0))
        if padded.independent:
            schur = orthogonalized(whitened, compliance)
        else:
            schur = cholesky(flipped(whitened) @ whitened, compliance, jitter, 1 / unit, lambda: whitened)
        constraints = Constraints(rows, hard, compliance, whitened, schur)
    return Factor(index, mask, matrix, diagonal, weights, triangle, constraints)
