"""A user's metric, traced for the rows at hand."""

import contextlib
from typing import Any

from alojax._input import inputs
from alojax._jax.traced import Spec, Traced, trace, trace_elementwise


def traced_metric(metric: Any, u: Spec, y: Spec, given: Any = None) -> Traced:
    """It has a value for each row, or for each output of each. It sees a `given` y in place of the solver's."""
    if not callable(metric):
        raise TypeError(f"metric must be a function (u, y), such as alojax.metrics.zero_one, but is {metric!r}.")
    function = metric if given is None else lambda u, _: metric(u, given)
    form = (
        "a function (u, y) that returns one value for each row, not their mean (for the AUC or the concordance, use "
        "alojax.metrics.discordance)"
    )
    if u.ndim > 1:
        with contextlib.suppress(ValueError):
            return inputs.cast(trace("metric", function, (u, y), u.shape, form), u.dtype)
    return inputs.cast(trace_elementwise("metric", function, (u, y), form), u.dtype)
