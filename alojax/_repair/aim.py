"""What a call wants to know of the rows that leave, and how far it refits for that."""

from typing import Literal

from alojax._input.folds import Folds
from alojax._jax.control import Values
from alojax._jax.pytree import pytree, static
from alojax.core._leave_out.approximate import Request
from alojax.core._risk import Scoring

Goal = Literal["alo", "refine", "loo"]


@pytree
class Aim:
    """The door decides it, once."""

    folds: Folds
    scoring: Scoring
    request: Request  # What is asked of the leverage kernel
    unstepped: Values | None  # The cases of folds that are too large for a step, if only some are
    goal: Goal = static()
    repair: bool = static()
    lone_class: bool = static()  # Whether a fold holds all the rows of a class, and so no risk is known
    cautions: int = static()  # The bits of `Caution` that hold at every λ
