"""The paper's steps at a program's solution. With a step size a, the ALO prediction of a row is u + a·g.

The plain step pins the rows on a kink. At a vertex they pin every direction, so that their own steps are infinite and
no other row moves. The smoothed step spreads each kink over the residuals around it, and is defined everywhere.
"""

from typing import Any

import jax
import numpy as np

from alojax._fast.kinks.program import Program
from alojax._input.folds import Folds
from alojax._jax import lapack
from alojax._jax.control import Values, namespace
from alojax._jax.tolerances import tolerances
from alojax.core._leave_out import formula

_WINDOW = 0.6  # The kernel covers at least this power of the rows. Fewer give a noisy density, and more a biased one.
_MOST_IN_WINDOW = 0.8  # Of the rows off the kinks, so that outliers do not set the bandwidth


def plain_sizes(program: Program, coef: Values) -> tuple[Values, Values, Values]:
    """Each row's step size, whether it lies on a kink, and whether its step is infinite."""
    xp, tolerance = namespace(program, coef), tolerances(coef.dtype)
    design, curvature, free = _face(program, coef)
    jumps, on_kink = _jumps(program), on_kinks(program, coef)
    pinned = design[on_kink] if xp is np else design * on_kink[:, None]

    # The directions that move a pinned row, with the inverse of those rows' Gram matrix there; and all others.
    values, vectors = xp.linalg.eigh(pinned.T @ pinned + xp.diag(1.0 - free))
    held = values > tolerance.jitter * values.max(initial=0)
    inverse, null = (vectors * held / xp.where(held, values, 1)) @ vectors.T, vectors * ~held
    unit = jumps.sum() / program.sizes[-1]
    bent = null.T @ curvature @ null
    response = null @ xp.linalg.solve(
        bent + xp.diag(held + tolerance.eps * unit + tolerance.jitter * xp.diag(bent)), null.T
    )
    sizes = xp.sum(design @ response * design, axis=1) if xp is not np or not held.all() else np.zeros(program.n)

    # A pinned row's step is the inverse of the least curvature with which it can move alone. It cannot if others,
    # such as its ties, pin the same direction.
    moves = pinned @ inverse
    stiffness = xp.sum(moves @ (curvature - curvature @ response @ curvature) * moves, axis=1)
    alone = xp.sum(moves * pinned, axis=1) > 1 - tolerance.stiff
    own = alone / xp.maximum(stiffness, tolerance.eps * unit / program.n)
    if xp is np:
        sizes[on_kink] = own
    else:
        sizes = xp.where(on_kink, own, sizes)
    return sizes, on_kink, sizes * jumps.sum(0) * tolerance.saturation > program.sizes[-1]


def on_kinks(program: Program, coef: Values) -> Values:
    """Whether each row lies on one."""
    residuals, jumps = _by_row(program, coef)
    return ((residuals <= program.slight) & (jumps > 0)).any(0)


def spread(residuals: Values, jumps: Values, directions: Values, slight: Values) -> tuple[Values, Values]:
    """Each row's curvature once its kinks are smoothed, from its distances to them; and how many rows lie on one.

    The bandwidth is the distance within which enough rows lie to estimate the density of the residuals at the kink.
    """
    xp = namespace(residuals, jumps, directions)
    distances = xp.sort(xp.where(jumps > 0, residuals, xp.inf).min(0))
    rows, pinned = xp.isfinite(distances).sum(), (distances <= slight).sum()
    freedom = xp.minimum(pinned, directions)
    others = xp.minimum(xp.maximum(freedom, rows**_WINDOW), _MOST_IN_WINDOW * (rows - freedom))
    bandwidth = xp.maximum(distances[xp.minimum(freedom + others, rows - 1).astype("int32")], slight)
    return xp.sum(jumps * _kernel(residuals / bandwidth), axis=0) / bandwidth, pinned


def smoothed_steps(program: Program, coef: Values, slopes: Values, folds: Folds) -> tuple[Values, Values]:
    """The smoothed step of each case, and whether the fit is a vertex."""
    xp, tolerance = namespace(program, coef), tolerances(coef.dtype)
    design, curvature, free = _face(program, coef, smoothed=True)
    bends, pinned = spread(*_by_row(program, coef), free.sum(), program.slight)
    gram = (design.T * bends) @ design
    jitter = xp.diag(tolerance.jitter * (xp.diag(gram) + bends.sum()))
    rank = xp.trace(xp.linalg.solve(gram + jitter / tolerance.stiff, gram))
    jitter += tolerance.jitter * xp.diag(xp.diag(curvature))
    steps = _steps(design, xp.linalg.inv(gram + curvature + jitter), bends, slopes, folds)
    return steps, (pinned > 0) & (pinned > rank - 0.5)


def _steps(design: Values, inverse: Values, bends: Values, slopes: Values, folds: Folds) -> Values:
    """The block formula Δu = H(I − hH)⁻¹g, for a smooth loss with the curvatures `bends`."""
    xp, responses = namespace(design, inverse, slopes, folds), design @ inverse
    if folds.single:
        hat = xp.sum(responses * design, axis=1)
        return formula.ratio(hat, 1 - bends * hat) * slopes
    members = folds.members(np.arange(folds.count + 1))
    real, rows = members < folds.n, xp.minimum(members, folds.n - 1)
    blocks = np.eye(rows.shape[1]) - (real * bends[rows])[..., None] * (design[rows] @ responses[rows].mT)
    solve: Values = np.linalg.solve if xp is np else jax.vmap(lapack.solve)
    forces = solve(blocks, (real * slopes[rows])[..., None])
    return xp.sum(folds.by_case(design) * xp.sum(forces * responses[rows], axis=1)[folds.case_folds], axis=1)


def _kernel(x: Values) -> Values:
    """Cauchy's, with the height of the uniform one on [−1, 1]. Its tails leave no rare category without curvature."""
    return 1 / (2 + 2 * (np.pi / 2 * x) ** 2)


def _face(program: Program, coef: Values, smoothed: bool = False) -> tuple[Values, Values, Values]:
    """The design and the penalty's curvature on the free columns, and which those are. NumPy drops the others.

    Smoothing spreads the kink of a norm over its distance from zero, which is as far as a step toward it can go.
    """
    xp, bounds = namespace(program, coef), program.upper[-program.d :]
    free, height = (coef != 0) | (bounds == 0), smoothed * 2 * _kernel(1.0)
    diagonal = height * bounds / xp.where(coef != 0, abs(coef), 1)
    curvature = xp.diag(diagonal if program.ridge is None else diagonal + program.ridge)
    if program.groups is not None:
        squares = program.in_groups(coef**2)
        free &= (squares > 0) | (program.bounds == 0)
        squares = xp.where(squares > 0, squares, 1)
        along = (program.groups[:, None] == program.groups) * xp.outer(coef, coef) / squares
        curvature = curvature + (np.eye(program.d) - (1 - height) * along) * program.bounds / xp.sqrt(squares)
    if xp is np:
        return program.rows[: program.n, free], curvature[np.ix_(free, free)], free[free]
    return program.rows[: program.n] * free, curvature * xp.outer(free, free), free


def _by_row(program: Program, coef: Values) -> tuple[Any, Any]:
    """Each row's distances from its kinks, and the jumps of its slope there, `(K, n)`."""
    targets = program.targets[: -program.d].reshape(-1, program.n)
    return abs(program.rows[: program.n] @ coef - targets), _jumps(program)


def _jumps(program: Program) -> Values:
    return (program.upper - program.lower)[: -program.d].reshape(-1, program.n)
