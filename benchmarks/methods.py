"""What each row of the table of refits earns: `python benchmarks/refits.py [method ...]`.

For a problem that a method is meant for, this times `loo_path` with the whole table, and with that row taken out.
"""

import functools
import sys
from unittest import mock

import designs
import harness
import numpy as np

import alojax
from alojax import losses, regularizers
from alojax._fast.refits import table

GROUPS = regularizers.group_lasso(np.arange(60) // 4)
# The method, then the shape, the family, the model, and λ as a share of the largest.
PROBLEMS = {
    "unmoved": ((2000, 100), "gaussian", losses.epsilon_insensitive(1.5), regularizers.l1(), 0.01),
    "coarse walk": ((200, 800), "gaussian", losses.squared(), regularizers.l1(), 0.02),
    "walk": ((600, 300), "gaussian", losses.squared(), regularizers.l1(), 0.01),
    "downdate": ((1000, 60), "binomial", losses.logistic(), GROUPS, 0.05),
    "lockstep": ((150, 600), "binomial", losses.logistic(), regularizers.l1(), 0.1),
    "working set": ((100, 60), "gaussian", losses.squared(), GROUPS, 0.05),
}


def without(name, function):
    with mock.patch.object(table, "METHODS", [method for method in table.METHODS if method.name != name]):
        return function()


if __name__ == "__main__":
    harness.machine()
    row = harness.table("method", "n × p", "with it, s", "without it, s", "ratio", "largest difference")
    for name in sys.argv[1:] or PROBLEMS:
        shape, family, loss, penalty, share = PROBLEMS[name]
        X, y = designs.toeplitz(*shape, family=family)
        groups = np.arange(len(y)) // 25 if name == "working set" else None  # Too large for the methods above it
        lambdas = share * np.abs(X.T @ (y - y.mean())).max() * np.array([1.2, 1])
        run = functools.partial(alojax.loo_path, X, y, loss, penalty, lambdas, groups=groups)
        (_, fast, path), (_, slow, other) = harness.race(run, functools.partial(without, name, run), repeats=2)
        row(
            name,
            "{} × {}".format(*shape),
            fast,
            slow,
            fast / slow,
            float(np.abs(path.predictions - other.predictions).max()),
        )
