"""Every loss, regularizer and constraint, beside a description that shares no code with the library.

To test a new operator, add a row. A `face` maps a solution β and the term's multiplier to the pinned directions, as
rows, and the curvature, each from the model's closed form.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.special
from samples import P

from alojax import constraints, losses, regularizers

TIE = 1e-5
EYE, FLAT, NONE = np.eye(P), np.zeros((P, P)), np.zeros((0, P))
rng = np.random.default_rng(5)
WEIGHTS = np.array([1, 0, 2, 1, 0.5, 1, 1, 3, 1.0])
GROUPS = np.array(list("bacabcbdc"))
MEMBERS = [np.flatnonzero(name == GROUPS) for name in "abcd"]
SORTED = np.linspace(2, 0.2, P)
FIRST, SECOND = np.diff(EYE, axis=0), np.diff(EYE, 2, axis=0)
REDUNDANT = np.vstack([FIRST, EYE[3:] - EYE[:-3]])  # More rows than columns, and not of full rank.
A, B = rng.standard_normal((12, P)), rng.uniform(0.1, 1, 12)
ROOT = rng.standard_normal((P, P)) / 3


class LossCase(NamedTuple):
    loss: Any
    kind: str
    expression: Callable
    slope: Callable
    curvature: Callable = lambda u, y: 0 * u
    distance_to_kink: Callable = lambda u, y: 0 * u + 1


def _margin(u, y):
    return 1 - (2 * y - 1) * u


def _hinge(u, y):
    return cp.pos(1 - cp.multiply(2 * y - 1, u))


expit = scipy.special.expit
LOSSES = {
    "squared": LossCase(
        losses.squared(), "real", lambda u, y: cp.square(u - y) / 2, lambda u, y: u - y, lambda u, y: 0 * u + 1
    ),
    "logistic": LossCase(
        losses.logistic(),
        "label",
        lambda u, y: cp.logistic(u) - cp.multiply(y, u),
        lambda u, y: expit(u) - y,
        lambda u, _: expit(u) * expit(-u),
    ),
    "poisson": LossCase(
        losses.poisson(),
        "count",
        lambda u, y: cp.exp(u) - cp.multiply(y, u),
        lambda u, y: np.exp(u) - y,
        lambda u, _: np.exp(u),
    ),
    "huber": LossCase(
        losses.huber(1.2),
        "real",
        lambda u, y: cp.huber(u - y, 1.2) / 2,
        lambda u, y: np.clip(u - y, -1.2, 1.2),
        lambda u, y: 1.0 * (abs(u - y) < 1.2),
    ),
    "squared_hinge": LossCase(
        losses.squared_hinge(),
        "label",
        lambda u, y: cp.square(_hinge(u, y)),
        lambda u, y: (2 - 4 * y) * _margin(u, y).clip(0),
        lambda u, y: 2.0 * (_margin(u, y) > 0),
    ),
    "hinge": LossCase(
        losses.hinge(), "label", _hinge, lambda u, y: (1 - 2 * y) * (_margin(u, y) > 0), distance_to_kink=_margin
    ),
    "quantile": LossCase(
        losses.quantile(0.3),
        "real",
        lambda u, y: cp.maximum(0.3 * (y - u), 0.7 * (u - y)),
        lambda u, y: (u > y) - 0.3,
        distance_to_kink=np.subtract,
    ),
    "absolute": LossCase(
        losses.absolute(), "real", lambda u, y: cp.abs(u - y), lambda u, y: np.sign(u - y), distance_to_kink=np.subtract
    ),
    "epsilon_insensitive": LossCase(
        losses.epsilon_insensitive(0.4),
        "real",
        lambda u, y: cp.pos(cp.abs(u - y) - 0.4),
        lambda u, y: np.sign(u - y) * (abs(u - y) > 0.4),
        distance_to_kink=lambda u, y: abs(u - y) - 0.4,
    ),
}
LOSSES["own_smooth"] = LOSSES["poisson"]._replace(loss=lambda u, y: jnp.exp(u) - y * u)
LOSSES["own_kinked"] = LOSSES["quantile"]._replace(loss=lambda u, y: jnp.maximum(0.3 * (y - u), 0.7 * (u - y)))
LOSSES["own_prox"] = LOSSES["absolute"]._replace(
    loss=losses.from_prox(lambda z, t, y: z - jnp.clip(z - y, -t, t), lambda u, y: jnp.abs(u - y))
)


class Case(NamedTuple):
    """`expression` maps a flat CVXPY variable to the penalty, or to a list of constraints."""

    operator: Any
    expression: Callable
    face: Callable
    shape: tuple = (P,)


def _zeros_of(D):
    return lambda beta, _: (D[np.abs(D @ beta) < TIE], FLAT)


def _group_face(beta, _):
    curvature, pinned = np.zeros((P, P)), []
    for members in MEMBERS:
        norm = np.linalg.norm(beta[members])
        if norm < TIE:
            pinned += list(members)
        else:
            across = np.eye(len(members)) - np.outer(beta[members], beta[members]) / norm**2
            curvature[np.ix_(members, members)] = len(members) ** 0.5 * across / norm
    return EYE[pinned], curvature


def _ties(beta, among):
    signed = np.diag(np.where(beta < 0, -1.0, 1.0))
    pairs = [signed[i] - signed[j] for i in among for j in among if abs(abs(beta[i]) - abs(beta[j])) < TIE]
    return np.vstack([NONE, *pairs, EYE[[j for j in among if abs(beta[j]) < TIE]]]), FLAT


def _by_differences(matrix_prox):
    """The face from differences of a NumPy prox, where no closed form is short."""

    def face(beta, multiplier):
        z = beta + multiplier
        columns = [matrix_prox((z + e).reshape(3, 3)) - matrix_prox((z - e).reshape(3, 3)) for e in 1e-5 * EYE]
        d, Q = np.linalg.eigh(np.reshape(columns, (P, P)) / 2e-5)
        free = d > 1e-6
        return Q[:, ~free].T, Q[:, free] * (1 / d[free] - 1) @ Q[:, free].T

    return face


def _singular_values(function, xp=np):
    def mapped(z):
        U, s, Vt = xp.linalg.svd(z, full_matrices=False)
        return U * function(s) @ Vt

    return mapped


def _clip_eigenvalues(z):
    values, vectors = np.linalg.eigh((z + z.T) / 2)
    return vectors * values.clip(0) @ vectors.T


def _matrix(b):
    return cp.reshape(b, (3, 3), order="C")


def _sum(*parts):
    def face(beta, multiplier):
        faces = [case.face(beta, multiplier) for _, case in parts]
        return np.vstack([f[0] for f in faces]), sum(c * f[1] for (c, _), f in zip(parts, faces, strict=True))

    return Case(
        sum(c * case.operator for c, case in parts), lambda b: sum(c * case.expression(b) for c, case in parts), face
    )


def _of_differences(operator, D):
    return Case(operator, lambda b: cp.norm1(D @ b), _zeros_of(D))


R = {
    "l1": _of_differences(regularizers.l1(), EYE),
    "weighted_l1": _of_differences(regularizers.l1(WEIGHTS), np.diag(WEIGHTS)),
    "ridge": Case(regularizers.ridge(), lambda b: cp.sum_squares(b) / 2, lambda *_: (NONE, EYE)),
    "weighted_ridge": Case(
        regularizers.ridge(WEIGHTS), lambda b: WEIGHTS @ cp.square(b) / 2, lambda *_: (NONE, np.diag(WEIGHTS))
    ),
    "group_lasso": Case(
        regularizers.group_lasso(GROUPS), lambda b: sum(len(m) ** 0.5 * cp.norm(b[m]) for m in MEMBERS), _group_face
    ),
    "slope": Case(
        regularizers.slope(SORTED), lambda b: cp.dotsort(cp.abs(b), SORTED), lambda beta, _: _ties(beta, range(P))
    ),
    "linf": Case(
        regularizers.linf(), cp.norm_inf, lambda beta, _: _ties(beta, np.flatnonzero(abs(beta) > abs(beta).max() - TIE))
    ),
    "fused_lasso": _of_differences(regularizers.fused_lasso(), FIRST),
    "trend_filter": _of_differences(regularizers.trend_filter(1), SECOND),
    "generalized_lasso": _of_differences(regularizers.generalized_lasso(REDUNDANT), REDUNDANT),
    "nuclear": Case(
        regularizers.nuclear(),
        lambda b: cp.normNuc(_matrix(b)),
        _by_differences(_singular_values(lambda s: (s - 1).clip(0))),
        (3, 3),
    ),
    "spectral": Case(
        regularizers.spectral(lambda s: s + s**2),
        lambda b: cp.normNuc(_matrix(b)) + cp.sum_squares(b),
        _by_differences(_singular_values(lambda s: (s - 1).clip(0) / 3)),
        (3, 3),
    ),
    "plain": Case(
        lambda b: jnp.sum((ROOT @ b) ** 2) + jnp.sum(b**4),
        lambda b: cp.sum_squares(ROOT @ b) + cp.sum(cp.power(b, 4)),
        lambda beta, _: (NONE, 2 * ROOT.T @ ROOT + np.diag(12 * beta**2)),
    ),
    "separable": Case(
        regularizers.separable(lambda b: jnp.abs(b) + jnp.maximum(b - 0.5, 0) + b**2),
        lambda b: cp.norm1(b) + cp.sum(cp.pos(b - 0.5)) + cp.sum_squares(b),
        lambda beta, _: (EYE[(abs(beta) < TIE) | (abs(beta - 0.5) < TIE)], 2 * EYE),
    ),
}
R["elastic_net"] = _sum((0.6, R["weighted_l1"]), (0.4, R["weighted_ridge"]))._replace(
    operator=regularizers.elastic_net(0.6, WEIGHTS)
)
R["sparse_group"] = _sum((0.3, R["l1"]), (0.7, R["group_lasso"]))
R["sparse_fused"] = _sum((0.5, R["l1"]), (1.0, R["fused_lasso"]), (0.5, R["ridge"]))
R["slope_and_groups"] = _sum((0.5, R["slope"]), (0.5, R["group_lasso"]))
R["ridge_and_linf"] = _sum((1.0, R["ridge"]), (2.0, R["linf"]))
R["precomposed"] = Case(
    regularizers.precompose(regularizers.elastic_net(0.5), FIRST),
    lambda b: cp.norm1(FIRST @ b) / 2 + cp.sum_squares(FIRST @ b) / 4,
    lambda beta, _: (FIRST[abs(FIRST @ beta) < TIE], FIRST.T @ FIRST / 2),
)
R["own_svd"] = R["nuclear"]._replace(
    operator=regularizers.from_prox(lambda z, t: _singular_values(lambda s: jnp.maximum(s - t, 0), jnp)(z))
)
REGULARIZERS = R


def _ball_face(beta, multiplier):
    if np.linalg.norm(beta) < 0.8 - TIE:
        return NONE, FLAT
    return beta[None], np.linalg.norm(multiplier) / 0.8 * EYE


def _planes(operator, A, b):
    return Case(operator, lambda x: [A @ x <= b], lambda beta, _: (A[A @ beta > b - TIE], FLAT))


CONSTRAINTS = {
    "nonnegative": _planes(constraints.nonnegative(), -EYE, np.zeros(P)),
    "box": _planes(constraints.box(-0.3, np.full(P, 0.6)), np.vstack([EYE, -EYE]), np.repeat([0.6, 0.3], P)),
    "simplex": Case(
        constraints.simplex(),
        lambda x: [x >= 0, cp.sum(x) == 1],
        lambda beta, _: (np.vstack([EYE[beta < TIE], np.ones(P)]), FLAT),
    ),
    "polyhedron": _planes(constraints.polyhedron(A, B), A, B),
    "ball": Case(constraints.ball(0.8), lambda x: [cp.norm(x) <= 0.8], _ball_face),
    "psd": Case(
        constraints.psd(),
        lambda x: [_matrix(x) == _matrix(x).T, _matrix(x) >> 0],
        _by_differences(_clip_eigenvalues),
        (3, 3),
    ),
}
CONSTRAINTS["own_projection"] = CONSTRAINTS["ball"]._replace(
    operator=constraints.from_projection(lambda z: z * 0.8 / jnp.maximum(jnp.linalg.norm(z), 0.8))
)
