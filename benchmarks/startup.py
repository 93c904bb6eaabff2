"""A new process's first path at 300 × 600, beside a process that only starts JAX: `python benchmarks/startup.py`."""

import functools
import subprocess
import sys
import tempfile

import designs
import harness
import numpy as np
import peers

IMPORTS = "import jax.numpy as jnp; from alojax import alo_path, constraints, losses, regularizers as R; "
OWN = "lambda u, y: jnp.where(y > u, 0.8, 0.2) * (y - u) ** 2, R.separable(lambda b: jnp.abs(b) + b**2 / 1000)"
CALLS = {
    "lasso, jnp arrays": "jnp.asarray(X), jnp.asarray(y), losses.squared(), R.l1(), lambdas",
    "logistic lasso": "X, labels, losses.logistic(), R.l1(), logistic",
    "group lasso": "X, y, losses.squared(), R.group_lasso(numpy.arange(600) // 10), grouped",
    "nuclear norm": "X.reshape(300, 20, 30), y, losses.squared(), R.nuclear(), nuclear",
    "nonnegative lasso": "X, y, losses.squared(), R.l1(), lambdas, constraint=constraints.nonnegative()",
    "the README's own pair": f"X, y, {OWN}, lambdas",
}
PEERS = {
    "lasso, jnp arrays": "ElasticNet(lambda_path=lambdas / 300, n_splits=5, standardize=False).fit(X, y)",
    "logistic lasso": "LogitNet(lambda_path=logistic / 300, n_splits=5, standardize=False).fit(X, labels)",
}


def table():
    """Print it, and return the ratios by work and peer."""
    (X, y), labels = designs.toeplitz(300, 600), designs.toeplitz(300, 600, family="binomial")[1]
    pull = X.T @ (y - y.mean())
    tops = {
        "lambdas": np.abs(pull).max(),
        "logistic": np.abs(X.T @ (labels - labels.mean())).max(),
        "grouped": np.linalg.norm(pull.reshape(-1, 10), axis=1).max() / 10**0.5,
        "nuclear": np.linalg.norm(pull.reshape(20, 30), 2),
    }
    row, ratios = harness.table("first path", "process, s", "over starting JAX", "over glmnet's 5-fold process"), {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            f"{folder}/data.npz", X=X, y=y, labels=labels, **{k: designs.falling(t, 2, 50) for k, t in tops.items()}
        )
        load = f"import numpy; globals().update(numpy.load({folder + '/data.npz'!r})); "
        for name, call in CALLS.items():
            scripts = [
                f"{IMPORTS}alo_path({call}).risk.block_until_ready()",
                "import jax.numpy as jnp; jnp.ones(3).block_until_ready()",
            ]
            scripts += [f"from glmnet import *; {PEERS[name]}"] if name in PEERS and peers.installed("glmnet") else []
            runs = (
                functools.partial(subprocess.check_call, [sys.executable, "-W", "ignore", "-c", load + s])
                for s in scripts
            )
            ours, *others = (min(first, later) for first, later, _ in harness.race(*runs, repeats=1))
            row(name, ours, *(ours / other for other in others), *[""] * (2 - len(others)))
            ratios |= {
                (f"first call: {name}", peer): ours / t
                for peer, t in zip(["JAX", "glmnet 5-fold"], others, strict=False)
            }
    return ratios


if __name__ == "__main__":
    harness.machine()
    table()
