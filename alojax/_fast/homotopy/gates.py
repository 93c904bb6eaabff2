"""What the routes of one built-in penalty ask of a job."""

from typing import Any

import numpy as np
from jax import Array

from alojax._fast.job import Job
from alojax._input.sparse import Sparse
from alojax.regularizers._elastic_net import L1
from alojax.regularizers._fusion import factor, unscaled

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


def lasso(job: Job) -> bool:
    """Whether the job is a lasso whose tableau is worth holding."""
    n, p = job.data.X.shape
    return job.data.loss.quadratic and only(job, L1) is not None and pivots(job) and p <= max(n, TABLEAU_SIZE)


def scaled_lambdas(job: Job) -> Array:
    """λ times the factor of the only term."""
    return factor(job.data.terms[0].operator) * job.lambdas
