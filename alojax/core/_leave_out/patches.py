"""The steps of many folds that overlap, under a smooth loss of one output.

Consecutive folds make a patch, and share the block H of the hat matrix on all their rows. With r = √h on a fold's rows
and zero elsewhere, its predictions move by H(g + rz), where (I − rHr)z = rHg. Conjugate gradients solve that for all
folds of a patch by products with H. They need few steps, since the leverages of a small fold are small.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._input.folds import Folds
from alojax._jax.control import Values
from alojax._jax.pytree import pytree
from alojax._jax.tolerances import tolerances
from alojax.core._solve.face import Face

_CACHED_ENTRIES = 2**17


@pytree
class Patches:
    """Each field has a leading axis of patches. An empty place has a row, or a case, past the end."""

    rows: Values  # `(patches, rows)`
    leaving: Values  # `(patches, folds, rows)`
    cases: Values  # `(patches, cases)`
    places: Values  # Of those cases, in the flattened `leaving` of their patch


def patches_for(folds: Folds, stepped: np.ndarray) -> Patches:
    """For the folds that are marked. Each is a patch by itself unless sharing saves entries of H."""
    chosen = np.flatnonzero(stepped)
    options = [_patches(folds, chosen, size) for size in {1, int(folds.sizes(chosen).mean())}]
    return min(options, key=lambda patches: patches.rows.size * patches.rows.shape[1])


def _patches(folds: Folds, chosen: np.ndarray, size: int) -> Patches:
    count, rank = -(-chosen.size // size), np.full(folds.count + 1, -1)
    rank[chosen] = np.arange(chosen.size)
    ranks = np.repeat(rank[:-1], np.diff(folds.starts)[:-1])
    rows, ranks = folds.rows[ranks >= 0], ranks[ranks >= 0]
    keys, entries = np.unique(ranks // size * folds.n + rows, return_inverse=True)
    table, columns = _by_patch(keys // folds.n, keys % folds.n, count, folds.n)
    leaving = np.zeros((count, size, table.shape[1]), bool)
    leaving[ranks // size, ranks % size, columns[entries]] = True

    ranks = rank[folds.case_folds]
    cases = np.flatnonzero(ranks >= 0)
    cases = cases[np.argsort(ranks[cases], kind="stable")]
    patch, slot = np.divmod(ranks[cases], size)
    own = columns[np.searchsorted(keys, patch * folds.n + folds.by_case(np.arange(folds.n))[cases])]
    places = _by_patch(patch, slot * table.shape[1] + own, count, 0)[0]
    return Patches(table, leaving, _by_patch(patch, cases, count, ranks.size)[0], places)


def _by_patch(patch: np.ndarray, values: np.ndarray, count: int, empty: int) -> tuple[np.ndarray, np.ndarray]:
    """Values that are sorted by patch, as a row for each patch; and the column of each value."""
    columns = np.arange(patch.size) - np.searchsorted(patch, patch)
    table = np.full((count, columns.max(initial=0) + 1), empty, np.int32)
    table[patch, columns] = values
    return table, columns


def patch_steps(face: Face, fitted: Array, slopes: Array, patches: Patches) -> tuple[Array, Array]:
    """For each of `patches.cases`, its prediction and the slack of its fold."""
    n, tolerance = face.problem.n, tolerances(slopes.dtype)
    features = face.problem.design.matrix.rows(jnp.arange(n))
    features, moves = features.T, face.solve_unforced(features).T
    curvature = face.rows.finite[:n]
    roots = jnp.where(curvature > 0, jnp.sqrt(jnp.where(curvature > 0, curvature, 1)), 0)

    def one(patch: Patches) -> tuple[Array, Array]:
        rows = jnp.minimum(patch.rows, n - 1)
        hat = features[rows] @ moves[rows].T
        largest = jnp.diag(hat).max()

        def of_fold(leaving: Array) -> tuple[Array, Array]:
            r, g = leaving * roots[rows], leaving * slopes[rows]

            def product(z: Array) -> Array:
                return z - r * ((r * z) @ hat)

            target = r * (g @ hat)
            z = jax.scipy.sparse.linalg.cg(product, target, tol=tolerance.root, maxiter=2 * rows.size)[0]
            step = (g + r * z) @ hat
            missed, size, length = (jnp.linalg.norm(x) for x in jax.lax.stop_gradient((r * step - z, target, z)))
            # The slopes may cancel, as those of a pair do where the model is nearly null, and leave only rounding.
            solved = missed <= tolerance.accuracy * length + tolerance.rounding * r.sum() * abs(g).sum() * largest
            slack = jnp.where(solved, jnp.where(length > 0, size / length, 1), 0)
            return fitted[rows] + jnp.where(slack > 0, step, 0), slack

        predictions, slack = jax.vmap(of_fold)(patch.leaving)
        return predictions.ravel()[patch.places], slack[patch.places // rows.size]

    entries = patches.rows.shape[1] * max(features.shape[1], patches.rows.shape[1])
    return jax.lax.map(one, patches, batch_size=max(_CACHED_ENTRIES // entries, 1))
