# %% [markdown]
# # Ten classes, one model
# A multinomial lasso on the 8 × 8 handwritten digits of Alpaydin and Kaynak, which scikit-learn ships.

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits

import alojax
from alojax import losses, regularizers

X, y = load_digits(return_X_y=True)
path = alojax.alo_path(X, y, losses.multinomial(), regularizers.l1())
print(path)

# %% [markdown]
# The left-out predictions are scores for each class, so they also give the error rate, with no further fit.

# %%
best = alojax.select(path)
errors = np.mean(path.classes[np.argmax(path.predictions, axis=-1)] != y, axis=1)
print(f"λ = {path.lambdas[best]:.3g} misreads {errors[best]:.1%} of left-out digits.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
alojax.plot.risk(path, left).set(ylabel="left-out log loss", yscale="log", ylim=(0.08, 3))
right.loglog(path.lambdas, errors, marker=".")
right.set(xlabel="λ", ylabel="left-out error rate")
plt.show()

# %% [markdown]
# ## The pixels that speak for each digit (red), and against it (blue)

# %%
coef = np.asarray(path.coef[best])
figure, axes = plt.subplots(2, 5, figsize=(8, 3.6), layout="constrained")
for ax, label, pixels in zip(axes.flat, path.classes, coef.T, strict=True):
    ax.imshow(pixels.reshape(8, 8), cmap="RdBu_r", vmin=-0.6, vmax=0.6)
    ax.set(title=label, xticks=[], yticks=[])
plt.show()
