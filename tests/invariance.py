"""Changes that must not matter, over spans of 1e±9: `python tests/invariance.py DRAWS [WORD...]` counts the outcomes.

Each draw solves a problem, changes it, and solves it again. Every λ must give the same left-out predictions both times,
or have a status. The penalties range from strong to so weak that the full fit nearly passes for every refit.
"""

import collections
import contextlib
import functools
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest

import alojax
from alojax import losses
from alojax import regularizers as R
from alojax._fast.plan import only
from alojax._fast.refits import table
from alojax._fast.routes import ROUTES

SHAPES = {"tall": (40, 8), "wide": (20, 32), "separable": (24, 8)}
WAYS = {
    "plain": (False, np.float64),
    "plain32": (False, np.float32),
    "jit": (True, np.float64),
    "jit32": (True, np.float32),
}
TOLERANCES = {np.float64: 1e-5, np.float32: 1e-2}


class Case(NamedTuple):
    shape: str
    loss: str
    penalty: Callable  # Of the columns' units, the unit of y, and the loss's degree in that
    weakest: float = 2  # Decades by which λ may be lowered
    columns: int = 1  # So many neighbours share their unit; or with 0, all.
    free: bool = False  # Whether the first column has no penalty


def lasso(units, c, degree, first=0):
    return R.l1(units * c ** (degree - 1) * (np.arange(len(units)) >= 1 - first))


def ridge(units, c, degree):
    return R.ridge(units**2 * c ** (degree - 2) * (np.arange(len(units)) > 0))


def plain_ridge(units, c, degree):
    return units[0] ** 2 * c ** (degree - 2) * R.ridge()


def net(*scales):
    return lasso(*scales) + ridge(*scales)


