"""How far ALO's risk may be from the exact one, judged from the leverages alone.

Leaving a row out changes the face by about √df directions, where df is the sum of the leverages, and ALO divides by the
n − df that are spare. So its relative error is of the order of √df/(n − df). On the lasso it was up to 2.5 times so.
This is an estimate and not a bound; the accuracy benchmark measures how well it serves across models.
"""

import jax.numpy as jnp
from jax import Array

from alojax._core.pytree import pytree, static
from alojax._leave_out.approximate import LeftOut
from alojax._leave_out.risk import Scoring

_FACE_ERROR = 2.5
_SMOOTH_SHARE = 0.25  # What remains of it where no face changes, and only the curvature does.
_KINK_ERROR = 0.5  # Rows that leave a kink or reach one can change this share of the optimism.
_TOLERATED = 0.1


@pytree
class Doubt:
    """What about a model decides how far ALO can be trusted."""

    kinked_loss: bool = static()
    kinked_penalty: bool = static()

    def margin(self, left_out: LeftOut, scoring: Scoring, risk: Array) -> Array:
        """The error that the risk may have at each λ."""
        rows = jnp.sum(scoring.weights > 0, dtype=risk.dtype)
        freedom = jnp.minimum(left_out.leverage.sum(-1) + 1, rows - 0.5)
        # With the squared loss this is a share of the risk. Put as a share of the optimism, it suits any metric.
        share = _FACE_ERROR * jnp.sqrt(freedom) / (rows - freedom) / (1 - (1 - freedom / rows) ** 2)
        on_kink = (left_out.leverage >= 1).any(-1) & self.kinked_loss
        share = share * jnp.sqrt(rows / scoring.units) + _KINK_ERROR * on_kink
        moves = (
            self.kinked_loss or self.kinked_penalty if left_out.leaves_face is None else left_out.leaves_face.any(-1)
        )
        optimism = jnp.abs(risk - scoring.mean(scoring.values(left_out.fitted)))
        return jnp.where(left_out.exact.all(-1), 0, optimism * share * jnp.where(moves, 1, _SMOOTH_SHARE))

    def matters(self, left_out: LeftOut, scoring: Scoring, risk: Array, standard_error: Array) -> Array:
        """Whether that error could exceed the risk's standard error, or a tenth of the risk."""
        return self.margin(left_out, scoring, risk) > jnp.minimum(standard_error, _TOLERATED * jnp.abs(risk))
