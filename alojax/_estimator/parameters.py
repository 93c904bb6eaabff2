"""The arguments of a built-in model by name, so that scikit-learn can search them."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from alojax import constraints, losses, regularizers
from alojax.constraints._polyhedral import Box, Polyhedron
from alojax.constraints._round import Ball
from alojax.losses._cox import Cox
from alojax.losses._kinked import EpsilonInsensitive, Quantile
from alojax.losses._log_link import NegativeBinomial, Tweedie
from alojax.losses._smooth import Huber
from alojax.regularizers._elastic_net import L1, ElasticNet, Ridge
from alojax.regularizers._generalized import TrendFilter
from alojax.regularizers._group import GroupLasso
from alojax.regularizers._sorted import Slope

# Each of these keeps its factory's arguments in fields of the same names.
_FACTORIES: dict[type, Callable[..., Any]] = {
    Cox: losses.cox,
    Huber: losses.huber,
    Quantile: losses.quantile,
    EpsilonInsensitive: losses.epsilon_insensitive,
    Tweedie: losses.tweedie,
    NegativeBinomial: losses.negative_binomial,
    L1: regularizers.l1,
    Ridge: regularizers.ridge,
    ElasticNet: regularizers.elastic_net,
    Slope: regularizers.slope,
    TrendFilter: regularizers.trend_filter,
    Box: constraints.box,
    Ball: constraints.ball,
    Polyhedron: constraints.polyhedron,
}


def _factory(model: Any) -> Callable[..., Any] | None:
    if type(model) is GroupLasso:  # Its groups stay, since the weights belong to them.
        return functools.partial(regularizers.group_lasso, model.labels)
    return _FACTORIES.get(type(model))


def parameters(model: Any) -> dict[str, Any]:
    """The arguments that `with_parameters` can change."""
    factory = _factory(model)
    values = {name: getattr(model, name) for name in (inspect.signature(factory).parameters if factory else ())}
    return {name: x.item() if isinstance(x, np.ndarray) and x.ndim == 0 else x for name, x in values.items()}


def with_parameters(name: str, model: Any, changes: dict[str, Any]) -> Any:
    """A new model from the factory, which checks the values. `name` is the argument that holds it."""
    factory, known = _factory(model), parameters(model)
    if factory is None or not changes.keys() <= known.keys():
        raise ValueError(
            f"Invalid parameter {min(changes.keys() - known.keys())!r} for {name}={model!r}. Valid parameters are: "
            f"{list(known)}. For a default, a sum, a multiple or a function, give whole values of {name}."
        )
    return factory(**known | changes)
