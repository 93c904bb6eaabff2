"""Pictures of a path. Each function draws on the Axes given, or on new ones, and returns them. Needs matplotlib."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from alojax import _checks as checks
from alojax._call.compare import comparable
from alojax._results.curves import baseline_of, predict_survival
from alojax._results.path import Path, predict, select
from alojax._results.report import entering
from alojax.losses._times import as_times

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
except ModuleNotFoundError as cause:
    raise ModuleNotFoundError('alojax.plot needs matplotlib, which the "plot" extra installs.') from cause

__all__ = ["coefficients", "influence", "intervals", "risk", "survival"]

_LABELLED_ROWS, _NAMED_COLUMNS = 5, 10
_FAR = 10  # If the first time is so many spans from zero, an axis from zero would squeeze the curves into its end.


def risk(path: Path | Mapping[Any, Path], ax: Axes | None = None, *, label: str = "risk") -> Axes:
    """The risk curve with one standard error, both choices of λ, and crosses on the λ in doubt.

    A λ without a finite risk is a triangle on the upper edge. A dict of paths, as for `compare`, gives a curve for
    each; they must have been computed with the same metric.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from alojax import alo_path, losses, regularizers
        >>> X, y = load_diabetes(return_X_y=True)
        >>> path = alo_path(X, y, losses.squared(), regularizers.l1())
        >>> risk(path).get_ylabel()
        'left-out risk'
    """
    several = isinstance(path, Mapping)
    if several:
        comparable(path)
        if label != "risk":
            raise ValueError("label names one path; several are named by their keys.")
    paths = path if isinstance(path, Mapping) else {label: path}
    choices = [(select(each), select(each, "1se")) for each in paths.values()]
    ax = _lambda_axes(np.concatenate([each.lambdas for each in paths.values()]), ax)
    marks: dict[str, Any] = {}
    bands = []
    for (name, each), chosen in zip(paths.items(), choices, strict=True):
        order, lambdas = _falling(each)
        values, error, doubt = (np.asarray(field)[order] for field in (each.risk, each.risk_se, each.in_doubt))
        finite = np.isfinite(values)
        values, error = np.where(finite, values, np.nan), np.where(finite, error, np.nan)
        color = ax.plot(lambdas, values, marker=".", label=str(name))[0].get_color()
        ax.fill_between(lambdas, values - error, values + error, color=color, alpha=0.2 / (1 + several), linewidth=0)
        for index, rule, style in zip(chosen, ("least risk", "one standard error"), ("--", ":"), strict=True):
            marks.setdefault(rule, ax.axvline(float(each.lambdas[index]), color=color, linestyle=style))
        if (doubt & finite).any():
            marks.setdefault("in doubt", ax.plot(lambdas[doubt], values[doubt], "x", color="crimson")[0])
        if not finite.all():
            edge, place = np.full((~finite).sum(), 0.98), ax.get_xaxis_transform()
            triangles = ax.plot(lambdas[~finite], edge, "^", color=color if several else "grey", transform=place)
            marks.setdefault("undefined", triangles[0])
        bands.append(np.stack([values, values - error, values + error])[:, finite])
    for name, line in marks.items():
        line.set_label(name)
    # Near saturation ALO can be huge, and would flatten the part of the curve that matters.
    values, lower, _ = np.concatenate(bands, axis=1)
    ceiling = max(2 * band[2, 0] - band[1].min() for band in bands)
    if values.max() > ceiling:
        floor = lower[values <= ceiling].min()
        ax.set_ylim(floor - 0.05 * (ceiling - floor), ceiling)
    ax.set_ylabel("left-out risk")
    entries = sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=lambda entry: entry[1] in marks)
    ax.legend(*zip(*entries, strict=True), fontsize="small")
    return ax


def coefficients(path: Path, ax: Axes | None = None) -> Axes:
    """Each coefficient that is ever nonzero against λ, with the λ of least risk if the path has one.

    The legend names the first columns of a DataFrame to enter. With several outputs, a column's lines share a colour.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from alojax import alo_path, losses, regularizers
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
        >>> ax = coefficients(alo_path(X, y, losses.squared(), regularizers.l1()))
        >>> ax.get_legend().get_texts()[0].get_text()
        'bmi'
    """
    order, lambdas = _falling(path)
    ax = _lambda_axes(lambdas, ax)
    coef, handles = np.asarray(path.coef).reshape(len(lambdas), -1, np.asarray(path.intercept)[0].size)[order], []
    for rank, j in enumerate(entering(path)[0]):
        named = path._columns is not None and rank < _NAMED_COLUMNS
        colour = f"C{rank}" if named or path._columns is None else "0.8"
        line = ax.plot(lambdas, coef[:, j, coef[:, j].any(0)], linewidth=1, color=colour, zorder=2 + named)[0]
        if named and path._columns is not None:
            line.set_label(path._columns[j])
            handles.append(line)
    if path.risk is not None and np.isfinite(np.asarray(path.risk)).any():
        handles.append(ax.axvline(float(path.lambdas[select(path)]), color="black", linestyle="--", label="least risk"))
    if handles:
        ax.legend(handles, [str(handle.get_label()) for handle in handles], fontsize="small")
    ax.set_ylabel("coefficient")
    return ax


def intervals(lower: Any, upper: Any, y: Any = None, ax: Axes | None = None) -> Axes:
    """The result of `predict_interval`, in the order of the midpoints; with `y`, the truth and the share covered.

    Examples:
        >>> intervals([0, 1], [2, 3], [1, 4]).get_title()
        '50% of 2 rows covered'
    """
    lower, upper = (np.asarray(checks.finite(name, ends, 1)) for name, ends in (("lower", lower), ("upper", upper)))
    y = None if y is None else np.asarray(checks.finite("y", y, 1))
    for name, array in (("upper", upper), ("y", y)):
        if array is not None and array.size != lower.size:
            raise ValueError(f"{name} has {array.size} entries, but lower has {lower.size}; their lengths must match.")
    ax, rank = _axes(ax), np.argsort(np.argsort(lower + upper))
    ax.vlines(rank, lower, upper, color="C0", alpha=0.35, label="interval")
    if y is not None:
        inside = (lower <= y) & (y <= upper)
        ax.plot(rank[inside], y[inside], ".", color="black", markersize=3, label="y inside")
        ax.plot(rank[~inside], y[~inside], "x", color="crimson", markersize=4, label="y outside")
        ax.set_title(f"{inside.mean():.0%} of {y.size} rows covered")
    ax.set(xlabel="new rows, by their interval's midpoint", ylabel="y")
    ax.legend(fontsize="small")
    return ax


def influence(path: Path, X: Any, ax: Axes | None = None, *, index: int | None = None, offset: Any = None) -> Axes:
    """Each row's leverage against its influence: how far its own prediction moves when it is left out.

    The most influential rows are labelled with their position.

    Args:
        path: A result of `alo_path`, `alo` or `loo_path`.
        X: The rows that it was fitted on.
        ax: Where to draw.
        index: The position of the λ to show. The default is that of least risk.
        offset: The offset that it was fitted with.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from alojax import alo_path, losses, regularizers
        >>> X, y = load_diabetes(return_X_y=True)
        >>> path = alo_path(X, y, losses.squared(), regularizers.l1())
        >>> len(influence(path, X).texts)
        5
    """
    if path.predictions is None or path.leverage is None:
        raise ValueError("path holds fits alone and no leverages; get it from alo_path instead of fit_path.")
    index = select(path) if index is None else index
    fitted, leverage = np.asarray(predict(path, X, offset))[index], np.asarray(path.leverage)[index]
    if len(fitted) != len(leverage):
        raise ValueError(f"X has {len(fitted)} rows, but path was fitted on {leverage.size}.")
    moves = fitted - np.asarray(path.predictions)[index]
    label = "fitted − left-out prediction"
    if moves.ndim > 1:
        moves, label = np.linalg.norm(moves, axis=1), f"length of {label}"
    ax = _axes(ax)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.scatter(leverage, moves, s=12, alpha=0.6)
    for row in np.argsort(-np.where(np.isfinite(moves), np.abs(moves), 0))[:_LABELLED_ROWS]:
        ax.annotate(str(row), (leverage[row], moves[row]), xytext=(3, 3), textcoords="offset points", fontsize="small")
    ax.set(xlabel=f"leverage at λ = {float(path.lambdas[index]):.3g}", ylabel=label)
    return ax


def survival(
    path: Path,
    X: Any,
    times: Any = None,
    ax: Axes | None = None,
    *,
    index: int | None = None,
    strata: Any = None,
    offset: Any = None,
    labels: Any = None,
) -> Axes:
    """The survival curve of each row of X under a Cox model. Arguments not listed are those of `predict_survival`.

    Args:
        times: Where to evaluate the curves. The default is zero and every time that was fitted.
        ax: Where to draw.
        labels: A name for each row, for the legend. The default, for up to ten rows, is a DataFrame's index or else
            their positions.

    Examples:
        >>> import alojax
        >>> y = alojax.survival([1.0, 2.0, 3.0, 4.0], [True, True, False, True])
        >>> path = alojax.fit_path([[1.0], [0.0], [1.0], [0.0]], y, alojax.losses.cox(), alojax.regularizers.ridge(), 1)
        >>> len(survival(path, [[0.0], [1.0]], labels=["placebo", "treated"]).lines)
        2
    """
    if times is None:
        times = np.append(0, baseline_of(path).times())
    times = np.unique(as_times("times", times).values)
    curves = np.asarray(predict_survival(path, X, times, index=index, strata=strata, offset=offset))
    if labels is None and len(curves) <= _NAMED_COLUMNS:
        labels = X.index if hasattr(X, "columns") and hasattr(X, "index") else [f"row {i}" for i in range(len(curves))]
    if labels is not None and len(labels) != len(curves):
        raise ValueError(f"labels has {len(labels)} entries, but X has {len(curves)} rows; their lengths must match.")
    ax = _axes(ax)
    colour, alpha = ("C0", 0.3) if labels is None else (None, None)
    lines = ax.plot(times, curves.T, drawstyle="steps-post", color=colour, alpha=alpha)
    if labels is not None:
        for line, label in zip(lines, labels, strict=True):
            line.set_label(str(label))
        ax.legend(fontsize="small")
    ax.set(xlabel="time", ylabel="probability of survival", ylim=(0, 1.02))
    if times.size > 2 and times[0] == 0 and times[1] > _FAR * (span := times[-1] - times[1]):  # As on a Unix clock
        ax.set_xlim(times[1] - span / 20, times[-1] + span / 20)
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _lambda_axes(lambdas: np.ndarray, ax: Axes | None) -> Axes:
    ax = _axes(ax)
    if lambdas.min() > 0:
        ax.set_xscale("log")
    elif lambdas.max() > 0:
        ax.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min())
    ax.set_xlabel("λ")
    return ax


def _falling(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The order in which λ falls, and its values in that order."""
    order = np.argsort(-np.asarray(path.lambdas))
    return order, np.asarray(path.lambdas)[order]
