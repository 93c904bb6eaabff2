"""Small survival studies, and the Cox model written from its definition."""

import numpy as np
import scipy.optimize
import scipy.special
from samples import N, P

import alojax


def study(n=N, p=P, seed=0, ties=True, strata=0, late=False):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 1
    event, censored = rng.exponential(np.exp(X[:, 1] - X[:, 0])), rng.exponential(3, n)
    time = np.ceil(4 * np.minimum(event, censored)) if ties else np.minimum(event, censored)
    start = np.floor(time * rng.random(n)) * (rng.random(n) < 0.6) if late else None
    labels = np.array(list("abcdefgh"))[rng.integers(strata, size=n)] if strata else None
    return X, alojax.survival(time, event < censored, start=start, strata=labels)


def at_risk(y, i):
    return (y.strata == y.strata[i]) & (y.time >= y.time[i]) & (y.start is None or y.start < y.time[i])


def likelihood(u, y, weights=None, ties="efron"):
    """Minus the log partial likelihood as R's `coxph` defines it, and its gradient."""
    weights = np.ones(len(u)) if weights is None else weights
    dying = y.event & (weights > 0)
    value, gradient = -(weights * dying) @ u, -weights * dying
    for stratum, time in set(zip(y.strata[dying], y.time[dying], strict=True)):
        tied = dying & (y.strata == stratum) & (y.time == time)
        for k in range(tied.sum()):
            mass = weights * at_risk(y, tied.argmax()) * (1 - (ties == "efron") * tied * k / tied.sum())
            logs = u[mass > 0] + np.log(mass[mass > 0])
            value += weights[tied].mean() * scipy.special.logsumexp(logs)
            gradient[mass > 0] += weights[tied].mean() * scipy.special.softmax(logs)
    return value, gradient


def ridge_fit(X, y, lam, weights, offset=0.0):
    def gradient(beta):
        return X.T @ likelihood(X @ beta + offset, y, weights)[1] + lam * beta

    return scipy.optimize.root(gradient, np.zeros(X.shape[1]), tol=1e-12).x


def refitted(X, y, fit, weights, offset, groups):
    """The left-out scores, from `fit(weights)`, which gives coefficients."""
    full = fit(weights)
    scores = (X - np.average(X, 0, weights)) @ full + offset
    for group in np.unique(groups):
        change = fit(weights * (groups != group)) - full
        for i in np.flatnonzero(groups == group):
            scores[i] += (X[i] - np.average(X, 0, weights * (y.strata == y.strata[i]))) @ change
    return scores
