"""Work on arrays with an entry for each λ and row, which with many rows is taken a few λ at a time.

Intermediate results then stay in the cache, and only the final ones take memory in proportion to the path.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from alojax._jax.control import readable
from alojax._jax.sharding import on_host

_ENTRIES = 2**18


def by_lambda(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, where all arguments and results are trees of arrays that have λ as their first axis."""
    lead = max(jax.tree.leaves(arguments), key=np.size)
    count = len(lead)
    if lead.size <= _ENTRIES or not (readable(arguments) and on_host(arguments)):
        return function(*arguments)
    # Blocks of one size share a compiled program, so the last one overlaps its neighbour.
    blocks = -(-count // max(_ENTRIES * count // lead.size, 1))
    size, arguments, results = -(-count // blocks), jax.tree.map(np.asarray, arguments), None
    for start in np.minimum(np.arange(0, count, size), count - size):
        block = slice(start, start + size)
        parts = function(*jax.tree.map(lambda array, block=block: array[block], arguments))
        if results is None:
            results = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), parts)
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(parts), strict=True):
            whole[block] = part
    return results
