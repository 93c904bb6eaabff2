"""Random probes beside the factored leverages and `randalo`, on a 5000 × 5000 lasso: `python benchmarks/probes.py`."""

import functools

import harness
import jax
import numpy as np
import peers

import alojax

SIZE, PROBES, KEYS = 5000, 100, 3


def randalo(X, y, lam, coef, seed):
    import randalo
    import torch
    from sklearn.linear_model import Lasso

    model = Lasso(lam / len(y), fit_intercept=False)
    model.coef_, model.intercept_, model.n_features_in_ = coef, 0.0, X.shape[1]
    torch.manual_seed(seed)
    estimate = randalo.RandALO.from_sklearn(model, X, y)
    return float(estimate.evaluate(torch.nn.MSELoss(), n_matvecs=PROBES))


if __name__ == "__main__":
    harness.machine()
    rng = np.random.default_rng(0)
    X = rng.standard_normal((SIZE, SIZE))
    y = X[:, : SIZE // 10] @ rng.standard_normal(SIZE // 10) / np.sqrt(SIZE // 10) + rng.standard_normal(SIZE)
    lam = np.sqrt(SIZE)
    problem = X, y, alojax.losses.squared(), alojax.regularizers.l1(), [lam]
    coef = np.asarray(alojax.fit_path(*problem, fit_intercept=False).coef)
    print(f"The face has {np.count_nonzero(coef)} columns. Times leave out the fit.")
    run = functools.partial(alojax.alo, *problem, coef)
    ((_, seconds, path),) = harness.race(run, repeats=1)
    row = harness.table("leverages", "seconds", "largest error of the risk over keys")
    row("factored", seconds, "")
    estimates = {f"{PROBES} probes": lambda seed: run(probes=PROBES, key=jax.random.key(seed)).risk[0]}
    if peers.installed("randalo"):
        estimates[f"randalo, {PROBES} probes"] = functools.partial(randalo, X, y, lam, coef[0])
    for name, estimate in estimates.items():
        times, risks = zip(*(harness.once(functools.partial(estimate, seed)) for seed in range(KEYS)), strict=True)
        row(name, min(times), f"{np.abs(np.array(risks) / path.risk[0] - 1).max():.2%}")
