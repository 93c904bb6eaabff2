# %% [markdown]
# # ALO beside exact leave-one-out
# The simulations of §9.1 in Wang et al. (arXiv:1810.02716). Run this from the `notebooks` folder: it takes the seven
# designs from `benchmarks/designs.py`.
#
# **Differences from the paper.**
# - Sizes are a third to a tenth of the paper's, with 8 λ, so that exact leave-one-out of every model takes minutes.
#   ALO's error shrinks with size, so the gaps here are wider than there.
# - Ridge is ½‖β‖² throughout, and λ is on the scale of the summed loss. The grids are ours where the paper's would
#   show only a flat part or it gives none.
# - The three lasso settings have n/10 true coefficients, as in the paper's caption; its text says n/5.
# - Where ALO is undefined the paper's curves shoot up. Ours have no point there.

# %%
import os
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

import alojax
from alojax import losses, regularizers

SMALL = "ALOJAX_SMALL" in os.environ  # A quick run, to check that the notebook works.

sys.path.insert(0, "../benchmarks")
import designs  # noqa: E402

warnings.simplefilter("ignore", alojax.StatusWarning)  # Some grids end in saturation.
COUNT = 3 if SMALL else 8


def compare(ax, title, model, intercept=False):
    options = model.options | {"fit_intercept": intercept}
    exact = alojax.loo_path(*model.arguments, **options)
    alo = alojax.alo_path(*model.arguments, repair=False, **options)  # The paper's formula in every row.
    assert np.isfinite(exact.risk).all()
    ax.plot(model.lambdas, exact.risk, "o-", label="leave-one-out")
    ax.plot(model.lambdas, alo.risk, "x--", label="ALO")
    ax.set(xscale="log", xlabel="λ", title=f"{title}, {len(model.y)} × {model.X[0].size}")
    ax.minorticks_off()
    if np.any(alo.risk > 3 * exact.risk.max()):  # Near saturation ALO leaves the picture.
        ax.set_ylim(0, 3 * exact.risk.max())


def panels(rows, columns):
    return plt.subplots(rows, columns, figsize=(3.1 * columns, 2.5 * rows), layout="constrained", squeeze=False)[1]


# %% [markdown]
# ## The seven models, with n > p and with n < p

# %%
axes = panels(4, 4)
models = list(designs.PAPER)[:: 6 if SMALL else 1]
for ax, (make, p) in zip(axes.flat, [(make, p) for make in models for p in (36, 144)], strict=False):
    compare(ax, make.__name__.replace("_", " "), make(np.random.default_rng(0), 80, p, COUNT))
for ax in axes.flat[2 * len(models) :]:
    ax.set_axis_off()
_ = axes[0, 0].legend()

# %% [markdown]
# ## The lasso: misspecified, with heavy tails, and with correlated columns
# These have the paper's size.

# %%
rng = np.random.default_rng(0)
n, p, k = (60, 120, 6) if SMALL else (300, 600, 30)
X, beta = rng.standard_normal((n, p)) / np.sqrt(k), rng.standard_normal(p) * (rng.permutation(p) < k)
correlated = X @ np.linalg.cholesky(0.8 ** (1 + np.abs(np.arange(p) - np.arange(p)[:, None]))).T
noisy = X @ beta + 0.5 * rng.standard_normal(n)
settings = {
    "misspecified": (X, np.sign(noisy) * np.sqrt(np.abs(noisy))),
    "heavy tails": (X, X @ beta + 0.5 * rng.standard_t(3, n) / np.sqrt(3)),
    "correlated": (correlated, correlated @ beta + 0.5 * rng.standard_normal(n)),
}
axes = panels(1, 3)
for ax, (title, data) in zip(axes.flat, settings.items(), strict=True):
    compare(
        ax, title, designs.Model(*data, losses.squared(), regularizers.l1(), n * np.geomspace(3.16e-2, 3.16e-3, 25))
    )
_ = axes[0, 0].legend()

# %% [markdown]
# ## With an intercept

# %%
axes = panels(2, 3)
for row, p in zip(axes, (36,) if SMALL else (36, 144), strict=False):
    X = rng.standard_normal((80, p)) / np.sqrt(80)
    y = 1 + X @ (rng.uniform(-3, 3, p) * (rng.permutation(p) < 20)) + 0.8 * rng.standard_normal(80)
    compare(
        row[0], "lasso", designs.Model(X, y, losses.squared(), regularizers.l1(), np.geomspace(3, 0.2, COUNT)), True
    )
    for ax, make in zip(row[1:], (designs.svm, designs.positive_ridge), strict=True):
        compare(ax, make.__name__.replace("_", " "), make(rng, 80, p, COUNT), True)
_ = axes[0, 0].legend()
