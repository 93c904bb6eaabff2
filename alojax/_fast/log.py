"""The `alojax` logger. At DEBUG it tells which route starts, which λ it hands on, and what was refitted."""

import logging
from typing import Any

from alojax._jax.control import unless_traced

_LOGGER = logging.getLogger("alojax")


def route(name: str, count: int) -> None:
    """A route starts on so many λ."""
    _LOGGER.debug("route %s: starts on %d λ", name, count, extra={"route": name, "count": count})


def fallback(name: str, lambdas: Any) -> None:
    """A faster route leaves some λ to those after it."""
    _LOGGER.debug(
        "route %s: fails at %d λ, the largest %.4g", name, len(lambdas), max(lambdas), extra={"fallback": name}
    )


@unless_traced
def refits(name: str, done: int, tried: int, lambdas: Any) -> None:
    """A method has refitted some of the folds that it was given, at one λ or at several."""
    where = ", ".join(f"{lam:.4g}" for lam in lambdas)
    _LOGGER.debug("refit %s: %d of %d folds at λ = %s", name, done, tried, where, extra={"refit": name, "done": done})


def traced(what: str, names: list[str]) -> None:
    """A program holds all its alternatives, and only its values will choose among them."""
    _LOGGER.debug("%s under a trace: the first to succeed of %s", what, ", ".join(names))
