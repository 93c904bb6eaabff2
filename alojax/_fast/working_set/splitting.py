"""Douglas-Rachford splitting on the loss's quadratic model, for a penalty whose clusters Newton's steps keep missing.

The face of SLOPE changes wherever two coefficients meet, which a long step does in dozens of places. These steps are
short, but each is only a sort and one product of the side of β. They end near enough for Newton's to finish.
"""

from typing import Any

import numpy as np

from alojax._fast.working_set.design import Hessian
from alojax._fast.working_set.model import Iterate, Model
from alojax.regularizers._fusion import factor, unscaled

_LARGEST = 2048  # The side of the Hessian, which is inverted.
_STEPS, _CHECKED = 400, 10
_SCALE = 4.0  # Steps are this many inverse curvatures, and longer where β is large beside the pull of the penalty.
_RELAXATION = 1.8
_GAIN = 1e-3  # A round ends once its steps are this share of its first one. The model is no better than that.


def splits(model: Model) -> bool:
    """Whether the penalty is such a one."""
    return unscaled(model.operator).clustered and model.null.size <= _LARGEST


def split_round(
    model: Model, lam: float, anchor: Iterate, subgradient: np.ndarray, hessian: Hessian
) -> tuple[Iterate, np.ndarray]:
    """A point near the solution of the model at `anchor`, and the penalty's subgradient there."""
    p, matrix = model.p, hessian.on(np.arange(anchor.coef.size))
    ratio = np.linalg.norm(anchor.coef[:p]) / np.linalg.norm(model.steps[:p] * subgradient[:p])
    steps = _SCALE * max(np.nan_to_num(ratio, posinf=1), 1) ** 0.5 * model.steps
    penalty: Any = unscaled(model.operator)
    threshold = lam * steps[0] * float(factor(model.operator))
    inverse = np.linalg.inv(np.eye(steps.size) + steps[:, None] * matrix)
    shift = inverse @ (steps * (matrix @ anchor.coef - anchor.gradient))
    z, first = model.argument(anchor.coef, steps, subgradient), 0.0
    for count in range(_STEPS):
        coef, before = z.copy(), z
        coef[:p] = penalty.closed_prox(z[:p], threshold)
        move = inverse @ (2 * coef - z) + shift - coef
        z = z + _RELAXATION * move
        if count % _CHECKED == 0:
            size = np.sqrt(move**2 @ (1 / steps))
            if size <= _GAIN * (first := max(first, size)):
                break
    return model.at(coef), (before - coef) / steps