def groups(units, c, degree):
    return R.group_lasso(np.arange(len(units)) // 2, units[::2] * c ** (degree - 1) * (np.arange(len(units) // 2) > 0))


def fused(units, c, degree):
    return units[0] * c ** (degree - 1) * (R.l1() + R.fused_lasso())


CASES = {
    "lasso": Case("tall", "squared", lasso, 9, free=True),
    "wide lasso": Case("wide", "squared", lasso, 6, free=True),
    "wide ridge": Case("wide", "squared", plain_ridge, 18, 0),
    "wide weighted ridge": Case("wide", "squared", ridge, 18, free=True),
    "huber groups": Case("tall", "huber", groups, 9, 2, True),
    "fused": Case("tall", "squared", fused, 9, 0),
    "logistic net": Case("wide", "logistic", net, 6),
    "separable logistic": Case("separable", "logistic", plain_ridge, 12, 0),
    "wide svm": Case("wide", "hinge", plain_ridge, 18, 0),
    "separable svm": Case("separable", "hinge", plain_ridge, 12, 0),
    "quantile net": Case("tall", "quantile", net, 9, free=True),
    "absolute lasso": Case("tall", "absolute", lasso, 9, free=True),
    "absolute groups": Case("tall", "absolute", groups, 3, 2, True),
}
KINKED = "hinge", "quantile", "absolute"
DEGREES = {"squared": 2, "huber": 2, "quantile": 1, "absolute": 1}


def loss_of(name, c):
    return {"huber": lambda: losses.huber(c), "quantile": lambda: losses.quantile(0.3)}.get(
        name, getattr(losses, name)
    )()


@functools.cache
def solver(name, jit, refit):
    case = CASES[name]

    def solve(X, y, weights, lambdas, units, c):
        model = loss_of(case.loss, c), case.penalty(units, c, DEGREES.get(case.loss, 1))
        call = alojax.loo_path if refit else functools.partial(alojax.alo_path, repair=False)
        path = call(X, y, *model, lambdas, weights=weights)
        return path.predictions, path.status

    return jax.jit(solve) if jit else solve


@contextlib.contextmanager
def leading(rng):
    """Lets any refit method come first, however few folds there are. A route of its name goes with it."""
    names = [method.name for method in table.METHODS if rng.random() < 0.6]
    with (
        only(*names, *{route.name for route in ROUTES} - {method.name for method in table.METHODS}),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr("alojax._fast.kinks.nearby._NEAR", (8, 1))
        yield


def draw(name, way, seed):
    """What was changed, and for each λ "same", "status" or "wrong"."""
    case, (jit, dtype), rng = CASES[name], WAYS[way], np.random.default_rng([seed, *name.encode()])
    (n, p), regression = SHAPES[case.shape], case.loss in DEGREES
    X, weights = rng.standard_normal((n, p)), rng.uniform(0.5, 2, n)
    y = X[:, 1:4].sum(1) + rng.standard_normal(n) * (case.shape != "separable")
    y = y if regression else 1.0 * (y > np.median(y))
    lambdas = np.array([4, 10 ** -rng.uniform(0, case.weakest)])

    outlying = case.shape == "tall" and case.loss != "squared"
    changes = ["units", "order", "weight", *["columns"] * bool(case.columns), *["y"] * regression]
    change, size = rng.choice(changes + ["multiple"] * case.free + ["outlier"] * outlying), 10 ** rng.uniform(-9, 9)
    units, c, order, kept, shift = np.ones(p), 1.0, np.arange(n), np.ones(n), np.zeros(n)
    X, y = (x.astype(dtype).astype(float) for x in (X, y))
    y[3] = 30 if change == "outlier" else y[3]
    other = y.copy()
    if change == "units":
        units *= size
    elif change == "columns":
        units = np.repeat(10 ** rng.uniform(-9, 9, p // case.columns), case.columns)
    elif change == "y":
        c = size
    elif change == "order":
        order = rng.permutation(n)
    elif change == "weight":  # The row's fit then starts from afar, and not from the full fit.
        kept[3] = 0
    elif change == "outlier":
        other[3] = 30 * max(size, 1 / size)
    else:
        shift = max(size, 1 / size) * X[:, 0]

    def solved(refit, *arrays):
        predictions, status = solver(name, jit, refit)(*(np.asarray(x, dtype) for x in arrays))
        return np.asarray(predictions, float), np.asarray(status)

    # At a vertex, and where a lasso interpolates, the formula is undefined.
    refit = jit or change == "weight" or case.loss in KINKED or name == "wide lasso" or rng.random() < 0.6
    with warnings.catch_warnings(), contextlib.nullcontext() if jit else leading(rng):
        warnings.simplefilter("ignore", alojax.StatusWarning)
        want, first = solved(refit, X, y, weights, lambdas, np.ones(p), 1.0)
        rows = (X * units)[order], (c * other + shift)[order], (weights * kept)[order]
        got, second = solved(refit, *rows, lambdas, units, c)
    got, compared = (got[:, np.argsort(order)] - shift) / c, kept == 0 if change == "weight" else kept > 0
    # The sum of y and a huge multiple has lost digits of y before the library sees it.
    allowed = TOLERANCES[dtype] * (1 + abs(want)) + 1000 * np.finfo(dtype).eps * abs(shift).max()
    with np.errstate(invalid="ignore"):
        off = abs(got - want)[:, compared].max()
        same = (abs(got - want) <= allowed)[:, compared].all(1)
    outcomes = np.where((first != 0) | (second != 0), "status", np.where(same, "same", "wrong"))
    return (
        f"{change} {size:.0e}, λ = {lambdas[1]:.0e}, refit {refit}, statuses {first} {second}, off by {off:.0e}",
        outcomes.tolist(),
    )


def tally(name, way, seeds):
    """The counts of the outcomes, and the draws that are not the same."""
    counts, faults = collections.Counter(), []
    for seed in seeds:
        words, outcomes = draw(name, way, seed)
        counts.update(outcomes)
        faults += [f"seed {seed}: {words}: {outcomes}"] * (set(outcomes) != {"same"})
    return counts, faults


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for way in WAYS:
        total = collections.Counter()
        for name in CASES:
            if all(word in f"{way}: {name}" for word in sys.argv[2:]):
                counts, faults = tally(name, way, range(int(sys.argv[1])))
                total += counts
                print(
                    f"{way}: {name}",
                    dict(counts),
                    *sorted(faults, key=lambda f: "wrong" not in f)[:4],
                    sep="\n    ",
                    flush=True,
                )
        print(way, "in all", dict(total))
