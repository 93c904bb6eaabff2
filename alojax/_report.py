"""What a path says in words: its printed form, its failures, and what speaks against its choice of λ."""

import warnings
from typing import Any

import numpy as np

from alojax._jax.control import readable
from alojax._status import Caution, Status, StatusWarning

_SHOWN_ROWS, _NAMED = 12, 10
# Shares of the risk: a change that counts as none, and a remainder that shows classes to be separated.
LEVEL, SEPARATED = 0.002, 0.01

Reported = Any  # A `Path`. It prints itself through this module, which so knows it only by its fields.


def describe(path: Reported, choices: tuple[int, int] | None) -> str:
    """A table of some λ, with the index of least risk and that of the one-standard-error rule among them."""
    lambdas, status, count = np.asarray(path.lambdas), np.asarray(path.status), len(path.lambdas)
    nonzero = np.count_nonzero(np.asarray(path.coef).reshape(count, -1), axis=1)
    notes: list[list[str]] = [[Status(code).name.lower().replace("_", " ")] if code else [] for code in status]
    shown = set(np.linspace(0, count - 1, min(count, _SHOWN_ROWS)).round().astype(int).tolist())
    footer: list[str] = []
    header, cells = f"Path of {count} λ, coef of shape {path.coef.shape[1:]}", [""] * count
    if path.risk is not None:
        risk, error, doubt, exact = (np.asarray(x) for x in (path.risk, path.risk_se, path.in_doubt, path.exact))
        header += f", {exact.shape[1]} rows"
        cells = [f"{value:12.5g}{se:10.2g}" for value, se in zip(risk, error, strict=True)]
        for index in np.flatnonzero(status == Status.OK):
            counted = "exact" if exact[index].all() else f"{exact[index].sum()} of {exact.shape[1]} exact"
            notes[index] += [counted] * bool(exact[index].any()) + ["in doubt"] * bool(doubt[index])
        some = exact.any(1) & ~exact.all(1)
        if some.any():
            footer.append(
                f"Up to {exact[some].sum(1).max()} rows are exact (refitted, or shown to be) at {some.sum()} λ."
            )
    if choices is not None:
        notes[choices[1]].append("← 1se")
        notes[choices[0]].append("← least risk")
        shown.update(choices)
    columns = f"{'index':>6}{'λ':>12}{'nonzero':>9}" + (f"{'risk':>12}{'± se':>10}" if path.risk is not None else "")
    rows = [f"{i:6d}{lambdas[i]:12.5g}{nonzero[i]:9d}{cells[i]}  {', '.join(notes[i])}".rstrip() for i in sorted(shown)]
    if path._classes is not None:
        header += f", classes {_listed([str(name) for name in path._classes])}"
    if path._columns is not None:
        at = choices[0] if choices else int(np.argmin(lambdas))
        names = [path._columns[j] for j in entering(path) if np.asarray(path.coef)[at, j].any()]
        footer.insert(0, f"Columns in use at index {at}, the first to enter first: {_listed(names) or 'none'}.")
    against = cautions(path)
    if not against and choices is not None and path.in_doubt is not None and np.asarray(path.in_doubt)[choices[0]]:
        footer.append("The chosen λ's risk is approximate and in doubt. Use refine=True to make it exact.")
    return "\n".join([header, columns, *rows, *footer, *against, *failures(path)])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def entering(path: Reported) -> np.ndarray:
    """The columns that are ever in use, in the order in which they enter as λ falls; among ties, the largest first."""
    coef = np.asarray(path.coef)[np.argsort(-np.asarray(path.lambdas))]
    sizes = np.abs(coef).reshape(len(coef), -1, np.asarray(path.intercept)[0].size).max(2)
    first = np.argmax(sizes > 0, axis=0)
    order = np.lexsort((-sizes[first, np.arange(first.size)], first))
    return order[sizes.any(0)[order]]


def cautions(path: Reported) -> list[str]:
    """What speaks against taking the λ of least risk, each with its remedy."""
    if path.risk is None or not np.isfinite(path.risk).any():
        return []
    lambdas, risk, status = (np.asarray(field) for field in (path.lambdas, path.risk, path.status))
    codes = np.zeros(len(risk), int) if path._caution is None else np.asarray(path._caution)
    rivals, lines = codes & Caution.RIVAL > 0, []
    if rivals.any():
        unfit = np.isin(status[rivals], [Status.NOT_CONVERGED, Status.METRIC_NOT_FINITE]).all()
        remedy = "See their status." if unfit else "Use refine=True, which refits until the least risk is certain."
        lines.append(f"The choice is in doubt: the exact risk could be lower at {_span(lambdas[rivals])}. {remedy}")

    order = np.argsort(-lambdas, stable=True)
    lambdas, risk, best = lambdas[order], risk[order], np.argmin(risk[order])
    own = codes[0] & Caution.OWN_GRID > 0
    if best == len(risk) - 1 > 0 and lambdas[-1] > 0:
        # The default grid ends where the curve is level, or next to nothing.
        falling = risk[-2] - risk[-1] > LEVEL * abs(risk[-1]) and abs(risk[-1]) > SEPARATED * abs(risk[0])
        if falling or not own:
            lines.append("The least risk is at the end of the grid, its smallest λ. Pass lambdas that go lower.")
    elif best == 0 < len(risk) - 1:
        null = codes[0] & Caution.NULL_TOP or not np.asarray(path.coef)[order[0]].any()
        if not null and risk[1] - risk[0] > own * LEVEL * abs(risk[0]):
            lines.append("The least risk is at the end of the grid, its largest λ. Pass lambdas that go higher.")
    return lines


def _span(lambdas: np.ndarray) -> str:
    if lambdas.size == 1:
        return f"λ = {lambdas[0]:.4g}"
    return f"{lambdas.size} λ from {lambdas.max():.4g} to {lambdas.min():.4g}"


def failures(path: Reported) -> list[str]:
    """A sentence for each status other than `Status.OK`."""
    lambdas, status = np.asarray(path.lambdas), np.asarray(path.status)
    codes = map(Status, np.unique(status[status != Status.OK]))
    return [f"Status {code.name} at {_span(lambdas[status == code])}: {code.remedy}." for code in codes]


def warn(path: Reported, stacklevel: int) -> None:
    """Tell the caller of any bad status."""
    if readable(path.status, path.lambdas) and (lines := failures(path)):
        warnings.warn(" ".join(lines), StatusWarning, stacklevel=stacklevel + 1)


def warn_of_choice(path: Reported, stacklevel: int) -> None:
    """Tell a caller who never sees the printed path what speaks against its choice."""
    if lines := cautions(path):
        warnings.warn(" ".join(lines), UserWarning, stacklevel=stacklevel + 1)
