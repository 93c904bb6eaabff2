"""What a path says in words: its printed form, its failures, and what speaks against its choice of λ."""

import warnings
from typing import Any

import numpy as np

from alojax._jax.control import readable
from alojax.core._status import Caution, Status, StatusWarning, remedy

_SHOWN_ROWS, _NAMED = 12, 10
# Shares of the risk: a change that counts as none, and a remainder that shows classes to be separated.
LEVEL, SEPARATED = 0.002, 0.01
_FINE = 2  # Within a step of this factor in λ, the growth of two columns tells which entered first.
_AT_THE_END = "The least risk is at the end of the grid, its"
_GO_LOWER = f"{_AT_THE_END} smallest λ. Pass lambdas that go lower."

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
        coef = np.asarray(path.coef)[at]
        used = [(path._columns[j], sure) for j, sure in zip(*entering(path), strict=True) if coef[j].any()]
        order = ", the first to enter first" * all(sure for _, sure in used[:_NAMED])
        footer.insert(0, f"Columns in use at index {at}{order}: {_listed([name for name, _ in used]) or 'none'}.")
    against = cautions(path)
    if not against and choices is not None and np.asarray(path.in_doubt)[choices[0]]:
        advice = "Use loo_path" if _marked(path, Caution.REFINED)[0] else "Use refine=True"
        footer.append(f"The chosen λ's risk is approximate and in doubt. {advice} to make it exact.")
    last = choices is not None and 0 < lambdas[choices[0]] == lambdas.min() < lambdas.max()
    if last and _marked(path, Caution.OTHER_RISK)[0] and _GO_LOWER not in against:
        footer.append(f"{_AT_THE_END} smallest λ, where little is left to gain.")
    return "\n".join([header, columns, *rows, *footer, *against, *failures(path)])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)


def entering(path: Reported) -> tuple[np.ndarray, np.ndarray]:
    """The columns that are ever in use, in the order in which they enter as λ falls; and whether each place is sure.

    Of those that come in at the same λ, the one that grows by the least factor until the next has entered first.
    Their sizes would not tell, since those depend on their units.
    """
    falling = np.argsort(-np.asarray(path.lambdas))
    lambdas, coef = np.asarray(path.lambdas)[falling], np.asarray(path.coef)[falling]
    sizes = np.abs(coef).reshape(len(coef), -1, np.asarray(path.intercept)[0].size).max(2)
    columns = np.flatnonzero(sizes.any(0))
    first = np.argmax(sizes[:, columns] > 0, axis=0)
    growth = sizes[np.minimum(first + 1, len(coef) - 1), columns] / sizes[first, columns]
    fine = np.pad(lambdas[:-2] <= _FINE * lambdas[1:-1], 1)
    order = np.lexsort((growth, first))
    return columns[order], (fine[first] | (np.bincount(first)[first] == 1))[order]


def _marked(path: Reported, bit: int) -> np.ndarray:
    return np.zeros(len(path.lambdas), bool) if path._caution is None else np.asarray(path._caution) & bit > 0


def cautions(path: Reported) -> list[str]:
    """What speaks against taking the λ of least risk, each with its remedy."""
    if path.risk is None or not np.isfinite(path.risk).any():
        return []
    lambdas, risk, status = (np.asarray(field) for field in (path.lambdas, path.risk, path.status))
    rivals, lines = _marked(path, Caution.RIVAL), []
    if rivals.any():
        unfit = np.isin(status[rivals], [Status.NOT_CONVERGED, Status.METRIC_NOT_FINITE]).all()
        advice = "Use refine=True, which refits until the least risk is certain."
        advice = "See their status." if unfit else "Use loo_path." if _marked(path, Caution.REFINED)[0] else advice
        lines.append(f"The choice is in doubt: the exact risk could be lower at {_span(lambdas[rivals])}. {advice}")

    order = np.argsort(-lambdas, stable=True)
    lambdas, risk, best = lambdas[order], risk[order], np.argmin(risk[order])
    own = _marked(path, Caution.OWN_GRID)[0]
    if best == len(risk) - 1 > 0 and lambdas[-1] > 0:
        # The default grid ends where the pilot's curve is level, or next to nothing.
        nothing = 0 if _marked(path, Caution.OTHER_RISK)[0] else SEPARATED * abs(risk[0])
        if (risk[-2] - risk[-1] > LEVEL * abs(risk[-1]) and abs(risk[-1]) > nothing) or not own:
            lines.append(_GO_LOWER)
    elif best == 0 < len(risk) - 1:
        null = _marked(path, Caution.NULL_TOP)[0] or not np.asarray(path.coef)[order[0]].any()
        if not null and risk[1] - risk[0] > own * LEVEL * abs(risk[0]):
            lines.append(f"{_AT_THE_END} largest λ. Pass lambdas that go higher.")
    return lines


def _span(lambdas: np.ndarray) -> str:
    if lambdas.size == 1:
        return f"λ = {lambdas[0]:.4g}"
    return f"{lambdas.size} λ from {lambdas.max():.4g} to {lambdas.min():.4g}"


def failures(path: Reported) -> list[str]:
    """A sentence for each status other than `Status.OK`."""
    lambdas, status = np.asarray(path.lambdas), np.asarray(path.status)
    rows = np.where(status == Status.NOT_CONVERGED, -1 if path._unsolvable is None else path._unsolvable, -1)
    lines = []
    for code, unsolvable in sorted(set(zip(status.tolist(), rows >= 0, strict=True)) - {(Status.OK, False)}):
        where = (status == code) & ((rows >= 0) == unsolvable)
        words = remedy(code, rows[where].max())
        if code == Status.SATURATED:
            words += "; repair=True serves if such rows are few" * bool(_marked(path, Caution.UNREPAIRED)[0])
            words += "; refine=True settles whether these λ could win" * (not _marked(path, Caution.REFINED)[0])
        lines.append(f"Status {Status(code).name} at {_span(lambdas[where])}: {words}.")
    return lines


def warn(path: Reported, stacklevel: int) -> None:
    """Tell the caller of any bad status."""
    if readable(path.status, path.lambdas) and (lines := failures(path)):
        warnings.warn(" ".join(lines), StatusWarning, stacklevel=stacklevel + 1)


def warn_of_choice(path: Reported, stacklevel: int) -> None:
    """Tell a caller who never sees the printed path what speaks against its choice."""
    if lines := cautions(path):
        warnings.warn(" ".join(lines), UserWarning, stacklevel=stacklevel + 1)
