"""Approximate and exact leave-one-out for penalized models, from one fit."""

from alojax import constraints, losses, metrics, prox, regularizers
from alojax._core.status import Status, StatusWarning
from alojax._path import alo, alo_path, fit_path, loo_path
from alojax._result import Path, predict, select

__version__ = "0.1.0"

__all__ = [
    "Path",
    "Status",
    "StatusWarning",
    "alo",
    "alo_path",
    "constraints",
    "fit_path",
    "loo_path",
    "losses",
    "metrics",
    "predict",
    "prox",
    "regularizers",
    "select",
]
