"""Operators on consecutive blocks of one vector: the coefficients, or the rows."""

import itertools
import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from alojax._jax.pytree import pytree, static
from alojax._operator.basis import Basis, aligned, joined, split
from alojax._operator.protocol import Operator


@pytree
class Free(Operator):
    """The zero function: the intercept's, and β's if every penalty term has a matrix."""

    separable = True
    kinked = False
    piecewise_quadratic = True

    def prox(self, z: Array, t: Array) -> Array:
        del t
        return z


@pytree
class Centred(Free):
    """The intercepts of coupled outputs. They sum to zero if the loss `ignores_level`, which leaves that sum open."""

    ignores_level: Array

    separable = False

    def prox(self, z: Array, t: Array) -> Array:
        del t
        return z - jnp.where(self.ignores_level, z.mean(), 0)

    def basis(self, z: Array, t: Array) -> Basis:
        del t
        return aligned(jnp.ones_like(z))


@pytree
class Side:
    """λ multiplies every block but the first `unpenalized`. Steps are constant within a block that is not separable."""

    operators: tuple[Operator, ...]
    shapes: tuple[tuple[int, ...], ...] = static()
    unpenalized: int = static(default=0)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(math.prod(shape) for shape in self.shapes)

    def blocks(self, z: Array, step: Array, lam: Array | float) -> Iterator[tuple[Operator, Array, Array]]:
        """Each operator with its arguments z and t."""
        parts = zip(self.operators, self.shapes, split(z, self.sizes), split(step, self.sizes), strict=True)
        for index, (operator, shape, part, steps) in enumerate(parts):
            t = steps.reshape(shape) if operator.separable else steps[0]
            yield operator, part.reshape(shape), t if index < self.unpenalized else t * lam

    def prox(self, z: Array, step: Array, lam: Array) -> Array:
        return jnp.concatenate([operator.prox(x, t).ravel() for operator, x, t in self.blocks(z, step, lam)])

    def spectrum(self, z: Array, step: Array, lam: Array, bandwidth: Array | None = None) -> tuple[Basis, Array]:
        widths = itertools.repeat(None) if bandwidth is None else (w for _, _, w in self.blocks(z, bandwidth, 1.0))
        spectra = [
            operator.spectrum(x, t)
            if width is None or isinstance(operator, Free)
            else operator.smoothed_spectrum(x, t, width)
            for (operator, x, t), width in zip(self.blocks(z, step, lam), widths, strict=False)
        ]
        bases, values = zip(*spectra, strict=True)
        return joined(bases, self.sizes), jnp.concatenate(values)
