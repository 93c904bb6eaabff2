"""Maps that apply a scalar function f to the singular values or eigenvalues s of a matrix.

In the basis `Spectral` their Jacobian is diagonal, with divided differences of f as its entries: (fᵢ − fⱼ)/(sᵢ − sⱼ)
for sums of mirrored entries, (fᵢ + fⱼ)/(sᵢ + sⱼ) for their differences, and fᵢ/sᵢ outside the square. At ties these
tend to f′, whereas the derivative of `svd` itself is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from alojax._jax.decompositions import divide_apart, eigh, svd
from alojax._jax.scope import precise
from alojax._jax.traced import Spec, Traced, trace_elementwise
from alojax._operator.basis import Spectral
from alojax._operator.numeric_prox import scalar_prox
from alojax.prox._separable import floats, l1, nonnegative

Shrink = Callable[[Array, Any], Array]

SPECTRAL_FORM = "a convex function f(s) that acts on each singular value, not summed"


def nuclear(z: ArrayLike, t: ArrayLike) -> Array:
    """The prox of the sum of a matrix's singular values.

    Examples:
        >>> nuclear([[3.0, 4.0]], 2.5).round(4).tolist()
        [[1.5, 2.0]]
    """
    z = _matrix(z)
    return _spectral_map(l1, False, z, jnp.asarray(t, z.dtype))


def spectral(z: ArrayLike, t: ArrayLike, f: Callable[[Array], Array]) -> Array:
    """The prox of Σⱼ f(σⱼ) over a matrix's singular values, for `f` convex and nondecreasing on σ ≥ 0.

    Examples:
        >>> spectral([[3.0, 4.0]], 0.5, lambda s: s**2).round(4).tolist()
        [[1.5, 2.0]]
    """
    z = _matrix(z)
    traced = f if isinstance(f, Traced) else trace_elementwise("f", f, (Spec((min(z.shape),), z.dtype),), SPECTRAL_FORM)
    return _spectral_map(_shrink_by_function, False, z, (traced.differentiable("f"), jnp.asarray(t, z.dtype)))


def psd(z: ArrayLike) -> Array:
    """The projection of a square matrix on the symmetric positive semidefinite ones.

    Examples:
        >>> psd([[0.0, 1.0], [1.0, 0.0]]).round(4).tolist()
        [[0.5, 0.5], [0.5, 0.5]]
    """
    z = _matrix(z)
    if z.shape[0] != z.shape[1]:
        raise ValueError(f"z must be a square matrix, but has shape {z.shape}.")
    return _spectral_map(_clip, True, z, ())


def decompose(z: Array, symmetric: bool) -> tuple[Spectral, Array]:
    """The basis of a spectral map at `z`, and the values that its function acts on."""
    if symmetric:
        values, vectors = eigh(z)
        return Spectral(vectors, vectors), values
    left, values, right = svd(z)
    return Spectral(left, right), values


def _matrix(z: ArrayLike) -> Array:
    z = floats(z)
    if z.ndim != 2:
        raise ValueError(f"z must be a matrix, but has shape {z.shape}.")
    return z


def _clip(values: Array, _: Any) -> Array:
    return nonnegative(values)


def _shrink_by_function(values: Array, parameters: tuple[Traced, Array]) -> Array:
    function, t = parameters
    return scalar_prox(lambda x: function(jnp.abs(x)), values, t)


def _compose(basis: Spectral, values: Array) -> Array:
    return (basis.left[:, : values.size] * values) @ basis.right[:, : values.size].T


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@precise
def _spectral_map(shrink: Shrink, symmetric: bool, z: Array, parameters: Any) -> Array:
    basis, values = decompose(z, symmetric)
    return _compose(basis, shrink(values, parameters))


@_spectral_map.defjvp
@precise
def _spectral_jvp(shrink: Shrink, symmetric: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (z, parameters), (dz, dparameters) = primals, tangents
    basis, s = decompose(z, symmetric)
    f, slope = jax.jvp(lambda values: shrink(values, parameters), (s,), (jnp.ones_like(s),))
    tied = (slope + slope[:, None]) / 2
    sums = divide_apart(f - f[:, None], s - s[:, None], s, tied)
    differences = 0 * sums if symmetric else divide_apart(f + f[:, None], s + s[:, None], s, tied)
    outside = divide_apart(f, s, s, slope)
    eigenvalues = jnp.broadcast_to(outside if z.shape[0] >= z.shape[1] else outside[:, None], z.shape)
    eigenvalues = eigenvalues.at[: s.size, : s.size].set(jnp.triu(sums) + jnp.tril(differences, -1))
    df = jax.jvp(lambda p: shrink(s, p), (parameters,), (dparameters,))[1]
    tangent = basis.out(eigenvalues.ravel() * basis.into(dz.ravel())).reshape(z.shape) + _compose(basis, df)
    return _spectral_map(shrink, symmetric, z, parameters), tangent
