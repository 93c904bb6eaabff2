"""Which of several models is best, and by how much, from their left-out predictions of the same rows."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax import losses, metrics
from alojax._call.scoring import warn_of_link
from alojax._input import inputs
from alojax._input.metric import traced_metric
from alojax._input.response import response
from alojax._jax.backend import compiled
from alojax._jax.control import namespace, readable
from alojax._jax.pytree import pytree, static
from alojax._jax.scope import allowing, scope
from alojax._jax.traced import Spec
from alojax._results.path import Path, select
from alojax.core._risk import Scoring
from alojax.losses._cox import Cox
from alojax.losses._survival import as_survival


@pytree
class Comparison:
    """The result of `compare`, with an entry for each path. A frozen dataclass and a pytree."""

    names: tuple[Any, ...] = static()
    index: Array
    risk: Array
    excess: Array
    excess_se: Array

    def __repr__(self) -> str:
        fields = self.index, self.risk, self.excess, self.excess_se
        if not all(isinstance(x, Array | np.ndarray) and x.ndim == 1 and readable(x) for x in fields):
            return f"Comparison of {self.names}"
        index, risk, excess, error = map(np.asarray, fields)
        width = max(len(str(name)) for name in self.names)
        lines = [f"{'':{width}}{'index':>7}{'risk':>12}{'excess':>12}{'± se':>10}"]
        for k, name in enumerate(self.names):
            cells = "  ← least risk" if k == risk.argmin() else f"{excess[k]:12.3g}{error[k]:10.2g}"
            lines.append(f"{name!s:{width}}{index[k]:7d}{risk[k]:12.5g}{cells}")
        return "\n".join(lines)


@scope()
def compare(
    paths: Mapping[Any, Path],
    y: Any,
    metric: Callable[[Array, Array], Array],
    *,
    weights: Any = None,
    groups: Any = None,
    rule: Literal["min", "1se"] = "min",
) -> Comparison:
    """Each path at the λ that `select(path, rule)` takes, under one metric, and how far it is behind the best.

    The difference is taken row by row, so its standard error is far below those of the two risks. It is a rough guide,
    and the winner's risk is optimistic, since the same rows chose it. Rows that no fold tests do not count.

    Args:
        paths: A dict of results of `alo_path`, `alo` or `loo_path`, for the same rows in the same order, and the same
            `groups` or `folds`. Their columns, losses and penalties may differ, but not their link.
        y: That of the paths. The metric gets labels as it does there.
        metric: A function `(u, y)` with one value for each row, such as `metrics.squared_error`; for Cox models
            `losses.cox()`.
        weights: `(n,)`, those of the paths.
        groups: `(n,)` labels. The standard error then takes groups as independent, not rows.
        rule: As in `select`.

    Returns:
        A pytree that prints as a table. In the order of `paths` it has `names`; `index`, of the λ; `risk`, the weighted
        mean of the metric; `excess`, over the least of those; and `excess_se`, the standard error of that.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from alojax import alo_path, losses, metrics, regularizers
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = losses.squared(), regularizers.ridge()
        >>> paths = {"all": alo_path(X, y, *model), "age, sex": alo_path(X[:, :2], y, *model)}
        >>> found = compare(paths, y, metrics.squared_error)
        >>> bool(found.excess[0] == 0 and found.excess[1] > 5 * found.excess_se[1])
        True
    """
    first = comparable(paths)
    if metric is metrics.discordance:
        raise ValueError("metric is discordance, which needs pairs left out together; compare the paths' own risk.")
    warn_of_link(metric, next(filter(None, (path._link for path in paths.values())), None), stacklevel=4)
    chosen = [select(path, rule) for path in paths.values()]
    xp = namespace([path.predictions for path in paths.values()], chosen)
    rows = xp.stack([xp.asarray(path.predictions)[k] for path, k in zip(paths.values(), chosen, strict=True)])
    returned = jax.dtypes.canonicalize_dtype(rows.dtype)
    with allowing(dtype := inputs.working_dtype(rows, widen=readable(rows, y, weights))):
        scoring = _scoring(first, y, metric, weights, groups, Spec(rows.shape[1:], dtype))
        found = _differences(inputs.to(rows, dtype), scoring)
        risk, excess, error = (namespace(found).asarray(field).astype(returned) for field in found)
    if readable(risk) and not np.isfinite(risk).any():
        raise ValueError("metric is NaN or infinite at some left-out prediction of every path.")
    return Comparison(tuple(paths), *jax.device_put((xp.asarray(chosen), risk, excess, error)))


def comparable(paths: Any) -> Path:
    """The first of a dict of paths, which must all have left out the same rows in the same way."""
    if not (isinstance(paths, Mapping) and paths and all(isinstance(path, Path) for path in paths.values())):
        raise TypeError('paths must be a dict from names to paths, such as {"lasso": path}, and not empty.')
    name, first = next(iter(paths.items()))
    for other, path in paths.items():
        if path.predictions is None:
            raise ValueError(f"paths[{other!r}] holds fits alone; get it from alo_path or loo_path, not fit_path.")
        if path.lambdas.ndim > 1:
            raise ValueError(f"paths[{other!r}] is a stack of paths; give each by itself, or use vmap.")
        assert first.predictions is not None
        shapes = first.predictions.shape[1:], path.predictions.shape[1:]
        if shapes[0] != shapes[1] or path._classes != first._classes:
            raise ValueError(
                f"paths must be of the same rows and outputs, but {name!r} predicts {shapes[0]} and {other!r} "
                f"{shapes[1]}" + (", of other classes." if shapes[0] == shapes[1] else ".")
            )
        if path._folds != first._folds:
            raise ValueError(
                f"paths must have the same groups or folds, but {name!r} and {other!r} left out different sets of rows."
            )
    return first


def _scoring(path: Path, y: Any, metric: Any, weights: Any, groups: Any, u: Spec) -> Scoring:
    n, survival = u.shape[0], None if path._baseline is None else as_survival(y)
    y = y if survival is None else survival.event
    if (shape := checks.as_array("y", y).shape)[:1] != (n,):
        raise ValueError(f"y has shape {shape}, but the paths predict {n} rows; their lengths must match.")
    weights = inputs.to(inputs.per_row("weights", weights, n, 1.0, u.dtype), u.dtype)
    if readable(weights):
        checks.reject("weights", weights, weights < 0, "must not be negative")
    y = _as_the_metric_gets_it(path, y, weights, u)
    if path._tested is not None:
        weights = weights * np.unpackbits(np.frombuffer(path._tested, np.uint8), count=n)
    if survival is not None and isinstance(metric, Cox):  # The paths' own risk, whose risk sets have weights
        loss, traced = inputs.cast(metric.on(survival, weights), u.dtype), None
    else:
        loss, traced = losses.squared(), traced_metric(metric, u, Spec(y.shape, y.dtype), survival)
    labels = np.arange(n) if groups is None else checks.labels("groups", groups)[1]
    if labels.size != n:
        raise ValueError(f"groups has {labels.size} labels, but the paths predict {n} rows; their lengths must match.")
    if readable(weights) and np.unique(labels[np.asarray(weights) > 0]).size < 2:
        raise ValueError("A standard error needs at least two tested rows, or groups, with weights above zero.")

    units: Any = labels.astype(np.int32)
    return Scoring(loss, traced, y, weights, units, int(labels.max()) + 1, outputs=u.shape[1:])


def _as_the_metric_gets_it(path: Path, y: Any, weights: Any, u: Spec) -> Any:
    if path._classes is not None and np.ndim(y) == 1:
        names, index = checks.labels("y", y)
        places = np.array([path._classes.index(name) if name in path._classes else -1 for name in names.tolist()])
        unknown = (places[index] < 0) & (np.asarray(weights) > 0 if readable(weights) else False)
        checks.reject("y", names[index], unknown, "must hold the classes of the paths in each row with weight")
        return np.maximum(places[index], 0).astype(np.int32)
    if path._classes is not None:
        return response(y, losses.multinomial(), len(weights), weights, False).y
    if path._labelled:
        return inputs.to(response(y, losses.logistic(), len(weights), weights, False).y, u.dtype)
    array = checks.finite("y", y)
    return inputs.to(array[:, 0] if array.shape == (*u.shape, 1) else array, u.dtype)


@compiled
def _differences(predictions: Array, scoring: Scoring) -> tuple[Array, Array, Array]:
    values = scoring.values(predictions)
    risk = scoring.mean(values)
    # Under a trace `select` cannot refuse a path that has failed at every λ.
    defined = jnp.isfinite(predictions).reshape(*values.shape, -1).all(2) | (scoring.weights == 0)
    risk = jnp.where(defined.all(1) & jnp.isfinite(risk), risk, jnp.inf)
    differences, known = values - values[jnp.argmin(risk)], jnp.isfinite(risk)
    excess, error = scoring.mean(differences), scoring.standard_error(differences)
    return risk, jnp.where(known, excess, jnp.inf), jnp.where(known, error, jnp.inf)
