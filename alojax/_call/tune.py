"""Gradient descent on the risk, over many hyperparameters."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax._jax.backend import retraced, widest
from alojax._jax.loops import counted
from alojax._jax.pytree import pytree
from alojax._jax.scope import scope
from alojax._results.path import Path, select

if TYPE_CHECKING:
    import optax


@pytree
class Tuning:
    """The result of `tune`. A frozen dataclass and a pytree.

    Attributes:
        params: The best hyperparameters seen, in the structure given.
        risk: Their risk.
        path: What `model(params)` returned for them.
        risks: `(steps + 1,)`, the risk at each point tried, the start first.
        history: Those points: `params` with a leading axis of that length.
    """

    params: Any
    risk: Array
    path: Path
    risks: Array
    history: Any

    def __repr__(self) -> str:
        return f"Tuning(risk={self.risk}, params={self.params}, risks of shape {getattr(self.risks, 'shape', None)})"


def tune(
    model: Callable[[Any], Path],
    params: Any,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    steps: int = 100,
    progress: bool = False,
) -> Tuning:
    """Minimize the risk over a pytree of hyperparameters, by its implicit gradient.

    The least of many tuned risks is optimistic, so judge the result on held-out rows. A step that ends where the risk
    is infinite is halved.

    Args:
        model: Maps hyperparameters to a `Path`, by calling `alo_path` with `lambdas` given. If that has several λ, the
            least risk counts. Keep positive quantities positive by tuning their logarithms.
        params: The start, a pytree of arrays.
        optimizer: Any optax optimizer, also `lookahead` or one with a line search.
            The default is `optax.adam(0.1)`.
        steps: How many updates to make.
        progress: Whether to show a progress bar.

    Examples:
        >>> import jax.numpy as jnp, numpy as np
        >>> from alojax import alo_path, losses, regularizers
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((40, 3))
        >>> y = X[:, 0] + rng.standard_normal(40)
        >>> def model(log_weights):
        ...     return alo_path(X, y, losses.squared(), regularizers.ridge(jnp.exp(log_weights)), [1.0])
        >>> tuned = tune(model, jnp.zeros(3), steps=20)
        >>> bool(tuned.risk < tuned.risks[0])
        True
    """
    import optax

    steps = checks.whole("steps", steps)
    returned = jax.dtypes.canonicalize_dtype(float)

    def objective(params: Any) -> tuple[Array, Path]:
        path = model(params)
        if not isinstance(path, Path) or path.risk is None:
            raise TypeError("model must return the Path of alo_path, alo or loo_path, which holds a risk.")
        return jnp.min(path.risk), path

    def update(params: Any, state: Any, risk: Array, gradient: Any) -> tuple[Any, Any]:
        def value(params: Any, obj_fn: Any = None) -> Array:
            del obj_fn  # A line search refuses any keyword that this function does not take.
            return objective(params)[0]

        extra = {"value": risk, "grad": gradient, "value_fn": value, "obj_fn": value}
        updates, state = solver.update(gradient, state, params, **extra)
        return optax.apply_updates(params, updates), state

    # Inside `grad` a call cannot switch to float64 by itself, so the scope opens here.
    with scope(), widest():
        params = jax.tree.map(lambda leaf: jnp.asarray(checks.finite("params", leaf), float), params)
        solver = _on_plain_params(optax.adam(0.1) if optimizer is None else optimizer, params)
        state, last, risks, history, best = solver.init(params), params, [], [], None
        evaluate, compiled_update = retraced(jax.value_and_grad(objective, has_aux=True), params), None
        for _ in counted(range(steps + 1), "tune" if progress else None):
            (risk, path), gradient = evaluate(params)
            if best is None:
                select(path)  # Raises, with the cause, if the start has no finite risk.
            if best is None or risk < best[1]:
                best = params, risk, path
            risks.append(risk)
            history.append(params)
            if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((risk, gradient))):
                compiled_update = compiled_update or retraced(update, params, state, risk, gradient)
                last, (params, state) = params, compiled_update(params, state, risk, gradient)
            elif len(risks) == 1:
                raise ValueError("The gradient of the risk is not finite at params; check what model does with them.")
            else:
                params = jax.tree.map(lambda a, b: (a + b) / 2, last, params)
        assert best is not None
        result = Tuning(*best, jnp.stack(risks), jax.tree.map(lambda *leaves: jnp.stack(leaves), *history))
        return jax.tree.map(lambda leaf: leaf.astype(returned) if leaf.dtype == np.float64 else leaf, result)


def _on_plain_params(optimizer: "optax.GradientTransformation", params: Any) -> "optax.GradientTransformationExtraArgs":
    """The optimizer, taking and updating `params` in the structure of their gradient, which `lookahead` does not."""
    import optax

    inner = optax.with_extra_args_support(optimizer)
    paired = isinstance(params, optax.LookaheadParams)

    def looks_ahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(inner.init, params if paired else optax.LookaheadParams.init_synced(params))
    except Exception:  # Such as a mask, which fits only the structure of `params`.
        return inner
    if not any(map(looks_ahead, jax.tree.leaves(state, looks_ahead))):
        return inner

    def update_pair(gradient: Any, state: Any, pair: Any, **extra: Any) -> tuple[Any, Any]:
        return inner.update(jax.tree.map(jnp.add, *gradient), state, pair, **extra)

    # The model sees the fast copy, and the slow one joins the state.
    def update_fast(gradient: Any, state: Any, fast: Any, **extra: Any) -> tuple[Any, Any]:
        updates, changed = inner.update(gradient, state[0], optax.LookaheadParams(fast, state[1]), **extra)
        return updates.fast, (changed, optax.apply_updates(state[1], updates.slow))

    if paired:
        return optax.GradientTransformationExtraArgs(inner.init, update_pair)
    return optax.GradientTransformationExtraArgs(
        lambda fast: (inner.init(optax.LookaheadParams.init_synced(fast)), fast), update_fast
    )
