"""The risk of left-out predictions, and its standard error."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._input.data import Data
from alojax._jax.control import Values, namespace
from alojax._jax.pytree import pytree, static
from alojax._jax.traced import Traced
from alojax.core._leave_out.approximate import LeftOut, in_any_output
from alojax.losses._base import JointLoss, Loss

_CACHED_ENTRIES = 2**17


@pytree
class Scoring:
    """`groups` holds each row's index among `count` groups; without it each row is one."""

    loss: Loss
    metric: Traced | None
    y: Array
    weights: Array
    groups: Array | None = None
    count: int = static(default=0)
    probes: int | None = static(default=None)
    outputs: tuple[int, ...] = static(default=())
    least: Values | None = None  # Of the metric's values, if those hold a term in y alone

    @staticmethod
    def of_loss(data: Data) -> "Scoring":
        """By the loss's own metric, row by row."""
        least = data.loss.least(data.y, data.weights)
        return Scoring(data.loss, None, data.y, data.weights, outputs=data.outputs, least=least)

    @property
    def units(self) -> Array:
        """How many groups, or rows, have weight."""
        sizes = self.weights if self.groups is None else jax.ops.segment_sum(self.weights, self.groups, self.count)
        return jnp.sum(sizes > 0, dtype=self.weights.dtype)

    def risk(self, left_out: LeftOut, values: Array) -> Array:
        """At each λ. With probes, extrapolated in 1/m from half of them and all of them to infinitely many."""
        risk = self.mean(values)
        if self.probes is None or left_out.noisier is None:
            return risk
        half = self.probes // 2
        return risk - (self.mean(self.values(left_out.noisier)).mean(1) - risk) * half / (self.probes - half)

    @property
    def baseline(self) -> Values:
        """The part of the risk that says nothing about a fit."""
        if self.joint:
            return self.loss.baseline(self.y, self.weights)  # type: ignore[attr-defined]
        return 0.0 if self.least is None else self.mean(self._least_of_rows)

    @property
    def _least_of_rows(self) -> Values:
        assert self.least is not None
        return self.least.reshape(self.weights.size, -1).sum(1)

    def error(self, values: Array) -> Array:
        """The risk's standard error. A term in y alone is the same at each λ, so its spread is no part of that."""
        return self.standard_error(values if self.least is None else values - self._least_of_rows)

    def scale(self, risk: Array) -> Array:
        """What errors in this risk, and gains over it, are shares of."""
        if self.joint:
            return self.loss.scale(self.y, self.weights) + namespace(risk, self).zeros_like(risk)  # type: ignore[attr-defined]
        return abs(risk - self.baseline)

    @property
    def joint(self) -> bool:
        """Whether the metric is that of a loss that is no sum over rows."""
        return isinstance(self.loss, JointLoss) and self.metric is None

    def joint_values(self, predictions: Values) -> Values:
        """`values` of a path in NumPy, since a joint loss takes seconds to compile."""
        loss, known = jax.tree.map(np.asarray, self.loss), np.isfinite(predictions)
        count = min(len(known) * loss.width // _CACHED_ENTRIES + 1, len(known))
        values = [loss.metric(u, self.y) for u in np.array_split(np.where(known, predictions, 0), count)]
        return np.where(known & (np.asarray(self.weights) > 0), np.concatenate(values), 0)

    def values(self, predictions: Array) -> Array:
        """The metric at each row's prediction, over any leading axes. Dropped rows and undefined predictions give 0."""
        if predictions.ndim > 1 + len(self.outputs):
            # XLA writes out the metric of every output before it sums them, which for one λ stays in the cache.
            large = bool(self.outputs) and predictions.size // len(predictions) > _CACHED_ENTRIES
            large |= self.joint and len(predictions) * self.loss.width > _CACHED_ENTRIES  # type: ignore[attr-defined]
            return jax.lax.map(self.values, predictions) if large else jax.vmap(self.values)(predictions)
        # Masking the argument too keeps a NaN out of the gradient at the other λ.
        known = jnp.isfinite(predictions)
        values = (self.loss.metric if self.metric is None else self.metric)(jnp.where(known, predictions, 0), self.y)
        values = values.sum(1) if values.ndim > 1 else values
        return jnp.where(~in_any_output(~known, values) & (self.weights > 0), values, 0)

    def mean(self, values: Array) -> Array:
        if namespace(values, self.weights) is np:  # Its product would wake the threads of BLAS.
            return np.einsum("...i,i->...", values, self.weights) / self.weights.sum()
        return jnp.sum(values * self.weights, axis=-1) / self.weights.sum()

    def standard_error(self, values: Array) -> Array:
        """Of the weighted mean along the last axis, taking groups as independent."""
        deviations = self.weights * (values - self.mean(values)[..., None])
        if self.groups is not None:
            deviations = jax.ops.segment_sum(deviations.T, self.groups, self.count).T
        variance = jnp.sum(deviations**2, axis=-1) * self.units / (self.units - 1)
        return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0) / self.weights.sum()
