"""Refusal of jobs that cannot fit, before they start; and memory that NumPy and JAX can share."""

import math
import os
from typing import Any

import numpy as np

from alojax._jax.backend import default_device

_ALIGNMENT = 64  # JAX takes a host buffer without copying it if it is aligned to this many bytes.


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the device has."""


def shareable(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX on a CPU reads in place. So it must not change while a JAX array views it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def available_bytes() -> float:
    """The memory of the default device, or infinity where the system does not tell."""
    limit = (default_device().memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit)
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")


def require_matrix(rows: int, columns: int, what: str, way_out: str) -> None:
    """Raise unless a dense matrix of this shape, and the copies that factoring it takes, fit in memory."""
    copies, entry_bytes = 5, 8
    require_bytes(
        copies * entry_bytes * rows * columns,
        f"{what} is a dense {rows:,} × {columns:,} matrix, and working with it",
        way_out,
    )


def require_bytes(needed: float, what: str, way_out: str) -> None:
    """Raise unless the device has this much memory."""
    if needed > (available := available_bytes()):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory where there are {available / 1e9:,.0f} GB. {way_out}"
        )
