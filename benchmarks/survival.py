"""The default Cox call beside 10-fold cross-validation by its peers: `python benchmarks/survival.py [STUDY ...]`.

The studies are SurvSet's, standardized. A regret is the log partial likelihood, under exact leave-one-out, that a
choice of λ loses against the best λ. Peers that are not installed are skipped. R needs the package glmnet, and glmstar
an environment without python-glmnet, since both are imported as `glmnet`.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings

import harness
import numpy as np
import pandas as pd
import peers
from SurvSet.data import SurvLoader

import alojax
from alojax import losses, regularizers

L1_RATIOS = {"whas500": 1.0, "GBSG2": 1.0, "nki70": 1.0, "NSBCD": 1.0, "DBCD": 1.0, "dataOvarian1": 0.5}
FOLDS = 10
R_SCRIPT = """
suppressMessages({library(glmnet); library(survival)})
given <- commandArgs(TRUE)
table <- as.matrix(read.csv(given[1], header = FALSE))
run <- function() {
  set.seed(0)
  y <- Surv(table[, 1], table[, 2])
  seconds <- system.time(fit <- cv.glmnet(table[, -(1:2)], y, family = "cox", alpha = as.numeric(given[2])))[3]
  c(seconds, fit$lambda.min)
}
found <- run()
cat(if (found[1] < 1) run() else found)
"""
FIRST_CALL = """
import numpy, alojax
X, time, event, ratio = numpy.load({!r}).values()
alojax.alo_path(X, alojax.survival(time, event), alojax.losses.cox(), alojax.regularizers.elastic_net(ratio))
"""


def load(name):
    frame = SurvLoader().load_dataset(ds_name=name)["df"]
    table = pd.get_dummies(
        frame.filter(regex="^(num|fac)_"), columns=frame.filter(regex="^fac_").columns, drop_first=True
    )
    X = table.astype(float).fillna(table.median()).to_numpy()
    X = X[:, X.std(0) > 0]
    # Only the order of the times counts, and glmnet refuses a time of zero.
    return (X - X.mean(0)) / X.std(0), frame.time.rank(method="dense").to_numpy(), frame.event.to_numpy() > 0


def cv_glmnet(X, time, event, ratio):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/study.csv", np.column_stack([time, event, X]), delimiter=",")
        with open(f"{folder}/run.R", "w") as script:
            script.write(R_SCRIPT)
        command = ["Rscript", script.name, f"{folder}/study.csv", str(ratio)]
        return map(float, subprocess.run(command, capture_output=True, check=True, text=True).stdout.split())


def glmstar(X, time, event, ratio):
    from glmnet import CoxNet
    from glmnet.cox import CoxFamily
    from sklearn.model_selection import KFold

    def run():
        y = pd.DataFrame({"event": time, "status": event * 1})
        model = CoxNet(family=CoxFamily(event_id="event", status_id="status"), alpha=ratio).fit(X, y)
        scores = model.cross_validation_path(X, y, cv=KFold(FOLDS, shuffle=True, random_state=0))[1]
        return scores.index_best.iloc[0]

    return warm(run)


def scikit_survival(X, time, event, ratio):
    """It has no cross-validated path, so this fits one in each fold and takes the best mean C, its own score."""
    from sklearn.model_selection import StratifiedKFold
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.metrics import concordance_index_censored
    from sksurv.util import Surv

    def run():
        y = Surv.from_arrays(event, time)
        alphas = CoxnetSurvivalAnalysis(l1_ratio=ratio, alpha_min_ratio=0.01).fit(X, y).alphas_
        total = np.zeros(alphas.size)
        for train, test in StratifiedKFold(FOLDS, shuffle=True, random_state=0).split(X, event):
            scores = X[test] @ CoxnetSurvivalAnalysis(l1_ratio=ratio, alphas=alphas).fit(X[train], y[train]).coef_
            total[: scores.shape[1]] += [concordance_index_censored(event[test], time[test], u)[0] for u in scores.T]
        return alphas[total.argmax()]

    return warm(run)


def warm(run):
    """The seconds and the result of a call; of a second one if imports could count."""
    found = harness.once(run)
    return harness.once(run) if found[0] < 2 else found


def has_glmstar():
    return peers.installed("glmnet") and hasattr(__import__("glmnet"), "CoxNet")


def first_call(*study):
    """The seconds of a new process that makes the default call, and of one that only starts JAX."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/study.npz", *study)
        scripts = FIRST_CALL.format(f"{folder}/study.npz"), "import jax.numpy as jnp; jnp.ones(3).block_until_ready()"
        return [harness.once(lambda s=s: subprocess.check_call([sys.executable, "-c", s]))[0] for s in scripts]


def compare(name, rivals):
    (X, time, event), ratio = load(name), L1_RATIOS.get(name, 1.0)
    problem = X, alojax.survival(time, event), losses.cox(), regularizers.elastic_net(ratio)
    ((_, seconds, path),) = harness.race(lambda: alojax.alo_path(*problem), repeats=2)
    lambdas, index = np.asarray(path.lambdas), alojax.select(path)
    results = [(seconds, lambdas[index])]
    results += [(spent, len(X) * alpha) for spent, alpha in (rival(X, time, event, ratio) for rival in rivals)]
    # The exact risk at every choice, and at the λ of the grid around ours.
    near = np.delete(lambdas, index)[max(index - 3, 0) : index + 3]
    exact = len(X) * np.asarray(alojax.loo_path(*problem, [*(lam for _, lam in results), *near]).risk)
    process, start = first_call(X, time, event, ratio)
    cells = [f"{spent:.2f} ({risk - exact.min():.1f})" for (spent, _), risk in zip(results, exact, strict=False)]
    return name, f"{X.shape[0]} × {X.shape[1]}", int(event.sum()), *cells, f"{(process - seconds) / start:.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    harness.machine()
    known = {
        "`cv.glmnet`": shutil.which("Rscript") and cv_glmnet,
        "glmstar": has_glmstar() and glmstar,
        "scikit-survival": peers.installed("sksurv") and scikit_survival,
    }
    found = {name: rival for name, rival in known.items() if rival}
    row = harness.table(
        "study", "size", "events", "alojax, s (regret)", *found, "first call beyond warm, in JAX starts"
    )
    for study in sys.argv[1:] or L1_RATIOS:
        row(*compare(study, found.values()))
