"""One round of the proximal point method on the loss's quadratic model q:  minimize q + λg + ‖β − anchor‖²/2σ.

Its dual is smooth and convex. Written in a trial point b, it is solved where b = prox(anchor − σ∇q(b)), and its slope
along a change d of b is dᵀH(b − prox(·)). So Newton's method with a line search on that slope converges from anywhere
(Li, Sun and Toh 2018), and needs no value of the penalty.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from alojax._fast.working_set.design import Hessian
from alojax._fast.working_set.directions import Directions
from alojax._fast.working_set.model import Iterate, Model
from alojax._fast.working_set.systems import factor

_STEPS = 15
_BENT = 1.5  # A round is dropped if the loss curves this many times more than its model.


class Round(NamedTuple):
    point: Iterate
    subgradient: np.ndarray
    trial: np.ndarray  # The last b. A longer σ would magnify any other start's error.


def proximal_round(
    model: Model, lam: float, anchor: Iterate, trial: np.ndarray, hessian: Hessian, growth: float
) -> tuple[Round | None, int]:
    """For σ = growth·steps: the end of the round, or `None` if σ is too long; and the steps taken."""
    from scipy.optimize import brentq  # Here, because most calls never need it.

    steps, change = growth * model.steps, trial - anchor.coef
    z = anchor.coef - steps * (anchor.gradient + hessian.dot(change))
    for count in range(_STEPS):
        coef, basis, eigenvalues = model.prox(z, lam * steps)
        eigenvalues[model.p :] = 1
        way = coef - anchor.coef
        pull = hessian.dot(way - change)
        if (way - change) @ pull <= way @ (way / steps):
            point = model.at(coef)
            sound = way @ (point.gradient - anchor.gradient) <= _BENT * way @ (hessian.dot(way) + way / steps)
            return Round(point, (z - coef) / steps, anchor.coef + change) if sound else None, count
        directions = Directions.of(basis, eigenvalues, steps)
        if (system := factor(hessian, directions, 1 / steps[eigenvalues > 0], model.limit)) is None:
            break
        direction = directions.added(way - change, -system.solve(directions.restricted(pull)))
        bend = hessian.dot(direction)
        if not (fall := direction @ pull) > 0:
            break
        slope = functools.partial(_slope, model, lam, steps, z, anchor.coef + change, direction, bend)
        length = brentq(slope, 0, 1, xtol=1e-12, rtol=0.1, disp=False) if slope(1) > 0.1 * fall and slope(0) < 0 else 1
        z, change = z - length * steps * bend, change + length * direction
    return None, count


def _slope(model: Model, lam: float, steps: np.ndarray, *line: Any) -> float:
    z, trial, direction, bend, length = line
    return bend @ (trial + length * direction - model.prox(z - length * steps * bend, lam * steps)[0])
