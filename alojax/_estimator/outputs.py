"""A λ for each output of an estimator."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from alojax._results.path import Path, select
from alojax._results.report import cautions
from alojax.core._status import Caution

_NAMED = 10


def with_only(y: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """y with one wanted output in place of all others, so that weights and bounds for each coefficient still fit."""
    return np.where(wanted, y, y[:, [np.argmax(wanted)]])


def risks(path: Path) -> np.ndarray:
    """`(L, K)`."""
    return np.asarray(path._outputs)[:, 0]


def choose_each(path: Path, rule: Any, again: Callable[[np.ndarray], Path] | None) -> tuple[np.ndarray, ...]:
    """The coefficients, intercept, λ, risk and remainder that `rule` takes, with the outputs on the last axis.

    The default grid suits the largest outputs. Those that it misses get grids of their own, by `again(which)`.
    """
    pending = np.ones(path.intercept.shape[1], bool)
    chosen, notes = _fields(path, rule), _notes(path, pending)
    while again is not None:
        null = ~np.asarray(path.coef).any((0, 1)) & (chosen[3] != 0)
        missed = pending & (null | np.array([bool(lines) for lines in notes]))
        if not 0 < missed.sum() < pending.sum():
            break
        pending, path = missed, again(missed)
        chosen = tuple(np.where(pending, new, old) for new, old in zip(_fields(path, rule), chosen, strict=True))
        notes = _notes(path, pending)
    for line in sorted({line for lines in notes for line in lines}):
        outputs = [str(k) for k, lines in enumerate(notes) if line in lines]
        listed = ", ".join(outputs[:_NAMED]) + ", ..." * (len(outputs) > _NAMED)
        warnings.warn(f"For y's column{'s' * (len(outputs) > 1)} {listed}: {line}", UserWarning, stacklevel=3)
    return chosen


def _fields(path: Path, rule: Any) -> tuple[np.ndarray, ...]:
    index = select(path, rule, per_output=True)
    outputs, fields = np.arange(index.size), (path.intercept, risks(path), np.asarray(path._remainder).sum(-1))
    intercept, risk, remainder = (np.asarray(field)[index, outputs] for field in fields)
    return np.asarray(path.coef)[index, :, outputs].T, intercept, np.asarray(path.lambdas)[index], risk, remainder


def _notes(path: Path, wanted: np.ndarray) -> list[list[str]]:
    """What speaks against the choice of each wanted output. The path's rivals are those of the sum of all."""
    codes = np.asarray(path._caution) & ~Caution.RIVAL

    def alone(k: int) -> Path:
        fields: dict[str, Any] = {"coef": path.coef[..., k], "risk": risks(path)[:, k], "_caution": codes}
        return dataclasses.replace(path, **fields)

    return [cautions(alone(k)) if flag else [] for k, flag in enumerate(wanted)]
