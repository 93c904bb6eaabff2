"""Operators on consecutive blocks of one vector: the coefficients, or the rows."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.pytree import pytree, static
from alojax._operator.basis import Basis, Identity, aligned, joined, split
from alojax._operator.protocol import Operator, has_steps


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
    """λ multiplies every block but the first `unpenalized`. Coordinates that a prox mixes have one step."""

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
            t = steps.reshape(shape) if has_steps(operator, steps.size) else steps[0]
            yield operator, part.reshape(shape), t if index < self.unpenalized else t * lam

    def prox(self, z: Array, step: Array, lam: Array) -> Array:
        return jnp.concatenate([operator.prox(x, t).ravel() for operator, x, t in self.blocks(z, step, lam)])

    def image(self, z: Array, step: Array, lam: Array, near: Array) -> tuple[Array, Array]:
        """`Operator.image` of each block. The diagonal is 1 in those that are not separable."""
        blocks = zip(self.blocks(z, step, lam), split(near, self.sizes), strict=True)
        images, diagonals = zip(*(g.image(x, t, start.reshape(x.shape)) for (g, x, t), start in blocks), strict=True)
        filled = [jnp.ones_like(x) if d is None else d for x, d in zip(images, diagonals, strict=True)]
        return jnp.concatenate([x.ravel() for x in images]), jnp.concatenate([d.ravel() for d in filled])

    def guess(self, z: Array, step: Array, lam: Array, near: Array) -> Array:
        blocks = zip(self.blocks(z, step, lam), split(near, self.sizes), strict=True)
        return jnp.concatenate([g.guess(x, t, start.reshape(x.shape)).ravel() for (g, x, t), start in blocks])

    def spectrum(
        self, z: Array, step: Array, lam: Array, bandwidth: Array | None = None, diagonal: Array | None = None
    ) -> tuple[Basis, Array]:
        """A `diagonal` from `image` spares the separable blocks their prox."""
        widths = itertools.repeat(None) if bandwidth is None else (w for _, _, w in self.blocks(z, bandwidth, 1.0))
        known = itertools.repeat(None) if diagonal is None else split(diagonal, self.sizes)

        def of_block(operator: Operator, x: Array, t: Array, width: Any, values: Any) -> tuple[Basis, Array]:
            if values is not None and operator.separable:
                return Identity(), jnp.clip(values, 0, 1)
            if width is None or isinstance(operator, Free):
                return operator.spectrum(x, t)
            return operator.smoothed_spectrum(x, t, width)

        parts = zip(self.blocks(z, step, lam), widths, known, strict=False)
        bases, values = zip(*(of_block(*block, width, values) for block, width, values in parts), strict=True)
        return joined(bases, self.sizes), jnp.concatenate(values)

    def where(self, holds: Callable[[Operator], bool]) -> np.ndarray:
        """For each entry, whether that holds of its block's operator."""
        return np.repeat(list(map(holds, self.operators)), self.sizes)
