"""What each faster route and refit method earns: `python benchmarks/methods.py [name ...]`.

On a problem that it is meant for, this times the library with it and without it, each in a process of its own.
"""

import contextlib
import functools
import json
import sys

import designs
import harness
import numpy as np

import alojax
from alojax import losses, regularizers
from alojax._fast.plan import without

FORMULA, EXACT = functools.partial(alojax.alo_path, repair=False), alojax.loo_path
GROUPS, L1, RIDGE = regularizers.group_lasso(np.arange(60) // 4), regularizers.l1(), regularizers.ridge()
PATH = np.geomspace(0.9, 0.01, 50)
# The call, the shape, the family, the model, and the λ as shares of the largest.
PROBLEMS = {
    "lasso": (FORMULA, (800, 800), "gaussian", losses.squared(), L1, PATH),
    "ridge": (FORMULA, (1600, 800), "gaussian", losses.squared(), RIDGE, PATH),
    "svm": (FORMULA, (300, 600), "binomial", losses.hinge(), RIDGE, PATH[::5]),
    "kinks": (EXACT, (500, 20), "gaussian", losses.quantile(), L1, [0.1]),
    "working set": (FORMULA, (400, 800), "binomial", losses.logistic(), L1, PATH),
    "walk": (EXACT, (200, 800), "gaussian", losses.squared(), L1, [0.024, 0.02]),
    "near kinks": (EXACT, (10_000, 20), "gaussian", losses.quantile(), L1, [0.01]),
    "downdate": (EXACT, (1000, 60), "binomial", losses.logistic(), GROUPS, [0.06, 0.05]),
    "lockstep": (EXACT, (150, 600), "binomial", losses.logistic(), L1, [0.12, 0.1]),
}


def timed(name, present):
    """The seconds of the first and of the warm call, and the risks."""
    call, shape, family, loss, penalty, shares = PROBLEMS[name]
    X, y = designs.toeplitz(*shape, family=family)
    lambdas = np.abs(X.T @ (y - y.mean())).max() * np.array(shares)
    with contextlib.nullcontext() if present else without(name):
        ((first, warm, path),) = harness.race(functools.partial(call, X, y, loss, penalty, lambdas), repeats=2)
    return first, warm, path.risk.tolist()


if __name__ == "__main__" and sys.argv[1:2] == ["--one"]:
    print(json.dumps(timed(sys.argv[2], sys.argv[3] == "True")))
elif __name__ == "__main__":
    harness.machine()
    row = harness.table(
        "name", "n × p", "first, s", "times that without", "warm, s", "times that without", "risks differ by"
    )
    for name in sys.argv[1:] or PROBLEMS:
        ours, other = (harness.apart(__file__, "--one", name, present) for present in (True, False))
        known = np.isfinite(ours[2])
        differ = np.max(abs(np.array(other[2])[known] / np.array(ours[2])[known] - 1))
        shape = "{} × {}".format(*PROBLEMS[name][1])
        row(name, shape, ours[0], other[0] / ours[0], ours[1], other[1] / ours[1], f"{differ:.0e}")
