"""Cholesky factors from SciPy's LAPACK. Long calls avoid its wrappers, which hold the interpreter's lock."""

import ctypes
import functools
from typing import Any

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import blas, cython_blas, cython_lapack, lapack

from alojax._jax.tolerances import tolerances

_TOLERANCE = tolerances(np.float64)


class Cholesky:
    """UᵀU for a semidefinite matrix, which it overwrites. Without `jitter`, pivoting drops the dependent directions.

    Fortran reads NumPy's upper triangle as a lower one, and a matrix of right-hand sides as its transpose.
    """

    def __init__(self, matrix: np.ndarray, jitter: bool) -> None:
        diagonal, size = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1), len(matrix)
        self.roots, self.jitter = np.sqrt(diagonal), jitter * _TOLERANCE.optimality
        np.fill_diagonal(matrix, diagonal * (1 + self.jitter))
        self.kept: Any = slice(None)
        if jitter or not size:
            self.upper, failed = np.ascontiguousarray(matrix, float), np.zeros(1, np.int64)
            _call(cython_lapack, "dpotrf", b"L", size, self.upper, max(size, 1), failed)
            self.upper[: bool(failed[0])] = np.nan
            return
        scaled = matrix / self.roots / self.roots[:, None]
        upper, order, rank, _ = lapack.dpstrf(scaled.T, _TOLERANCE.jitter, overwrite_a=True)
        self.kept = order[:rank] - 1
        self.upper = np.ascontiguousarray(upper[:rank, :rank] * self.roots[self.kept])

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self.finished(self.whitened(x))

    def whitened(self, x: np.ndarray) -> np.ndarray:
        """U⁻ᵀx."""
        return self._triangular(x[self.kept], transposed=True)

    def finished(self, x: np.ndarray) -> np.ndarray:
        """U⁻¹x."""
        return self._placed(self._triangular(x, transposed=False))

    def inverse_root(self) -> np.ndarray:
        """U⁻¹, whose product with its transpose is the matrix's inverse."""
        root, size = np.zeros(self.upper.shape), len(self.upper)
        _call(cython_lapack, "dlacpy", b"L", size, size, self.upper, max(size, 1), root, max(size, 1))
        _call(cython_lapack, "dtrtri", b"L", b"N", size, root, max(size, 1), np.zeros(1, np.int64))
        return self._placed(root)

    def error(self) -> float:
        """A bound on the relative error from jitter and rounding, by an estimate of the scaled inverse's norm."""
        probe = self.roots * np.cos(np.arange(self.roots.size) ** 2)
        return float(np.linalg.norm(self.roots * self.solve(probe))) * max(self.jitter, _TOLERANCE.eps)

    def _triangular(self, x: np.ndarray, transposed: bool) -> np.ndarray:
        if x.size == len(x) > 0:
            return blas.dtrsv(self.upper.T, x.ravel(), lower=True, trans=not transposed).reshape(x.shape)
        x = np.array(x, float, order="C")
        if x.size:
            (size, count), form = x.shape, (b"R", b"L", b"T" if transposed else b"N", b"N")
            _call(cython_blas, "dtrsm", *form, count, size, np.ones(1), self.upper, size, x, count)
        return x

    def _placed(self, x: np.ndarray) -> np.ndarray:
        """With zeros for the dropped directions."""
        if isinstance(self.kept, slice):
            return x
        result = np.zeros((self.roots.size, *x.shape[1:]))
        result[self.kept] = x
        return result


def _call(module: Any, name: str, *arguments: Any) -> None:
    """Fortran takes every argument by address. Arrays must be contiguous.

    On a little-endian machine an integer of 64 bits also serves a library that reads 32.
    """
    held = [np.array([x], np.int64) if isinstance(x, int) else x for x in arguments]
    _routine(module, name, len(held))(*(x if isinstance(x, bytes) else x.ctypes.data for x in held))


@functools.cache
def _routine(module: Any, name: str, count: int) -> Any:
    exported = LowLevelCallable.from_cython(module, name)
    read = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = read(("PyCapsule_GetPointer", ctypes.pythonapi))(exported.function, exported.signature.encode())
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)
