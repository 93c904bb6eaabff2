"""The left-out models on the host, in few numbers: on the columns that any of them uses, and on a sparse X's rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from alojax._fast.refits.method import Setting
from alojax._fast.results import Models
from alojax._fast.working_set.cholesky import Cholesky
from alojax._input.data import Data
from alojax._input.sparse import Sparse
from alojax._jax.memory import require_bytes
from alojax._jax.tolerances import tolerances
from alojax._results.models import Table
from alojax.regularizers._elastic_net import Ridge
from alojax.regularizers._fusion import unscaled

_LARGE = 10  # A column this many times the n-th largest would get its small coefficient as a sum that cancels.


def tabulated(setting: Setting, lam: float, blocks: Iterable[Models], size: int, dtype: Any) -> tuple[Table, bool]:
    """The last model at each of `size` places, for delivery in `dtype`; and whether all of those have converged."""
    data, count, p = setting.data, setting.folds.count, setting.data.X.shape[1]
    span = _RowSpan(data, float(setting.plan.budget.tol), dtype) if _RowSpan.pays(data, lam, count) else None
    generators = scipy.sparse.eye_array(p, format="csr")
    generators = generators if span is None else scipy.sparse.vstack([span.rows, generators], "csr")
    kept, used = [], np.zeros(generators.shape[0], bool)
    for block in blocks:
        folds, coef, intercept, converged = map(np.asarray, block[:4])
        coef = coef.reshape(len(coef), p, *data.outputs)
        coef = coef if span is None else span.expressed(np.nan_to_num(coef))
        columns = np.flatnonzero(coef.reshape(len(coef), used.size, -1).any((0, 2)))
        used[columns] = True
        way_out = "Use groups, or a larger lam."
        require_bytes(2.0 * coef[0, 0].nbytes * count * used.sum(), "Holding a model for each row", way_out)
        kept.append((folds, columns, coef[:, columns], intercept, converged))

    # The place after the folds takes what belongs to none.
    working, places, done = data.weights.dtype, np.cumsum(used) - 1, np.zeros(count + 1, bool)
    values = np.zeros((count + 1, used.sum(), *data.outputs), working)
    levels = np.zeros((count + 1, *data.outputs), working)
    for folds, columns, coef, intercept, converged in kept:
        values[folds], levels[folds], done[folds] = 0, intercept, converged
        values[folds[:, None], places[columns]] = coef
    basis = None if span is None and used.all() else Sparse.from_scipy(generators[np.flatnonzero(used)], working)
    return Table(values[:size], basis, levels[:size], np.zeros(p, working)), bool(done[:size].all())


class _RowSpan:
    """A ridge's coefficients are Xᵀα, so n numbers hold them however wide X is.

    Whatever Xᵀα misses is kept as a remainder on its columns. That is all of a large column's coefficient, and
    otherwise nothing unless the rows are nearly dependent.
    """

    @staticmethod
    def pays(data: Data, lam: float, count: int) -> bool:
        """Whether so many models lie in the span, and it takes less memory than they do."""
        n, p = data.X.shape
        if not (isinstance(data.X, Sparse) and len(data.all_terms) == len(data.terms) == 1):
            return False
        penalty, plain = unscaled(data.terms[0].operator), data.terms[0].matrix is None and lam > 0
        return isinstance(penalty, Ridge) and penalty.weights is None and plain and n * (n + count) < count * p

    def __init__(self, data: Data, tol: float, dtype: Any) -> None:
        assert isinstance(data.X, Sparse)
        X = data.X.to_scipy().astype(float)
        self.norms, self.dtype = np.sqrt(X.power(2).sum(0)), dtype
        self.large = self.norms > _LARGE * np.sort(self.norms)[-X.shape[0]]
        self.rows = X @ scipy.sparse.diags_array(1.0 * ~self.large)
        self.gram = Cholesky((self.rows @ self.rows.T).toarray(), True)
        # A remainder below the error of the fits is noise, and would fill every column.
        self.negligible = max(tolerances(float).root, tolerances(dtype).optimality, tol)

    def expressed(self, coef: np.ndarray) -> np.ndarray:
        """For coefficients `(models, p, *outputs)`, α and then the remainder along the second axis."""
        target = np.moveaxis(coef, 1, 0).reshape(coef.shape[1], -1).astype(float)
        alpha = self.gram.solve(self.rows @ target)
        alpha += self.gram.solve(self.rows @ (target - self.rows.T @ alpha))  # The Gram matrix has half the digits.
        alpha = alpha.astype(self.dtype)
        remainder, norms = target - self.rows.T @ alpha, self.norms[:, None]
        matters = np.abs(norms * remainder) > self.negligible * np.linalg.norm(norms * target, axis=0)
        both = np.vstack([alpha, remainder * (matters | self.large[:, None])])
        return np.moveaxis(both.reshape(-1, len(coef), *coef.shape[2:]), 0, 1)
