"""Least squares on a swept Gram matrix: the lasso's homotopy in λ, and that in yᵢ to the fit without a row."""
