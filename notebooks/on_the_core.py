# %% [markdown]
# # Building on the core
# `alojax.core` is the method as plain functions. Here it judges a model that optax has fitted, and then runs a
# simulation study as one compiled program.

# %%
import os

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import scale

from alojax import Status, core, losses, regularizers

jax.config.update("jax_enable_x64", True)
SMALL = "ALOJAX_SMALL" in os.environ  # A quick run, to check that the notebook works.

# %% [markdown]
# ## ALO for a model fitted by optax
# A sparse group lasso on the Wisconsin breast cancer data (Wolberg, Street and Mangasarian). Each of ten measurements
# has three columns, which form a group. The loop is the usual one: optax takes a gradient step, and the penalty's own
# `prox` follows. `adopt` takes the result as it is, and says whether it is a solution.

# %%
X, y = load_breast_cancer(return_X_y=True)
X = scale(X)
loss, penalty = losses.logistic(), regularizers.l1() + regularizers.group_lasso(np.arange(30) % 10)
problem = core.problem(X, y, loss, penalty)
rate = 4 / np.linalg.norm(X, 2) ** 2
optimizer = optax.sgd(rate)


def train(lam, steps):
    def step(_, carry):
        params, state = carry
        gradient = jax.grad(lambda params: loss(X @ params[0] + params[1], y).sum())(params)
        updates, state = optimizer.update(gradient, state)
        coef, intercept = optax.apply_updates(params, updates)
        return (penalty.prox(coef, rate * lam), intercept), state

    params = jnp.zeros(30), jnp.zeros(())
    return jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]


@jax.jit
def judged(lam, steps):
    coef, intercept = train(lam, steps)
    left_out = core.alo(problem, core.adopt(problem, lam, coef, intercept))
    return core.risk(problem, left_out.predictions), core.risk(problem, X @ coef + intercept), left_out.status


for steps in (100, 100_000):
    risk, _, status = judged(1.0, steps)
    print(f"after {steps:,} steps: {Status(int(status)).name}, left-out log loss {risk:.4f}")

lambdas = np.geomspace(20, 2 if SMALL else 0.2, 3 if SMALL else 12)
left_out, training, status = np.array([judged(lam, 400_000) for lam in lambdas]).T
assert not status.any()
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.loglog(lambdas, left_out, "o-", label="left out, by ALO")
axes.loglog(lambdas, training, "--", label="on the training rows")
axes.set(xlabel="λ", ylabel="log loss", title="A sparse group lasso fitted by optax")
axes.legend()
plt.show()

# %% [markdown]
# ## A simulation study under `jit` and `vmap`
# How well does ALO estimate the true risk of the lasso, and how much is lost by taking its λ? Each replication draws
# its data inside the program. With independent standard normal columns the true risk is 1 + ‖β̂ − β‖² + b̂₀².

# %%
n, p, replications = (60, 30, 8) if SMALL else (200, 100, 300)
beta = np.where(np.arange(p) < 10, 0.5, 0)
lambdas = np.sqrt(n) * np.geomspace(6, 0.2, 25)


def replicate(key):
    first, second = jax.random.split(key)
    X = jax.random.normal(first, (n, p))
    problem = core.problem(X, X @ beta + jax.random.normal(second, (n,)), losses.squared(), regularizers.l1())
    fits = core.solve_path(problem, lambdas)
    left_out = jax.vmap(core.alo, (None, 0))(problem, fits)
    truth = 1 + jnp.sum((fits.coef - beta) ** 2, axis=1) + fits.intercept**2
    return core.risk(problem, left_out.predictions), truth, left_out.status


estimate, truth, status = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), replications))
assert not status.any()
regret = 100 * (truth[np.arange(replications), estimate.argmin(1)] / truth.min(1) - 1)
print(f"excess risk at ALO's λ: median {np.median(regret):.1f}%, ninth decile {np.quantile(regret, 0.9):.1f}%")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
left.fill_between(lambdas, *np.quantile(estimate, [0.1, 0.9], axis=0), alpha=0.2, label="ALO, 80% of the replications")
left.semilogx(lambdas, estimate.mean(0), label="ALO, mean")
left.semilogx(lambdas, truth.mean(0), "k--", label="true risk, mean")
left.set(xlabel="λ", ylabel="squared error")
left.legend()
right.hist(regret, bins=30)
right.set(xlabel="true risk at ALO's λ over the least, %", ylabel="replications")
plt.show()
