"""The `alojax` logger. At DEBUG it tells which route gave the fits, why a faster one did not, and what was refitted."""

import logging
from typing import Any

_LOGGER = logging.getLogger("alojax")


def route(name: str, count: int) -> None:
    """A route has given the fits at so many λ."""
    _LOGGER.debug("route %s: fitted %d λ", name, count, extra={"route": name})


def fallback(name: str, reason: str) -> None:
    """A faster route hands some of its work to the general one."""
    _LOGGER.debug("route %s: falls back, since %s", name, reason, extra={"fallback": name})


def refits(name: str, done: int, tried: int, lam: Any) -> None:
    """A method has refitted some of the folds that it was given."""
    _LOGGER.debug("refit %s: %d of %d folds at λ = %.4g", name, done, tried, lam, extra={"refit": name, "done": done})


def traced(what: str, names: list[str]) -> None:
    """A program holds all its alternatives, and only its values will choose among them."""
    _LOGGER.debug("%s under a trace: the first to succeed of %s", what, ", ".join(names))
