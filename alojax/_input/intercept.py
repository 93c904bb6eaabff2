"""b + ⟨x, β⟩ for a point x far from zero, where the terms cancel in more digits than float32 has.

The result is the rounded value and a remainder of two more numbers, so the three together hold what float64 would.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax._jax.backend import compiled
from alojax._jax.control import namespace

_FLOAT32 = np.finfo(np.float32)


def intercept_at(point: Any, coef: Any, terms: list[Any], dtype: Any) -> tuple[Any, Any]:
    """Σ `terms` + `coef` @ `point` in `dtype`, `(L,)`, and its remainder, `(L, 2)`. The first term is `(L,)`."""
    xp = namespace(point, coef, terms)
    if xp is np or terms[0].dtype == np.float64:
        point, coef, *terms = (xp.asarray(x, np.float64) for x in (point, coef, *terms))
        value, *remainder = _words(sum(terms) + xp.einsum("lj,j->l", coef, point), dtype)
        return value, xp.stack(remainder, axis=-1)
    points, *words = (_words(x, dtype) if x.dtype != dtype else [x] for x in (point, *terms))
    return _without_float64(points, coef, [word for term in words for word in term])


def _words(value: Any, dtype: Any) -> list[Any]:
    """Three numbers of `dtype` that add up to `value`."""
    xp, words = namespace(value), []
    with np.errstate(all="ignore"):
        for _ in range(3):
            words.append(value.astype(dtype))
            value = xp.where(xp.isfinite(words[-1]), value - words[-1], 0)
    return words


@compiled
def _without_float64(points: list[Array], coef: Array, terms: list[Array]) -> tuple[Array, Array]:
    """Products of halves are exact (Dekker), and so are sums of multiples of one power of two (Rump, Ogita, Oishi)."""
    plain = sum(terms) + jnp.sum(coef * sum(points), axis=1)
    points, coef, terms = jax.lax.stop_gradient((points, coef, terms))
    products = [a * b for point in points for a in _halves(point) for b in _halves(coef)]
    rest = jnp.concatenate([*products, jnp.stack(jnp.broadcast_arrays(*terms), axis=1)], axis=1)
    sums = []
    for _ in range(2):
        exponent = jnp.frexp(jnp.abs(rest).sum(1, keepdims=True))[1] - _FLOAT32.nmant
        # From its bits, since a power of two by `exp2` or `ldexp` may be rounded.
        unit = jax.lax.bitcast_convert_type(
            jnp.maximum(exponent + 1 - _FLOAT32.minexp, 1) << _FLOAT32.nmant, np.float32
        )
        leading = jnp.round(rest / unit) * unit
        sums.append(leading.sum(1))
        rest = rest - leading
    value = sums[0] + sums[1] + rest.sum(1)
    remainder = jnp.stack([sums[0] - value + sums[1], rest.sum(1)], axis=1)
    # The value is that of the exact sum, and the derivative that of the plain one.
    return value + (plain - jax.lax.stop_gradient(plain)), jnp.nan_to_num(remainder)


def _halves(x: Array) -> tuple[Array, Array]:
    high = jax.lax.reduce_precision(x, _FLOAT32.nexp, _FLOAT32.nmant // 2)
    return high, x - high
