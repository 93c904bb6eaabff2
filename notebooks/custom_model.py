# %% [markdown]
# # A model of your own, from the formula to the tuned fit
# The loss is an expectile's, which weighs errors on one side more: ℓ(u, y) = |τ − 1(y < u)| (y − u)².
# The penalty is the reverse Huber function: r(b) = |b| up to 1, and (b² + 1)/2 beyond. Neither is built in.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import alojax
from alojax import losses, regularizers

jax.config.update("jax_num_cpu_devices", 4)  # These stand in for accelerators in the sweep below.


def expectile(u, y):
    return jnp.where(y > u, 0.8, 0.2) * (y - u) ** 2


reverse_huber = regularizers.separable(lambda b: jnp.where(jnp.abs(b) <= 1, jnp.abs(b), (b**2 + 1) / 2))

rng = np.random.default_rng(0)
X = rng.standard_normal((160, 40))
y = X[:, :5] @ [2.0, -1.5, 1.0, 0.5, 0.3] + rng.standard_normal(160)

path = alojax.alo_path(X, y, expectile, reverse_huber, n_lambdas=24)
print(path)

# %%
figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
alojax.plot.risk(path, axes[0])
alojax.plot.coefficients(path, axes[1])
_ = alojax.plot.influence(path, X, axes[2])

# %% [markdown]
# ## A sweep across devices
# Shard `lambdas`, and each device solves its share.

# %%
mesh = jax.make_mesh((jax.device_count(),), ("devices",))
lambdas = jax.device_put(path.lambdas, jax.NamedSharding(mesh, jax.P("devices")))
swept = alojax.alo_path(X, y, expectile, reverse_huber, lambdas)
print(f"On {mesh.size} devices the risks differ by {np.abs(np.asarray(swept.risk) - path.risk).max():.1e}.")

# %% [markdown]
# ## One λ for each of 20 groups of features
# No grid can search 20 dimensions, but the risk has a gradient. Four of these groups matter.

# %%
group = np.arange(200) // 10
beta = rng.standard_normal(200) * (group < 4) / 4
X, X_test = rng.standard_normal((200, 200)), rng.standard_normal((5000, 200))
y, y_test = (rows @ beta + rng.standard_normal(len(rows)) for rows in (X, X_test))

single = alojax.alo_path(X, y, losses.squared(), regularizers.ridge())


def model(log_lambdas):
    return alojax.alo_path(X, y, losses.squared(), regularizers.ridge(jnp.exp(log_lambdas)[group]), [1.0])


tuned = alojax.tune(model, jnp.full(20, jnp.log(single.lambdas[alojax.select(single)])), steps=60)
best_single, by_group = (
    np.mean((alojax.predict(fit, X_test) - y_test) ** 2, axis=1).min() for fit in (single, tuned.path)
)
print(f"Held-out squared error: {best_single:.3f} with the best single λ, {by_group:.3f} with one for each group.")
assert by_group < best_single

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(tuned.risks)
left.set(xlabel="step", ylabel="left-out risk")
right.bar(np.arange(20), np.exp(tuned.params))
_ = right.set(xlabel="group", ylabel="λ", yscale="log", xticks=range(0, 20, 2))
