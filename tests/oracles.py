"""Fits by CVXPY, and ALO from them in dense NumPy."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.linalg
from catalogue import TIE


def minimize(objective, constraints=()):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Clarabel warns when it stops just short of these tolerances.
        problem = cp.Problem(cp.Minimize(objective), list(constraints))
        problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    assert problem.status.startswith("optimal")
    return problem.value


def project(constraint, z):
    x = cp.Variable(z.size)
    minimize(cp.sum_squares(x - z), constraint.expression(x))
    return x.value


def fit(X, y, loss, penalty, lam, constraint=None, fit_intercept=True, weights=None, offset=0.0):
    """β, the intercept, and each row's weighted slope."""
    beta, level, u = cp.Variable(X.shape[1]), cp.Variable(), cp.Variable(len(y))
    weights = np.ones(len(y)) if weights is None else weights
    link = X @ beta + level + offset == u
    rules = [link, *([] if fit_intercept else [level == 0]), *(constraint.expression(beta) if constraint else [])]
    minimize(weights @ loss.expression(u, y) + lam * penalty.expression(beta), rules)
    return beta.value, float(level.value), link.dual_value


def refits(X, y, loss, penalty, lam, groups, weights=None, offset=None, **options):
    """Each row's prediction from a fit without its group."""
    weights, offset = np.ones(len(y)) if weights is None else weights, np.zeros(len(y)) if offset is None else offset
    predictions = np.zeros(len(y))
    for group in np.unique(groups):
        out = groups == group
        beta, level, _ = fit(
            X[~out], y[~out], loss, penalty, lam, weights=weights[~out], offset=offset[~out], **options
        )
        predictions[out] = X[out] @ beta + level + offset[out]
    return predictions


def alo(X, y, loss, penalty, lam, constraint=None, fit_intercept=True, weights=None, offset=0.0, groups=None):
    """β, the intercept, and the predictions of one Newton step on the face, taken anew for each row or group."""
    n, p = X.shape
    weights, groups = np.ones(n) if weights is None else weights, np.arange(n) if groups is None else groups
    beta, level, slopes = fit(X, y, loss, penalty, lam, constraint, fit_intercept, weights, offset)
    u = X @ beta + level + offset
    pinned, curvature = penalty.face(beta, -X.T @ slopes / lam)
    curvature = lam * curvature
    if constraint:  # Its multiplier matters only if it is curved, and those are tested with the ridge.
        more, bend = constraint.face(beta, -X.T @ slopes - lam * beta)
        pinned, curvature = np.vstack([pinned, more]), curvature + bend
    Z = np.column_stack([X, np.ones(n)])
    pinned = scipy.linalg.block_diag(pinned, np.ones((int(not fit_intercept), 1)))
    curvature, h = scipy.linalg.block_diag(curvature, 0), weights * loss.curvature(u, y)
    on_kink, predictions = np.abs(loss.distance_to_kink(u, y)) < TIE, np.zeros(n)
    for group in np.unique(groups):
        out = groups == group
        B = scipy.linalg.null_space(np.vstack([pinned, Z[on_kink & ~out], np.zeros(p + 1)]), rcond=1e-9)
        hessian = Z[~out].T * h[~out] @ Z[~out] + curvature
        step = B @ np.linalg.solve(B.T @ hessian @ B, B.T @ Z[out].T @ slopes[out])
        if constraint:
            step[:p] = project(constraint, beta + step[:p]) - beta
        predictions[out] = u[out] + Z[out] @ step
    return beta, level, predictions
