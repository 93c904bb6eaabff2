"""Whether a function of u and y sees only their difference, read from its program. Then both may be shifted.

Each variable gets a degree d: it moves by d·c when u and y both move by c. The test is a proof, so it may miss such a
function, but never passes another.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from alojax._jax.traced import Spec
from alojax.losses._base import Loss, Response
from alojax.losses._custom import CustomLoss

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
_COMPARISONS = frozenset("lt le gt ge eq ne".split())
_CHOICES = frozenset("max min clamp select_n broadcast_in_dim reshape squeeze copy convert_element_type".split())


def loss_of_difference(loss: Loss, rows: Spec) -> bool:
    """Whether ℓ(u + c, y + c) = ℓ(u, y)."""
    if not isinstance(loss, CustomLoss):
        return loss.response is Response.REAL
    if loss.value is not None:
        return of_difference(loss.value, rows)
    assert loss.prox_function is not None
    return _degree(loss.prox_function, rows, [1, 0, 1]) == 1


def of_difference(function: Callable[..., Any], rows: Spec) -> bool:
    """Whether function(u + c, y + c) = function(u, y)."""
    return _degree(function, rows, [1, 1]) == 0


def _degree(function: Callable[..., Any], rows: Spec, degrees: list[Any]) -> int | None:
    for form in (function, jax.vmap(function)):
        with contextlib.suppress(Exception):  # A function that cannot be traced is reported where it is bound.
            return _degrees(jax.make_jaxpr(form)(*[rows] * len(degrees)).jaxpr, degrees)[0]
    return None


def _degrees(jaxpr: core.Jaxpr, given: list[Any]) -> list[int | None]:
    """Those of the results, or `None` for one that moves in any other way."""
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(variables: Any) -> list[Any]:
        return [0 if isinstance(variable, core.Literal) else known.get(variable, 0) for variable in variables]

    for equation in jaxpr.eqns:
        name, degrees, count = equation.primitive.name, read(equation.invars), len(equation.outvars)
        found: list[int | None] = [None] * count
        if set(degrees) <= {0}:
            found = [0] * count
        elif name in ("jit", "pjit"):
            found = _degrees(equation.params["jaxpr"].jaxpr, degrees)
        elif None in degrees:
            pass
        elif name in _SIGNS:
            found = [sum(sign * degree for sign, degree in zip(_SIGNS[name], degrees, strict=True))]
        elif name in _COMPARISONS and degrees[0] == degrees[1]:
            found = [0]
        elif name in _CHOICES and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
            choices = degrees[1:] if name == "select_n" else degrees
            found = [choices[0] if len(set(choices)) == 1 else None]
        known.update(zip(equation.outvars, found, strict=True))
    return read(jaxpr.outvars)
