"""Preconditioned conjugate gradients, for a system in each column."""

from collections.abc import Callable

import numpy as np

Product = Callable[[np.ndarray], np.ndarray]

_STEPS = 300


def conjugate_gradients(
    product: Product, inverse: Product, residual: np.ndarray, metric: np.ndarray, enough: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The solutions, and whether every residual came down to `enough`, in the `norms` of this metric."""
    x, direction, last = np.zeros_like(residual), np.zeros_like(residual), np.inf
    for _ in range(_STEPS):
        if not (going := norms(residual, metric) > enough).any():
            break
        guess = inverse(residual)
        size = np.einsum("jf,jf->f", residual, guess)
        direction, last = guess + np.where(going, size / last, 0) * direction, size
        image = product(direction)
        length = np.where(going, size / np.einsum("jf,jf->f", direction, image), 0)
        x, residual = x + length * direction, residual - length * image
    return x, bool(np.all(norms(residual, metric) <= enough))


def norms(x: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Of each column, with a weight for each row."""
    return np.sqrt(metric @ (x * x))
