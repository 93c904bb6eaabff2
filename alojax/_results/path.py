"""The result of the path functions, and what is read from it."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._input import inputs
from alojax._input.intercept import intercept_at
from alojax._input.sparse import Sparse
from alojax._input.units import by_output, centred
from alojax._jax import sharding
from alojax._jax.control import concrete, namespace, readable
from alojax._jax.pytree import pytree, static
from alojax._jax.scope import scope
from alojax._results import report


@pytree
class Path:
    """Fits along a path of L values of λ, in the order given. A frozen dataclass and a pytree.

    `fit_path` leaves the fields from `predictions` on as `None`. With K outputs, `coef`, `intercept` and `predictions`
    have a last axis of length K.

    Attributes:
        lambdas: `(L,)`.
        coef: `(L, *shape)`.
        intercept: `(L,)`, zero without one.
        status: `(L,)` codes of `Status`; 0 is good.
        predictions: `(L, n)`, each row's prediction from the fit without it, on the link scale and with the offset.
            Infinite where it is undefined.
        leverage: `(L, n)`, between 0 and 1.
        risk: `(L,)`, the weighted mean of the metric at `predictions`; +inf where the status reports a failure.
        risk_se: `(L,)`, its standard error over rows, or over groups, without the loss's term in y alone.
        exact: `(L, n)`, true where the prediction is known to equal that of a refit.
        in_doubt: `(L,)`, true where ALO may be far from exact leave-one-out.
        leaves_face: `(L, n)` with `diagnose=True`, true where the row's ALO step leaves the face of the full fit.
    """

    lambdas: Array
    coef: Array
    intercept: Array
    status: Array
    predictions: Array | None = None
    leverage: Array | None = None
    risk: Array | None = None
    risk_se: Array | None = None
    exact: Array | None = None
    in_doubt: Array | None = None
    leaves_face: Array | None = None
    _caution: Array | None = None  # `(L,)` codes of `Caution`: why this λ speaks against the choice.
    _remainder: Array | None = None  # `(L, 2)`: what rounding took from `intercept`, which far columns make huge.
    _outputs: Array | None = None  # `(L, 2, K)`: each output's own risk and standard error, if it has a fit of its own.
    _columns: tuple[str, ...] | None = static(default=None)  # The names of a DataFrame's columns.
    _classes: tuple[Any, ...] | None = static(default=None)
    _labelled: bool = static(default=False)  # Whether the loss read y as two classes, or as proportions.
    _tested: bytes | None = static(default=None)  # A bit for each row that some fold predicts, unless all are
    _baseline: Any = None  # Of a Cox model
    _folds: str | None = static(default=None)  # A fingerprint of the folds, unless those are single rows
    _link: str | None = static(default=None)  # That of `Response`
    _unsolvable: Array | None = None  # `(L,)`: a row whose fold was found to have no solution, or −1

    @property
    def classes(self) -> np.ndarray | None:
        """Under the multinomial loss, the label of each output; else `None`."""
        return None if self._classes is None else np.array(self._classes)

    @scope()
    def __repr__(self) -> str:
        parts = (self.lambdas, self.coef, self.status)
        if (
            not all(isinstance(part, Array | np.ndarray) for part in parts)
            or not readable(self)
            or self.status.ndim != 1
        ):
            return f"Path(lambdas={_shape(self.lambdas)}, coef={_shape(self.coef)}, risk={_shape(self.risk)})"
        chosen = self.risk is not None and np.isfinite(np.asarray(self.risk)).any()
        return report.describe(self, (select(self), select(self, "1se")) if chosen else None)


def _shape(value: Any) -> Any:
    return getattr(value, "shape", value)


@scope()
def select(path: Path, rule: Literal["min", "1se"] = "min", per_output: bool = False) -> Any:
    """The index of the λ to take. A λ with infinite risk is never taken, and ties go to the largest λ.

    Args:
        path: A result of `alo_path`, `alo` or `loo_path`.
        rule: `"min"` for the least risk; `"1se"` for the largest λ within one standard error of it.
        per_output: With K outputs, take a λ for each by its own risk. Loss, regularizer, constraint and metric must
            act on each output by itself.

    Returns:
        An `int`, or `(K,)` integers with `per_output`. Under a trace, or for paths stacked by `vmap`, an integer
        array; check `status` there.

    Raises:
        ValueError: If no λ has a finite risk.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from alojax import alo_path, losses, regularizers
        >>> X, y = load_diabetes(return_X_y=True)
        >>> path = alo_path(X, y, losses.squared(), regularizers.l1())
        >>> bool(path.lambdas[select(path, "1se")] > path.lambdas[select(path)])
        True
    """
    checks.one_of("rule", rule, "min", "1se")
    if path.risk is None:
        raise ValueError("path holds fits alone and no risk; get it from alo_path or loo_path instead of fit_path.")
    xp = namespace(path.risk, path.risk_se, path.lambdas)
    risk, error, lambdas = (xp.asarray(x) for x in (path.risk, path.risk_se, path.lambdas))
    if apart := checks.flag("per_output", per_output) and path.intercept.ndim > lambdas.ndim:
        if path._outputs is None:
            raise ValueError(
                "per_output needs a risk for each output, but the loss, regularizer, constraint or metric couples "
                "them. Use parts that act on each by itself, as squared(), l1() and ridge() do, or one λ for all."
            )
        risk, error = (xp.asarray(path._outputs)[..., part, :].swapaxes(-1, -2) for part in range(2))
        lambdas = lambdas[..., None, :]

    def largest_within(bound: Any) -> Any:
        return xp.argmax(xp.where((risk <= bound) & xp.isfinite(risk), lambdas, -1), axis=-1, keepdims=True)

    least = xp.min(risk, axis=-1, keepdims=True)
    index = largest_within(least)
    if rule == "1se":
        index = largest_within(least + xp.take_along_axis(error, index, axis=-1))
    if not concrete(index) or path.risk.ndim > 1:
        return index[..., 0]
    if not xp.isfinite(least).all():
        raise ValueError(" ".join(["No λ of path has a finite risk.", *report.failures(path)]))
    return index[:, 0] if apart else int(index[0])


@scope()
def predict(path: Path, X: Any, offset: Any = None) -> Array:
    """Predictions on the link scale for m new rows, at every λ: shape `(L, m)`, or `(L, m, K)` for K outputs.

    Args:
        path: A result of any path function.
        X: `(m, *shape)`, dense or SciPy sparse, with the columns in the order of the fit. If both are DataFrames,
            other names or another order are refused.
        offset: `(m,)` or `(m, K)`, added to each prediction.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from alojax import alo_path, losses, regularizers
        >>> X, y = load_diabetes(return_X_y=True)
        >>> path = alo_path(X, y, losses.squared(), regularizers.l1())
        >>> predict(path, X[:3]).shape
        (50, 3)
    """
    require_columns(path._columns, checks.column_names(X))
    X, device = inputs.features(X), sharding.committed_device(X) or sharding.committed_device(path.coef)
    path, offset = sharding.brought(path, device), sharding.brought(offset, device)
    outputs = path.intercept.shape[path.lambdas.ndim :]
    require_rows(X, path.coef.shape[path.lambdas.ndim : path.coef.ndim - len(outputs)])
    dtype, m = jax.dtypes.canonicalize_dtype(path.coef.dtype), X.shape[0]
    offset = inputs.per_prediction("offset", offset, (m, *outputs), dtype)
    on_host = sharding.on_host(path, X, offset)
    xp = np if on_host else jnp
    coef = by_output(xp.asarray(path.coef).reshape(path.lambdas.size, -1), path.intercept)
    terms = [intercept := xp.asarray(path.intercept).reshape(-1)]
    if path._remainder is not None:
        remainder = xp.asarray(path._remainder).reshape(-1, 2)
        # A remainder beyond the intercept's rounding belongs to an intercept that has since been replaced.
        if len(remainder) == len(intercept):
            belongs = xp.abs(remainder.sum(1)) <= np.finfo(intercept.dtype).eps * xp.abs(intercept)
            terms += list(xp.where(belongs, remainder.T, 0))
    offset = xp.tile(xp.asarray(offset).reshape(m, -1).T, (path.lambdas.size, 1)) if outputs else offset
    if on_host:
        matrix = X if checks.is_sparse(X) else np.asarray(X).reshape(m, -1)
        u = ((matrix @ coef.T.astype(float)).T + np.sum(terms, axis=0, dtype=float)[:, None] + offset).astype(dtype)
    else:
        u = _on_device(inputs.flattened(X, dtype), coef, terms, offset)
    u = u.reshape(path.lambdas.size, -1, m).swapaxes(1, 2).reshape(*path.lambdas.shape, m, *outputs)
    return jax.device_put(u, device) if on_host else u


def _on_device(X: Any, coef: Array, terms: list[Array], offset: Any) -> Array:
    """There float64 may not exist, so the rows are taken from an origin among them."""
    dtype, origin = coef.dtype, None
    if dtype == np.float32:
        X, origin = centred(X, np.ones(X.shape[0], dtype))
    level, remainder = intercept_at(np.zeros(X.shape[1], dtype) if origin is None else origin, coef, terms, dtype)
    X = inputs.cast(X, dtype)
    product = jax.lax.map(X.__matmul__, coef) if isinstance(X, Sparse) else jnp.matmul(coef, X.T)
    return level[:, None] + inputs.to(offset, dtype) + remainder.sum(1, keepdims=True) + product


def require_rows(X: Any, shape: tuple[int, ...]) -> None:
    """Raise unless new rows have the shape of those fitted."""
    if tuple(X.shape[1:]) != shape:
        raise ValueError(
            f"X has rows of shape {tuple(X.shape[1:])}, but the model was fitted on columns of shape {shape}."
        )


def require_columns(fitted: tuple[str, ...] | None, given: tuple[str, ...] | None) -> None:
    """Raise unless two DataFrames have the same names, in the same order."""
    # Of a pyarrow table 0.2.0 kept the printed columns in place of their names.
    if fitted is None or given is None or fitted == given or fitted[0].startswith("[\n"):
        return
    missing, unseen = (sorted(set(a) - set(b)) for a, b in ((fitted, given), (given, fitted)))
    faults = [f"{words} {names[:5]}" for words, names in (("lacks", missing), ("has the new", unseen)) if names]
    raise ValueError(
        f"X must have the columns of the fit, in their order, but it {' and '.join(faults) or 'has another order'}. "
        f"Select them by name; they begin with {list(fitted[:5])}."
    )
