"""Products with X and its intercept's column, or with the sizes of their entries, for NumPy and JAX alike."""

import dataclasses
from typing import Any, cast

import numpy as np

from alojax import _checks as checks
from alojax._input.sparse import Sparse
from alojax._jax.control import Values

_BLOCK_ENTRIES = 2**20  # On the host |X| is written out in blocks of this size, and kept if it is only one.


class Products:
    """The arrays that it takes have the columns or the rows on their first axis."""

    def __init__(self, X: Any, intercept: bool, xp: Any) -> None:
        self.shape, self.intercept, self._xp = X.shape, intercept, xp
        if not isinstance(X, Sparse):
            self._X = xp.asarray(X)
            self._sizes = None if xp is np and X.size > _BLOCK_ENTRIES else abs(self._X)
        elif xp is np:
            self._X = X.to_scipy()
            self._sizes = abs(self._X)
        else:
            self._X, self._sizes = X, dataclasses.replace(X, values=abs(X.values))
        self.largest = self._largest()

    def dot(self, coef: Values, intercept: Values, sizes: bool = False) -> Values:
        flat = coef.reshape(len(coef), -1)
        product = self._xp.concatenate([block @ flat for _, block in self._blocks(sizes)])
        return product.reshape(-1, *coef.shape[1:]) + intercept

    def tdot(self, rows: Values, sizes: bool = False) -> Values:
        """With the intercept last, if there is one."""
        flat = rows.reshape(len(rows), -1)
        product: Values = sum(block.T @ flat[part] for part, block in self._blocks(sizes))
        product = self._xp.concatenate([product, flat.sum(0, keepdims=True)]) if self.intercept else product
        return product.reshape(-1, *rows.shape[1:])

    def _largest(self) -> Values:
        """The size of each column's largest entry, or of the largest of all for a column of zeros."""
        xp, sizes = self._xp, cast(Any, self._sizes)
        if isinstance(sizes, Sparse):
            found = xp.zeros(self.shape[1], sizes.dtype).at[sizes.columns].max(sizes.values)
        elif checks.is_sparse(sizes):
            found = sizes.max(0).toarray().ravel()
        else:
            found = xp.maximum(self._X.max(0), -self._X.min(0))
        return xp.where(found > 0, found, found.max() + (found.max() == 0))

    def _blocks(self, sizes: bool) -> Any:
        if not sizes or self._sizes is not None:
            return [(slice(None), self._sizes if sizes else self._X)]
        (n, p) = self.shape
        parts = (slice(start, start + _BLOCK_ENTRIES // p + 1) for start in range(0, n, _BLOCK_ENTRIES // p + 1))
        return ((part, abs(self._X[part])) for part in parts)
