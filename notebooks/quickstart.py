# %% [markdown]
# # Quickstart
# Tune a regression and a classifier, each from one fit, on data that scikit-learn ships.

# %%
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.preprocessing import PolynomialFeatures, scale

import alojax
from alojax import losses, regularizers

# %% [markdown]
# ## A lasso
# Ten measurements of 442 patients, and their products. alojax never standardizes, so do that first.

# %%
diabetes = load_diabetes()
products = PolynomialFeatures(2, interaction_only=True, include_bias=False)
X = scale(products.fit_transform(diabetes.data))

lasso = alojax.alo_path(X, diabetes.target, losses.squared(), regularizers.l1())
print(lasso)

best = alojax.select(lasso)
kept = products.get_feature_names_out(diabetes.feature_names)[np.flatnonzero(lasso.coef[best])]
print(f"\nDiabetes: λ = {lasso.lambdas[best]:.4g} keeps {', '.join(name.replace(' ', '×') for name in kept)}.\n")

# %% [markdown]
# ## A logistic elastic net
# Labels can be strings. The one that sorts last, here "malignant", is the positive class.

# %%
cancer = load_breast_cancer()
labels = cancer.target_names[cancer.target]

logistic = alojax.alo_path(scale(cancer.data), labels, losses.logistic(), regularizers.elastic_net(0.5))
best = alojax.select(logistic, rule="1se")
errors = np.mean((logistic.predictions[best] > 0) != (labels == "malignant"))
print(
    f"Breast cancer: λ = {logistic.lambdas[best]:.4g} keeps {np.count_nonzero(logistic.coef[best])} of 30 features, "
    f"and misclassifies {errors:.1%} of left-out rows."
)

# %% [markdown]
# ## The risk curves

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
alojax.plot.risk(lasso, left).set(title="Diabetes, lasso", ylabel="left-out squared error")
alojax.plot.risk(logistic, right).set(title="Breast cancer, logistic elastic net", ylabel="left-out log loss")
figure.savefig("quickstart.png", dpi=120)
print("Saved quickstart.png.")
