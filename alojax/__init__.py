"""Approximate and exact leave-one-out for penalized models, from one fit."""

import importlib
from types import ModuleType

from alojax import (
    _stored,  # noqa: F401
    constraints,
    core,
    losses,
    metrics,
    prox,
    regularizers,
)
from alojax._call.compare import compare
from alojax._call.functions import alo, alo_path, fit_path, left_out_models, loo_path
from alojax._call.tune import Tuning, tune
from alojax._input.buffers import buffered
from alojax._results.curves import predict_survival
from alojax._results.models import LeftOutModels, predict_interval
from alojax._results.path import Path, predict, select
from alojax.core._status import Status, StatusWarning
from alojax.losses._survival import survival

__version__ = "0.3.0"

__all__ = [
    "LeftOutModels",
    "Path",
    "Status",
    "StatusWarning",
    "Tuning",
    "alo",
    "alo_path",
    "buffered",
    "compare",
    "constraints",
    "core",
    "fit_path",
    "left_out_models",
    "loo_path",
    "losses",
    "metrics",
    "predict",
    "predict_interval",
    "predict_survival",
    "prox",
    "regularizers",
    "select",
    "survival",
    "tune",
]


def __getattr__(name: str) -> ModuleType:
    """`plot` and `sklearn` load on first use, since they need optional packages."""
    if name in ("plot", "sklearn"):
        return importlib.import_module(f"alojax.{name}")
    raise AttributeError(f"module 'alojax' has no attribute {name!r}")
