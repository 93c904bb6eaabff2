"""Refits of the lasso and the elastic net without single rows, by a homotopy in yᵢ on the full fit's tableau."""

import numpy as np

from alojax._fast.homotopy import gates, lasso_exact
from alojax._fast.refits import host
from alojax._fast.refits.method import Batch, FullFit, Setting
from alojax._fast.results import Models
from alojax._jax.control import Values, choose, remembered
from alojax.regularizers._elastic_net import L1, ElasticNet, Net

_WALKED, _REPAIRED = 128, 32  # Rows in a batch: when all are refitted, and when few are.
# The columns that a wide problem first walks on: at least, and for each row. With fewer, many folds miss one.
_SCREEN, _SCREEN_PER_ROW = 512, 4
_RESCREENS = 2  # A fold that has missed a column walks again, since any other method is slow near saturation.


def applies(setting: Setting) -> bool:
    """An elastic net has many more active columns to sweep than a lasso, so its tableau must be small."""
    data, plan = setting.data, setting.plan
    suited = data.loss.quadratic and gates.only(data, L1, ElasticNet, Net) is not None and gates.pivots(data, plan)
    small = _screens(setting) or gates.lasso(data, plan) or data.X.shape[1] <= _SCREEN
    return suited and small and setting.folds.single


def size(setting: Setting) -> int:
    return min(_REPAIRED if setting.few else _WALKED, setting.data.X.shape[0])


def least(setting: Setting) -> float:
    """A wide problem will want whole λ, and if those repay the compiling, every fold may as well walk."""
    n, p = setting.data.X.shape
    return 1 if host.repaying(setting) <= n < p else host.repaying(setting)


def start(full: FullFit) -> Batch | None:
    setting, (n, p), width = full.setting, full.setting.data.X.shape, _width(full.setting)
    folds, plan = setting.folds, setting.plan
    # A weak ℓ1 part leaves many more columns active than there are rows, and sweeping them all costs their cube.
    if not plan.traced and np.count_nonzero(full.fit.coef) > max(n, _SCREEN):
        return None
    shared = _shared(setting)

    def swept(reached: Values) -> tuple[lasso_exact.Tableau, lasso_exact.Origin]:
        return lasso_exact.at_fit(shared, full.fit.coef, full.lam, reached, width)

    first = swept(np.zeros(p))

    def run(batch: Values) -> Models:
        reached: Values
        models, reached = lasso_exact.walked(shared, *first, plan.budget, folds, batch)
        for _ in range(0 if width == p or plan.traced else _RESCREENS):
            if not (missed := (batch < folds.count) & ~np.asarray(models.converged)).any():
                break
            left = np.where(missed, batch, folds.count).astype(batch.dtype)
            again, further = lasso_exact.walked(shared, *swept(reached), plan.budget, folds, left)
            models, reached = choose(missed, again, models), np.maximum(reached, further)
        return models

    return run


def _screens(setting: Setting) -> bool:
    n, p = setting.data.X.shape
    return n < min(p, gates.TABLEAU_SIZE)


def _width(setting: Setting) -> int:
    """The long walks of a wide problem are on the columns nearest to entering. A ridge keeps more of them active."""
    (n, p), fewest = setting.data.X.shape, _SCREEN if gates.only(setting.data, L1) else 2 * _SCREEN
    return min(p, max(fewest, _SCREEN_PER_ROW * n), gates.TABLEAU_SIZE) if _screens(setting) else p


@remembered
def _shared(setting: Setting) -> lasso_exact.Shared:
    return lasso_exact.prepare(setting.data)
