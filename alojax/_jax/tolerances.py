"""Every tolerance of the library, as a power of the dtype's rounding unit."""

import functools
from typing import Any, NamedTuple

import numpy as np


class Tolerances(NamedTuple):
    """Comments give the values in float64 and float32."""

    eps: float
    rounding: float  # 4e-15, 2e-6: relative error of a short computation
    jitter: float  # 1e-13, 2e-6: added to a Gram matrix's diagonal, so that dependent columns factor
    snap: float  # 2e-12, 6e-6: an eigenvalue of a Jacobian this near to 0 or 1 is 0 or 1
    optimality: float  # 1e-11, 1e-5: default relative residual of a solution; damping of Newton's steps
    root: float  # 1e-8, 3e-4: where truncation and rounding balance: ties, kinks, tiny steps
    saturation: float  # 1e-7, 9e-4: a leverage this near to 1 is 1
    accuracy: float  # 5e-7, 2e-3: largest relative error of a leave-out step that counts as right
    stiff: float  # 3e-6, 4e-3: a direction this near to pinned is solved for as a constraint


@functools.cache
def tolerances(dtype: Any) -> Tolerances:
    """The tolerances for arrays of `dtype`."""
    eps = float(np.finfo(dtype).eps)
    return Tolerances(eps, 16 * eps, *(eps**power for power in (0.83, 0.75, 0.7, 0.5, 0.44, 0.4, 0.35)))
