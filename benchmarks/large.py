"""The default call on large public tables, beside R's 5-fold cv.glmnet: `python benchmarks/large.py`.

Both sides get the columns as they are, standardize them, and choose a grid of 50 λ. R gets X dense or sparse, whichever
is faster. Each side's accuracy is the largest violation of the optimality conditions on its own grid, relative to λ.
"""

import functools

import harness
import numpy as np
import peers
import scipy.special
import tables

import alojax

MEANS = {"gaussian": lambda u: u, "binomial": scipy.special.expit, "poisson": np.exp}
COLUMNS = "work", "fit + ALO, s", "accuracy", "peer", "peer, s", "its accuracy", "ratio"


def unit_log(y):
    """glmnet scales y, which would change its ridge part."""
    return np.log(y) / np.log(y).std()


# name: family, share of ℓ1, source, response, and its conversion
TABLES = {
    "insurance, logistic elastic net": ("binomial", 0.5, "ISLR/Caravan", "Purchase", tables.equals("Yes")),
    "loans, logistic lasso": ("binomial", 1, "modeldata/lending_club", "Class", tables.equals("bad")),
    "doctor visits, Poisson lasso": ("poisson", 1, "Ecdat/DoctorContacts", "mdu"),
    "wages, elastic net": ("gaussian", 0.5, "AER/CPS1988", "wage", unit_log),
    "diamonds, lasso": ("gaussian", 1, "ggplot2/diamonds", "price", unit_log),
    "fertility, logistic lasso": ("binomial", 1, "AER/Fertility", "morekids", tables.equals("yes")),
}


def accuracy(table, lambdas, coef, intercept):
    """In the units of the standardized columns, in which the penalty acts."""
    means, scales, coef = table.X.mean(0), table.X.std(0), np.asarray(coef)
    problem = (table.X - means) / scales, table.y, MEANS[table.family], table.regularizer.prox
    return harness.violation(*problem, np.asarray(lambdas), coef * scales, intercept + coef @ means)


def rows():
    """The cells of each table's row. Without R, those of the peer are empty."""
    for name, source in TABLES.items():
        table = tables.net(*source, scaled=False)
        call = functools.partial(alojax.alo_path, *table.arguments, standardize=True)
        ((_, warm, path),) = harness.race(call, repeats=2)
        assert harness.converged(path)
        work = "{} {:,} × {}".format(name, *table.X.shape)
        ours = work, warm, accuracy(table, path.lambdas, path.coef, path.intercept)
        if (peer := peers.cv_glmnet(table.X, table.y, table.family, table.ratio)) is None:
            yield *ours, "", "", "", ""
        else:
            yield *ours, "R's glmnet 5-fold", peer[0], accuracy(table, *peer[1:]), warm / peer[0]


if __name__ == "__main__":
    harness.machine()
    row = harness.table(*COLUMNS)
    for cells in rows():
        row(*cells)
