# %% [markdown]
# # The bias of 5-fold cross-validation
# Figure 1 of Wang et al. (arXiv:1810.02716). With about as many features as rows, a fit to four fifths of the rows is
# much worse than the fit to all, so 5-fold overstates the risk. Leave-one-out and ALO do not.
#
# **Differences from the paper.** It has 5000 × 4000, and gives neither the sparsity nor the noise. This is 1000 × 800,
# which makes exact leave-one-out affordable, with 300 true coefficients and a noise variance of 0.1.
# Every fold keeps the same λ.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import alojax
from alojax import losses, regularizers

SMALL = "ALOJAX_SMALL" in os.environ  # A quick run, to check that the notebook works.

n, p, k = (100, 80, 30) if SMALL else (1000, 800, 300)
rng = np.random.default_rng(0)
X = rng.standard_normal((n, p))
beta = np.append(rng.choice([-1.0, 1.0], k), np.zeros(p - k)) / np.sqrt(k)
y = X @ beta + np.sqrt(0.1) * rng.standard_normal(n)

model = losses.squared(), regularizers.l1(), np.sqrt(n) * np.geomspace(1.5, 0.04, 16)
alo = alojax.alo_path(X, y, *model, fit_intercept=False)
loo = alojax.loo_path(X, y, *model, fit_intercept=False)
folds = alojax.loo_path(X, y, *model, fit_intercept=False, groups=np.arange(n) % 5)
# The columns are independent with unit variance, so the risk on new rows is known.
true = 0.1 + np.sum((np.asarray(alo.coef) - beta) ** 2, axis=1)

# %%
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.plot(alo.lambdas, true, color="black", label="true risk")
ax.plot(alo.lambdas, folds.risk, "s-", label="5-fold")
ax.plot(alo.lambdas, loo.risk, "o-", label="leave-one-out")
ax.plot(alo.lambdas, alo.risk, "x--", label="ALO")
ax.set(xscale="log", xlabel="λ", ylabel="squared error", title=f"Lasso, {n} × {p}")
ax.minorticks_off()
ax.set_xticks([2, 5, 10, 20, 40], [2, 5, 10, 20, 40])
ax.legend()
print(
    f"Least: true {true.min():.3f}, ALO {alo.risk.min():.3f}, exact {loo.risk.min():.3f}, 5-fold {folds.risk.min():.3f}"
)
