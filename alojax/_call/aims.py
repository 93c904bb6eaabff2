"""From a call's keywords to its aim: the folds and their scoring, the steps to take, and how far to refit."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from alojax import _checks as checks
from alojax import metrics
from alojax._call.cases import class_leaves, too_large
from alojax._call.options import Options
from alojax._call.scoring import folds_and_scoring
from alojax._input import inputs
from alojax._input.data import Data
from alojax._input.folds import Folds
from alojax._jax.control import Values, concrete
from alojax._repair.aim import Aim, Goal
from alojax._repair.work import steps_are_dearer
from alojax.core._leave_out.approximate import Request
from alojax.core._leave_out.packs import packs_for
from alojax.core._leave_out.patches import patches_for
from alojax.core._status import Caution
from alojax.losses._base import Response


def read_aim(asked: Goal, data: Data, rows: inputs.Rows, options: Options, tol: Values, count: int | None) -> Aim:
    """For so many λ; or for the default grid, if that is `None`."""
    folds, scoring = folds_and_scoring(data, rows, options, tol)
    # Exact refits must not be mixed with ALO steps from coefficients that are not the solution.
    repair = checks.flag("repair", options.repair) and bool(options.polish)
    large = np.zeros(folds.count, bool)
    # With `repair=False`, and to diagnose them, the steps themselves are asked for.
    if repair and not options.diagnose:
        large = _unstepped(data, rows, folds, options, count or options.n_lambdas)
    exact = asked == "loo" or bool(large.all())
    request = _request(data, folds, None if exact else ~large, options)
    waiting = None if exact or not large.any() else np.append(large, False)[folds.case_folds]

    # Its intercept runs off. Or else its pairs, which may be all, are ranked by what is left of the full fit.
    leaves = class_leaves(data, rows, folds, ranked := options.metric is metrics.discordance)
    runs_off = data.loss.response is Response.CLASS and data.intercept
    lone_class = leaves and (runs_off or (ranked and (not exact or options.folds is None)))
    goal = "alo" if lone_class else "loo" if exact else asked

    own_grid = count is None and options.min_ratio is None
    cautions = {
        Caution.OWN_GRID: own_grid,
        Caution.NULL_TOP: own_grid and any(term.operator.kinked for term in data.terms),
        Caution.OTHER_RISK: not (folds.single and scoring.metric is None),
        Caution.UNREPAIRED: options.polish and not (leaves or repair),
        Caution.REFINED: goal != "alo" or options.given is not None,
    }
    bits = sum(bit for bit, holds in cautions.items() if holds)
    return Aim(folds, scoring, request, waiting, goal, repair and not lone_class, lone_class, bits)


def _unstepped(data: Data, rows: inputs.Rows, folds: Folds, options: Options, count: int) -> np.ndarray:
    """The folds to refit without trying a step. That is all, if most cases are theirs or the steps are dearer."""
    large = too_large(folds, len(rows.y)) & (options.folds is not None)
    most = 2 * np.append(large, False)[folds.case_folds].sum() > np.sum(folds.case_folds < folds.count)
    return large | most | (options.unsmoothed and options.probes is None and steps_are_dearer(data, folds, count))


def _request(data: Data, folds: Folds, stepped: np.ndarray | None, options: Options) -> Request:
    """For the steps of the folds that are `stepped`; or for leverages alone, if all are refitted."""
    dtype, grouped = np.dtype(data.weights.dtype), not folds.single
    automatic = isinstance(options.smoothing, str) and bool(checks.one_of("smoothing", options.smoothing, "auto"))
    smoothing = 0 if automatic else checks.parameter("smoothing", options.smoothing, 0, low=0)
    bandwidth = None if concrete(smoothing) and smoothing == 0 else inputs.to(smoothing, dtype)
    whole_steps = {
        "groups, folds or discordance": grouped,
        "diagnose": bool(options.diagnose),
        "constraint": data.constraint is not None,
        "several outputs": bool(data.outputs),
        "the Cox loss": data.centres is not None,
    }
    if automatic and data.outputs:
        raise ValueError(
            'smoothing="auto" sizes the step of one output, so with several give the bandwidth as a number.'
        )
    key = options.key
    if options.probes is None and key is not None:
        raise ValueError("key seeds the random probes, so it needs probes= too.")
    if options.probes is not None:
        checks.whole("probes", options.probes, least=4)
        if not isinstance(key, Array | np.ndarray):
            raise ValueError("probes needs a key, such as key=jax.random.key(0).")
        key = jax.random.key_data(key) if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else key
        for name, asked in (whole_steps | {"framework": options.framework != "auto"}).items():
            if asked:
                raise ValueError(f"probes estimates leverages alone, so it cannot be combined with {name}; drop one.")
    diagnose = bool(options.diagnose)
    request = Request(None, bandwidth, key, options.probes, not folds.of_one_row, diagnose, stepped is None, automatic)
    if stepped is None or not any(whole_steps.values()):
        return request
    request = dataclasses.replace(request, case_rows=folds.case_rows)
    # Patches read a few entries of the hat matrix, where packs would move all coefficients once for each fold's row.
    if folds.overlap and sum(whole_steps.values()) == 1 and not (data.loss.kinked or data.lazy):
        return dataclasses.replace(request, patches=patches_for(folds, stepped))
    return dataclasses.replace(request, packs=packs_for(data, folds, diagnose, stepped))
