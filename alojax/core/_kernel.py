"""The two formulas of the paper's §5, for arrays and plain functions: the Jacobian of a prox, and the hat values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from alojax import _checks as checks
from alojax._jax import lapack
from alojax._jax.backend import compiled
from alojax._jax.control import readable
from alojax._jax.scope import precise
from alojax._operator.protocol import gaussian_nodes
from alojax.core._problem import run, shaped
from alojax.prox._separable import floats


@precise
def prox_jacobian(prox: Callable[[Array], Array], z: Any, *, smoothing: float = 0.0) -> Array:
    """The Jacobian of a prox or a projection at z, by `jax.jacfwd`: `(p, p)`, with z flattened by rows.

    Args:
        prox: Any function of z alone that returns the shape of z.
        z: Its argument. For a fit β with the loss's gradient g and a step τ, that is β − τg.
        smoothing: The standard deviation of a Gaussian around z, over which the Jacobian is averaged at 64 fixed
            nodes. For an elementwise prox an entry is then within 1/64 of its expectation.

    Examples:
        >>> import alojax
        >>> prox_jacobian(lambda z: alojax.prox.l1(z, 1.0), [0.5, 3.0]).tolist()
        [[0.0, 0.0], [0.0, 1.0]]
    """
    z, width = floats(checks.numbers("z", z)), checks.parameter("smoothing", smoothing, 0, low=0)
    if not callable(prox):
        raise TypeError(f"prox must be a function of z, but is {type(prox).__name__}.")

    def jacobian(flat: Array) -> Array:
        found = jax.jacfwd(lambda x: jnp.asarray(prox(x)))(flat.reshape(z.shape))
        if found.shape != z.shape * 2:
            raise ValueError(
                f"prox must return the shape of z, {z.shape}, but returned {found.shape[: found.ndim - z.ndim]}."
            )
        return found.reshape(z.size, z.size)

    if readable(width) and width == 0:
        return jacobian(z.ravel())
    nodes = jnp.asarray(gaussian_nodes(z.size), z.dtype) * jnp.asarray(width, z.dtype)
    points = z.reshape(1, -1) + jnp.concatenate([nodes, -nodes])
    total = jax.lax.scan(lambda total, x: (total + jacobian(x), None), jnp.zeros((z.size, z.size), z.dtype), points)[0]
    return total / len(points)


def hat(X: Any, curvatures: Any, jacobian: Any, *, step: Any = 1.0) -> Array:
    """The diagonal of H = X (τJXᵀ diag(h) X + I − J)⁻¹ τJXᵀ (Wang et al., arXiv:1810.02716, §5).

    A row's leverage is hH, and its left-out prediction u + Hg/(1 − hH) for the loss's slope g. This is the bare
    formula: it has no status, and unlike `alo` it needs the columns that J leaves free to be independent.

    Args:
        X: `(n, p)`. An intercept is a column of ones, with a 1 on the diagonal of J.
        curvatures: `(n,)`, the loss's h at the fit, times any weights.
        jacobian: `(p, p)`, the J of the prox of τλR, as from `prox_jacobian`.
        step: τ.

    Examples:
        >>> [round(float(value), 4) for value in hat([[1.0], [2.0]], [1.0, 1.0], [[1.0]])]
        [0.2, 0.8]
    """
    X = floats(checks.numbers("X", X, 2))
    (n, p), dtype = X.shape, X.dtype
    given = shaped("curvatures", curvatures, (n,), dtype), shaped("jacobian", jacobian, (p, p), dtype)
    return run(_hat, X, *given, shaped("step", step, (), dtype))


@compiled
def _hat(X: Array, curvatures: Array, jacobian: Array, step: Array) -> Array:
    shrunk = step * jacobian @ X.T
    system = (shrunk * curvatures) @ X + (jnp.eye(len(jacobian), dtype=X.dtype) - jacobian)
    return jnp.sum(X.T * lapack.solve(system, shrunk), axis=0)
