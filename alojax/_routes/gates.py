"""What the routes of one built-in penalty ask of a job."""

from typing import Any

import numpy as np
from jax import Array

from alojax._job import Job
from alojax._problem.fusion import factor, unscaled
from alojax._problem.sparse import Sparse

TABLEAU_SIZE = 2500  # A tableau is square. Beyond this size, unless X is larger still, the general route is better.


def only(job: Job, kind: type) -> Any:
    """The penalty, if it is one term of this kind, with one dense X on one device and no constraint; else `None`."""
    data = job.data
    dense = not (data.sharded or isinstance(data.X, Sparse))
    if not dense or data.constraint is not None or len(data.terms) != 1 or data.terms[0].matrix is not None:
        return None
    penalty = unscaled(data.terms[0].operator)
    return penalty if type(penalty) is kind else None


def pivots(job: Job) -> bool:
    """Whether the job suits a homotopy, which takes many small steps in sequence and accumulates their rounding."""
    return job.usual and job.data.X.dtype == np.float64 and not job.data.outputs


def scaled_lambdas(job: Job) -> Array:
    """λ times the factor of the only term."""
    return factor(job.data.terms[0].operator) * job.lambdas
