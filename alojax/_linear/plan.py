"""The padded sizes at which a face is factored.

Shapes are static under `jit` and a face's size is not, so a program holds a short ladder of sizes on the primal and
the dual side, and takes the cheapest that fits.
"""

from typing import NamedTuple

_SMALL_WORK = 4e6  # Below this many operations a second size costs more to compile than it saves.
_GROWTH, _LAZY_GROWTH = 1.5, 2.8
_RUNGS = 4  # Each padded size takes a second or more to compile, in the solver and again in the leverage kernel.
_FEW = 8


class Size(NamedTuple):
    dual: bool
    kept: int
    constraints: int
    span: int | None = None  # On the dual side, room for the free columns if they are gathered first.
    independent: bool = False  # Whether the pinned rows are known to be linearly independent.

    def cost(self, rows: int, columns: int) -> float:
        other = (self.span or columns) if self.dual else rows
        return self.kept**2 * (other + self.kept + self.constraints) + self.constraints**2 * self.kept


def plan(
    rows: int, columns: int, kinked_loss: bool, kinked_rows: int, framework: str, limit: int, lazy: bool
) -> list[Size]:
    """The sizes for a matrix of this shape, cheapest first; none keeps more than `limit` directions.

    `kinked_rows` counts the rows of penalty terms that can be pinned.
    """

    def primal(kept: int) -> Size:
        return Size(False, kept, min(rows, kinked_rows + kinked_loss * (2 * kept + 4 * _FEW)))

    wide = columns > rows
    sizes = []
    if framework != "dual":
        top = columns if framework == "primal" else min(rows, columns)
        sizes += [primal(kept) for kept in _ladder(min(top, limit), rows, lazy)]
    if framework == "dual" or (framework == "auto" and wide):
        flat = min(columns, rows + _FEW)
        shares = [flat] if rows**2 * columns < _SMALL_WORK else [_FEW, flat] if lazy else [_FEW, flat // 4, flat]
        sizes += [Size(True, rows, min(share, flat)) for share in shares if rows <= limit]
        spans = [span for span in (2 * rows, 16 * rows) if 2 * span <= columns and len(shares) > 2]
        sizes += [Size(True, rows, flat, span) for span in spans if rows <= limit]
    if kinked_loss and (framework == "dual" or (framework == "auto" and rows <= 2 * columns)):
        # Only rows on a kink have curvature, and they can be far fewer than the columns.
        ladder = _ladder(min(rows, columns, limit), columns, lazy)
        sizes += [Size(True, kept, min(_FEW, columns)) for kept in ladder if len(ladder) > 1]
    return sorted(set(sizes), key=lambda size: size.cost(rows, columns))


def _ladder(top: int, other: int, lazy: bool) -> list[int]:
    sizes = [top]
    while sizes[-1] ** 2 * other > _SMALL_WORK and sizes[-1] > 4 * _FEW and len(sizes) < _RUNGS:
        # If X is reached only through products, the cost is linear in the padded size.
        growth = _LAZY_GROWTH if lazy else _GROWTH ** len(sizes)
        sizes.append(int(sizes[-1] / growth) // _FEW * _FEW)
    return sizes
