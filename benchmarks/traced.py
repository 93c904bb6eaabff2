"""First and warm calls under `jit`, beside ALO for one model in plain JAX: `python benchmarks/traced.py [CASE...]`.

The plain version fits an ℓ1 penalty by sweeps of coordinate descent, which find the signs, and Newton's steps for
those. It checks no input and has no status. Each side runs in new processes, and its best times count.
"""

import functools
import json
import sys

import designs
import harness
import jax
import jax.numpy as jnp
import numpy as np

import alojax
from alojax import core, losses, regularizers

PROCESSES, SETS = 2, 20
CASES = {
    "through `core`": ("core", 200, 100),
    "`repair=False`": ("formula", 200, 100),
    "the same at 1000 × 500": ("formula", 1000, 500),
    "the default call": ("default", 200, 100),
    f"`vmap` over {SETS} responses": ("vmap", 200, 100),
    "the gradient of the risk": ("gradient", 200, 100),
    "a user's loss and penalty": ("own", 200, 100),
}


def log_loss(u, y):
    return jnp.logaddexp(0, u) - y * u


def plain(X, y, lambdas):
    columns, bounds = jnp.vstack([X.T, jnp.ones_like(y)]), jnp.append(jnp.ones(X.shape[1]), 0)

    def expansion(beta):
        mean = jax.nn.sigmoid(beta @ columns)
        return mean - y, mean * (1 - mean)

    def inverse_on_signs(beta, curvatures):
        active = columns * ((beta != 0) | (bounds == 0))[:, None]
        return active, jnp.linalg.inv((active * curvatures) @ active.T + jnp.diag((beta == 0) * bounds))

    def newton(beta, lam):
        slopes, curvatures = expansion(beta)
        active, inverse = inverse_on_signs(beta, curvatures)
        return beta - inverse @ (active @ slopes + lam * bounds * jnp.sign(beta))

    def improve(lam, state):
        slopes, curvatures = expansion(state[0])

        def coordinate(slopes, column):
            x, old, bound = column
            bend = x**2 @ curvatures
            pull = bend * old - x @ slopes
            new = jnp.sign(pull) * jnp.maximum(abs(pull) - lam * bound, 0) / bend
            return slopes + (new - old) * curvatures * x, new

        swept = jax.lax.scan(coordinate, slopes, (columns, state[0], bounds))[1]
        beta = newton(swept, lam)
        turning = beta * swept * bounds < 0  # The step stops at the first coefficient that reaches zero.
        shares = jnp.where(turning, swept / (swept - beta), 1)
        beta = jnp.where(turning & (shares == shares.min()), 0, swept + shares.min() * (beta - swept))
        gradient = columns @ expansion(beta)[0]
        excess = jnp.where(beta == 0, abs(gradient) - lam * bounds, abs(gradient + lam * bounds * jnp.sign(beta)))
        return beta, excess.max() / lam, state[2] + 1

    def at(beta, lam):
        fixed, start = jax.lax.stop_gradient((lam, (beta, jnp.inf, 0)))
        beta = jax.lax.while_loop(lambda s: (s[1] > 1e-9) & (s[2] < 100), functools.partial(improve, fixed), start)[0]
        slopes, curvatures = expansion(beta := newton(beta, lam))  # This last step carries the derivative.
        active, inverse = inverse_on_signs(beta, curvatures)
        hat = jnp.sum(active * (inverse @ active), axis=0)
        return beta, log_loss(beta @ columns + hat * slopes / (1 - curvatures * hat), y).mean()

    return jax.lax.scan(at, jnp.zeros(len(columns)), lambdas)[1]


def library(form, X, y, lambdas):
    model = (log_loss, regularizers.separable(jnp.abs)) if form == "own" else (losses.logistic(), regularizers.l1())
    if form != "core":
        return alojax.alo_path(X, y, *model, lambdas, repair=form == "default").risk
    problem = core.problem(X, y, *model)
    return core.risk(problem, jax.vmap(core.alo, (None, 0))(problem, core.solve_path(problem, lambdas)).predictions)


def measure(side, form, n, p):
    X, y = designs.toeplitz(int(n), int(p), family="binomial")
    y, run = y.astype(float), plain if side == "plain" else functools.partial(library, form)
    lambdas = designs.falling(0.9 * np.abs(X.T @ (y - y.mean())).max(), 1, 30)
    if form == "vmap":
        flips = np.random.default_rng(0).random((SETS, len(y))) < 0.03
        run, y = jax.vmap(run, (None, 0, None)), abs(y - flips)
    if form == "gradient":
        run = jax.grad(lambda X, y, lambdas, risk=run: risk(X, y, lambdas).sum(), argnums=2)
    ((first, warm, risk),) = harness.race(functools.partial(jax.jit(run), *jax.device_put((X, y, lambdas))), repeats=3)
    return first - warm, warm, np.ravel(risk).tolist()


if __name__ == "__main__":
    if sys.argv[1:2] in (["plain"], ["alojax"]):
        print(json.dumps(measure(*sys.argv[1:])))
        sys.exit()
    harness.machine()
    row = harness.table("logistic lasso", "compiling, s", "over plain", "warm, s", "over plain", "values differ by")
    for name, case in CASES.items():
        if case[0] in (sys.argv[1:] or case):
            runs = [[harness.apart(__file__, side, *case) for side in ("alojax", "plain")] for _ in range(PROCESSES)]
            ours, theirs = np.min([[side[:2] for side in run] for run in runs], axis=0)
            got, want = (np.array(side[2]) for side in runs[0])
            gap = f"{abs(got - want).max() / abs(want).max():.0e}"
            row(name, ours[0], ours[0] / theirs[0], ours[1], ours[1] / theirs[1], gap)
