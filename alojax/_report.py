"""What a path says in words: its printed form, its failures, and what speaks against its choice of λ."""

import warnings
from typing import TYPE_CHECKING

import numpy as np

from alojax._core.control import readable
from alojax._core.status import Status, StatusWarning

if TYPE_CHECKING:
    from alojax._result import Path

_SHOWN_ROWS = 12


def describe(path: "Path", choices: tuple[int, int] | None) -> str:
    """A table of some λ, with the index of least risk and that of the one-standard-error rule among them."""
    lambdas, status, count = np.asarray(path.lambdas), np.asarray(path.status), len(path.lambdas)
    nonzero = np.count_nonzero(np.asarray(path.coef).reshape(count, -1), axis=1)
    notes: list[list[str]] = [[Status(code).name.lower().replace("_", " ")] if code else [] for code in status]
    shown = set(np.linspace(0, count - 1, min(count, _SHOWN_ROWS)).round().astype(int).tolist())
    header, cells = f"Path of {count} λ, coef of shape {path.coef.shape[1:]}", [""] * count
    if path.risk is not None:
        risk, error, doubt, exact = (np.asarray(x) for x in (path.risk, path.risk_se, path.in_doubt, path.exact))
        header += f", {exact.shape[1]} rows"
        cells = [f"{value:12.5g}{se:10.2g}" for value, se in zip(risk, error, strict=True)]
        for index in np.flatnonzero(status == Status.OK):
            notes[index] += ["exact"] * bool(exact[index].all()) + ["in doubt"] * bool(doubt[index])
    if choices is not None:
        notes[choices[1]].append("← 1se")
        notes[choices[0]].append("← least risk")
        shown.update(choices)
    columns = f"{'index':>6}{'λ':>12}{'nonzero':>9}" + (f"{'risk':>12}{'± se':>10}" if path.risk is not None else "")
    rows = [f"{i:6d}{lambdas[i]:12.5g}{nonzero[i]:9d}{cells[i]}  {', '.join(notes[i])}".rstrip() for i in sorted(shown)]
    return "\n".join([header, columns, *rows, *cautions(path), *failures(path)])


def cautions(path: "Path") -> list[str]:
    """What speaks against taking the λ of least risk, each with its remedy."""
    if path.risk is None or path.in_doubt is None or not np.asarray(path.in_doubt)[np.argmin(path.risk)]:
        return []
    return ["The chosen λ is in doubt: ALO may be far from leave-one-out there. Use refine=True."]


def failures(path: "Path") -> list[str]:
    """A sentence for each status other than `Status.OK`."""
    lambdas, status = np.asarray(path.lambdas), np.asarray(path.status)
    lines = []
    for code in np.unique(status[status != Status.OK]):
        where = lambdas[status == code]
        span = (
            f"λ = {where[0]:.4g}" if where.size == 1 else f"{where.size} λ from {where.max():.4g} to {where.min():.4g}"
        )
        lines.append(f"Status {Status(code).name} at {span}: {Status(code).remedy}.")
    return lines


def warn(path: "Path", stacklevel: int) -> None:
    """Tell the caller of any bad status."""
    if readable(path.status, path.lambdas) and (lines := failures(path)):
        warnings.warn(" ".join(lines), StatusWarning, stacklevel=stacklevel + 1)


def warn_of_choice(path: "Path", stacklevel: int) -> None:
    """Tell a caller who never sees the printed path what speaks against its choice."""
    if lines := cautions(path):
        warnings.warn(" ".join(lines), UserWarning, stacklevel=stacklevel + 1)
