"""Refusal of jobs that cannot fit, before they start."""

import os

import jax


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than the device has."""


def available_bytes() -> float:
    """The memory of the default device, or infinity where the system does not tell."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit:
        return float(limit)
    try:
        return float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        return float("inf")


def require_matrix(rows: int, columns: int, what: str, way_out: str) -> None:
    """Raise unless a dense matrix of this shape, and the copies that factoring it takes, fit in memory."""
    copies, entry_bytes = 5, 8
    needed, available = float(copies * entry_bytes) * rows * columns, available_bytes()
    if needed > available:
        raise TooLargeError(
            f"{what} is a dense {rows:,} × {columns:,} matrix, and working with it needs about {needed / 1e9:,.0f} GB "
            f"of memory where there are {available / 1e9:,.0f} GB. {way_out}"
        )
