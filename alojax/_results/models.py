"""The models without each row, and the prediction intervals that they give."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._input import inputs
from alojax._input.sparse import Sparse
from alojax._jax import sharding
from alojax._jax.control import Values, readable
from alojax._jax.pytree import pytree, static
from alojax._jax.scope import scope
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along
from alojax._results.path import require_columns, require_rows
from alojax.core._status import Status, remedy

_BLOCK_ENTRIES = 2**16
_FEATURE_ENTRIES = 2**20  # Of a sparse X, no more is written out at once.
_SPARSE_ROWS = 512


@pytree
class Table:
    """Linear models u = level + (x − origin)·β, one for each fold, with β = basisᵀ·values.

    The `basis` spans the columns that any model uses, or the rows of a sparse X. `None` is the identity.
    """

    values: Values
    basis: Sparse | None
    levels: Values
    origin: Values

    def coefficients(self) -> Any:
        """`(folds, p, *outputs)`."""
        if self.basis is None:
            return self.values
        values = self.values.swapaxes(0, 1)
        if not sharding.on_host(self):
            return (self.basis.T @ values).swapaxes(0, 1)
        coef = self.basis.to_scipy().T @ np.asarray(values).reshape(len(values), math.prod(values.shape[1:]))
        return coef.reshape(-1, *values.shape[1:]).swapaxes(0, 1)

    def intercepts(self) -> Any:
        """`(folds, *outputs)`."""
        xp = sharding.local_namespace(self)
        zero = self.features(np.zeros((1, self.origin.size), self.origin.dtype))[0]
        return xp.asarray(self.levels) + xp.tensordot(xp.asarray(self.values), zero, (1, 0))

    def features(self, X: Any) -> Any:
        """(X − origin)·basisᵀ, for X from `inputs.flattened`."""
        if isinstance(X, Sparse) and readable(self.basis, self.origin):
            X, origin = X.to_scipy(), np.asarray(self.origin)
            if self.basis is None:
                return X.toarray() - origin
            basis = self.basis.to_scipy().T
            return (X @ basis).toarray() - origin @ basis
        xp, (X, basis, origin) = sharding.together(X, self.basis, self.origin)
        X = xp.asarray(X.to_scipy().toarray() if isinstance(X, Sparse) else X) - origin
        return X if basis is None else ((basis.to_scipy() if xp is np else basis) @ X.T).T

    def own_products(self, X: Any, folds: np.ndarray) -> Any:
        """⟨x, β⟩ for the first rows of X, each under the model of its fold. A sparse X stays sparse."""
        xp, n = sharding.local_namespace(self, X), len(folds)
        values = xp.asarray(self.values)
        if not isinstance(X, Sparse):
            return xp.einsum("ij,ij...->i...", self.features(X)[:n], values[folds])
        if not readable(self, X):
            assert self.basis is None
            own = values[jnp.asarray(folds)[X.rows], X.columns]
            return jax.ops.segment_sum(along(X.values, own) * own, X.rows, n)
        rows, basis = X.to_scipy(), None if self.basis is None else self.basis.to_scipy().T.tocsr()
        values, products = np.asarray(values), np.zeros((n, *values.shape[2:]), values.dtype)
        for start in range(0, n, _SPARSE_ROWS):
            block = rows[start : start + _SPARSE_ROWS]
            entries = (block if basis is None else block @ basis).tocoo()
            own = values[folds[start + entries.row], entries.col]
            np.add.at(products, start + entries.row, along(entries.data, own) * own)
        return products


@pytree
class LeftOutModels:
    """The result of `left_out_models`. A frozen dataclass and a pytree. Rows of one group share a model.

    A row without weight has the full fit. With K outputs, `coef`, `intercept` and `predictions` have a last axis of
    length K.

    Attributes:
        lam: The λ of all the models.
        status: A code of `Status`; 0 is good.
        predictions: `(n,)`, each row's prediction by the model without it, on the link scale and with the offset.
        exact: `(n,)`, true where that model is known to equal a refit.
    """

    lam: Array
    status: Array
    predictions: Array
    exact: Array
    _table: Table
    _folds: Values  # The fold of each row
    _residuals: tuple[Values, Values] | None  # The fold and |y − μ| of each row that has weight
    _shape: tuple[int, ...] = static()
    _columns: tuple[str, ...] | None = static()
    _log_link: bool = static()
    _with_offset: bool = static()
    _obstacle: str | None = static()  # Why these models give no intervals.
    _unsolvable: Values = -1  # A row whose fold was found to have no solution

    @property
    @scope()
    def coef(self) -> Array:
        """`(n, *shape)`. It is written out on each use; the models themselves hold only the columns that they use."""
        return self._by_row(self._table.coefficients(), self._shape)

    @property
    @scope()
    def intercept(self) -> Array:
        """`(n,)`, zero without one."""
        return self._by_row(self._table.intercepts(), self.predictions.shape[1:])

    def _by_row(self, by_fold: Any, shape: tuple[int, ...]) -> Array:
        """On the device of the models."""
        xp, (by_fold, folds) = sharding.together(by_fold, self._folds)
        found = xp.asarray(by_fold)[folds].reshape(-1, *shape).astype(self.predictions.dtype, copy=False)
        return jax.device_put(found, sharding.committed_device(self.predictions)) if xp is np else found

    def __repr__(self) -> str:
        if not all(isinstance(part, Array | np.ndarray) and readable(part) for part in (self.predictions, self.exact)):
            return f"LeftOutModels(coef of shape {self._shape})"
        exact = np.asarray(self.exact)
        return f"LeftOutModels(λ={self.lam}, coef of shape {self._shape}, {exact.sum()} of {exact.size} rows exact)"


@scope()
def predict_interval(models: LeftOutModels, X: Any, level: float = 0.9, *, offset: Any = None) -> tuple[Array, Array]:
    """Jackknife+ intervals for m new rows, on the scale of y; CV+ if the models leave out groups.

    With Rᵢ = |yᵢ − μ₋ᵢ(xᵢ)| and k = ⌈level·(n + 1)⌉, the upper end is the k-th smallest μ₋ᵢ(x) + Rᵢ and the lower end
    the k-th largest μ₋ᵢ(x) − Rᵢ (Barber, Candès, Ramdas and Tibshirani 2021). For k > n they are infinite.

    Args:
        models: From `left_out_models`, for a regression with equal weights. Under a loss of your own, μ is u itself.
        X: `(m, *shape)`, as for `predict`.
        level: The coverage aimed at, between 0 and 1.
        offset: `(m,)`, needed if the models were fitted with one.

    Returns:
        The lower and the upper ends, each `(m,)`; with K outputs `(m, K)`, for each output by itself.

    Examples:
        >>> import numpy as np
        >>> from alojax import left_out_models, losses, regularizers
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((400, 5))
        >>> y = X[:, 0] + rng.standard_normal(400)
        >>> models = left_out_models(X[:200], y[:200], losses.squared(), regularizers.l1(), 5.0)
        >>> lower, upper = predict_interval(models, X[200:])
        >>> print(f"{np.mean((lower <= y[200:]) & (y[200:] <= upper)):.0%}")
        84%
    """
    if not isinstance(models, LeftOutModels):
        raise TypeError(f"models must come from left_out_models, but is {type(models).__name__}.")
    if models._residuals is None:
        raise ValueError(f"models give no intervals: {models._obstacle}")
    if not readable(level := checks.parameter("level", level, 0, 0, 1, strict=True)):
        raise ValueError("level sets a rank, so it cannot be traced; close over it instead.")
    if readable(models.status) and (status := Status(int(models.status))):
        raise ValueError(f"models have the status {status.name}: {remedy(status, int(models._unsolvable))}.")
    if models._with_offset and offset is None:
        raise ValueError("offset is needed for the new rows, since the models were fitted with one.")
    require_columns(models._columns, checks.column_names(X))
    device = sharding.committed_device(X) or sharding.committed_device(models.predictions)
    models, offset = sharding.brought(models, device), sharding.brought(offset, device)
    X, outputs = inputs.features(X), models.predictions.shape[1:]
    require_rows(X, models._shape[: len(models._shape) - len(outputs)])
    dtype = jax.dtypes.canonicalize_dtype(models.predictions.dtype)
    offset = inputs.per_prediction("offset", offset, (X.shape[0], *outputs), dtype)
    blocks, length = [(X, offset)], max(_FEATURE_ENTRIES // max(models._table.values.shape[1], 1), 1)
    if checks.is_sparse(X) and readable(models):
        X = X.tocsr()
        blocks = [(X[start : start + length], offset[start : start + length]) for start in range(0, X.shape[0], length)]
    # The rank must not round up where level·(n + 1) is whole.
    rank = math.ceil(float(level) * (len(models._residuals[1]) + 1) * (1 - tolerances(np.float64).rounding))
    ends = [_ends(models, inputs.flattened(rows, dtype), offsets, rank) for rows, offsets in blocks]
    xp = sharding.local_namespace(ends)
    found = xp.concatenate(ends, axis=1).astype(dtype)
    return jax.device_put((-found[0], found[1]), device) if xp is np else (-found[0], found[1])


def _ends(models: LeftOutModels, X: Any, offset: Any, k: int) -> Any:
    """The k-th smallest of Rᵢ − μ₋ᵢ(x), and of Rᵢ + μ₋ᵢ(x), for each row x of X."""
    xp, (models, features, offset) = sharding.together(models, models._table.features(X), offset)
    assert models._residuals is not None
    table, (folds, residuals) = models._table, models._residuals
    n, step = len(residuals), max(_BLOCK_ENTRIES // residuals.size, 1) if xp is np else len(features)

    def ends(rows: slice) -> Any:
        u = xp.tensordot(features[rows], table.values, (1, 1))
        u += table.levels + offset[rows, None]
        means, rank = xp.exp(u) if models._log_link else u, min(k, n) - 1
        means = means if xp is np and np.array_equal(folds, np.arange(len(table.values))) else means[:, folds]
        ranked = functools.partial(np.partition, kth=rank, axis=1) if xp is np else functools.partial(jnp.sort, axis=1)
        return xp.stack([ranked(residuals - means)[:, rank], ranked(residuals + means)[:, rank]])

    found = xp.concatenate([ends(slice(start, start + step)) for start in range(0, len(features), step)], axis=1)
    return xp.where((k > n) | (models.status != Status.OK), xp.inf, found)
