"""How the general solver lays a path out: the faces that it factors, the λ that go side by side, and their starts."""

import math

import numpy as np
from jax import Array

from alojax._input.data import Data
from alojax._input.sparse import Sparse
from alojax.core._prepared import Prepared
from alojax.core._solve import splitting
from alojax.core._solve.face import Method
from alojax.core._solve.newton import Budget
from alojax.core._solve.path import Starts

SOLVER_LIMIT = 1024  # Beyond this many directions, where X is sparse or probes are asked for, iterating is cheaper.
FACTORED_LIMIT = 8192  # The largest face that is factored for a sparse X. Its Gram matrix takes 0.5 GB.
_SPARSE_GRAM_WORK = 2**25
_CHUNK = 8  # Neighbouring λ have like faces, and a chunk is factored at the size of its largest.
_FOLDS = 64  # A batch takes the steps of its slowest member, and an empty place costs as much as a full one.
_PRODUCT_WIDTH = 64
_MEMORY_SHARE = 1 / 8
_COPIES = 6  # Of the design on a face, and of its factors, that a step holds at once.


def limits(data: Data, probing: bool = False) -> tuple[int, int]:
    """The largest faces that the solver and the leverage kernel factor."""
    if not isinstance(data.X, Sparse):
        return (SOLVER_LIMIT if probing else Method.limit,) * 2
    # Each column of a Gram matrix costs as much as a step of conjugate gradients.
    limit = min(SOLVER_LIMIT, max(_SPARSE_GRAM_WORK // max(data.X.values.size, *data.X.shape), 64))
    return limit, limit if probing else FACTORED_LIMIT


def scratch_bytes(data: Data, limit: int) -> int:
    """What a Newton step, or the leverage kernel, holds for each λ."""
    rows, columns = data.offset.size + data.further_rows, math.prod(data.shape) + math.prod(data.outputs)
    design = rows * columns if not data.lazy else _PRODUCT_WIDTH * (rows + columns)
    design += data.X.batch * data.X.values.size if isinstance(data.X, Sparse) else 0
    jacobians = sum(columns**2 for term in data.all_terms if not term.operator.structured)
    return _COPIES * (design + min(rows, columns, limit) ** 2 + jacobians) * data.weights.dtype.itemsize


def chunks(count: int, each: int, memory: float) -> tuple[int, int]:
    """The size of even chunks of so many λ, which take `each` bytes; and the most that there is room for."""
    room = _room(each, memory, _CHUNK)
    return math.ceil(count / math.ceil(count / room)), room


def fold_batch(each: int, memory: float) -> int:
    """How many refits, which take `each` bytes, go side by side where many are due."""
    return _room(each, memory, _FOLDS)


def _room(each: int, memory: float, most: int) -> int:
    return int(np.clip(_MEMORY_SHARE * memory // each, 1, most))


def first_starts(data: Data, problem: Prepared, lambdas: Array, budget: Budget, method: Method) -> Starts | None:
    """Chunks that go side by side cannot start from their neighbours, and so start by splitting."""
    return Starts(splitting.approach(problem, lambdas, budget)) if method.batched and splitting.applies(data) else None
