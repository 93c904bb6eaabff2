"""The core's test of optimality, for the fits and refits that faster methods propose.

It takes the coefficients as the user will get them, after all rounding and zeroing. On the host it runs in NumPy, since
those methods exist to spare the compiler. Arrays have the proposals on their last axis.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from alojax._fast.kinks.pieces import pieces, piecewise_linear
from alojax._fast.kinks.program import is_program, program_of
from alojax._fast.products import Products
from alojax._fast.results import Fits, Models
from alojax._fast.working_set import functions
from alojax._input.data import Data
from alojax._jax.control import Values, remembered
from alojax._jax.sharding import on_host
from alojax._jax.tolerances import tolerances
from alojax._operator.basis import along
from alojax._operator.protocol import has_steps, pooled
from alojax.core._side import Free
from alojax.core._solve.newton import Budget
from alojax.core._solve.optimality import allowance, slack
from alojax.losses._base import Response
from alojax.regularizers._fusion import fuse

# The methods end at `tol` in norms of their own. A column by itself is held to this power of it: 2e-8 by default.
# Float32 has no digits to spare. With a margin, a wide lasso's refit can end at a vertex that is not the solution.
_MARGINS = {"float64": 0.7, "float32": 1}
# Of the proposals that are tested together. Their arrays should stay in the cache, unless X does not either.
_ENTRIES, _MOST = (2**16, 2**18), 512
_TALL, _SAMPLED = 4, 64  # With so many rows for each column the normal equations serve, and so many residuals.
_LEFT = 1e-5  # Of a column's size. With less left, it counts as gone with the fold.


class Judge:
    """For one problem, whose loss is smooth or piecewise linear. The `folds` are those of its refits."""

    def __init__(self, data: Data, budget: Budget, folds: Any = None) -> None:
        self._given, self._folds = data, folds
        self._xp = xp = np if on_host(data, budget) else jnp
        self._X = Products(data.X, data.intercept, xp)
        self._data = data = jax.tree.map(xp.asarray, dataclasses.replace(data, X=None))  # type: ignore[arg-type]
        self._tolerance, self._outputs = tolerances(data.weights.dtype), math.prod(data.outputs)
        tol = xp.maximum(xp.asarray(budget.tol), self._tolerance.optimality)
        self._bar = tol ** _MARGINS[data.weights.dtype.name]
        if is_program(self._given):
            self._bar = xp.maximum(self._bar, program_of(self._given)[0].blur)
        direct, self._terms = fuse(data.all_terms)
        self._operators = direct or Free(), *(term.operator for term in self._terms)
        self._proxes = [functions.prox_of_many(operator, xp is np) for operator in self._operators]

    def of_fits(self, lambdas: Values, fits: Fits) -> Values:
        return self._in_chunks(lambdas, fits, None)

    def of_refits(self, lam: Values, models: Models) -> Values:
        return self._in_chunks(self._xp.full(models.folds.size, lam), models, models.folds)

    def _in_chunks(self, lambdas: Values, found: Fits | Models, folds: Values | None) -> Values:
        xp, (n, p) = self._xp, self._X.shape
        normal = folds is not None and len(lambdas) > 1 and self._has_normal_equations
        given = jax.tree.map(xp.asarray, (lambdas, found.coef, found.intercept, found.multipliers, folds))
        if xp is not np:
            return found.converged & self._passes(normal, *given)
        passed, entries = np.array(found.converged), max(0 if normal else n, p) * self._outputs
        size = int(np.clip(np.clip(n * p, *_ENTRIES) // entries, 1, _MOST))
        if folds is not None:
            passed &= given[-1] < self._folds.count
        wanted = np.flatnonzero(passed)
        for index in (wanted[start : start + size] for start in range(0, wanted.size, size)):
            passed[index] = self._passes(normal, *(None if x is None else x[index] for x in given))
        return passed

    def _passes(self, normal: bool, lam: Values, coef: Values, intercept: Values, given: Any, folds: Any) -> Values:
        xp, X, count = self._xp, self._X, len(lam)
        model = coef.T.reshape(-1, self._outputs, count), intercept.reshape(count, -1).T
        own = given is not None and given.shape[1] == self._data.offset.size and not self._terms
        slopes = given.T.reshape(-1, self._outputs, count) if own else None
        found = self._by_normal_equations(model, folds) if normal else self._by_rows(model, slopes, folds)
        gradient, allowed, leeway = found
        p, coef, passed = len(coef.T), coef.T, xp.ones(count, bool)
        gradient, allowed = gradient.reshape(-1, count), allowed.reshape(-1, count)
        intercepts = (abs(gradient[p:]) <= allowed[p:]).all(0) if X.intercept else True
        gradient, allowed, start = gradient[:p], allowed[:p], 0

        for index, term in enumerate(self._terms, 1):
            matrix = xp.eye(p, dtype=coef.dtype) if term.matrix is None else term.matrix
            multipliers, start = given.T[start : start + len(matrix)], start + len(matrix)
            terms, sizes = abs(matrix) @ abs(coef), abs(multipliers)
            steps = self._steps(index, terms + terms.mean(0), sizes + sizes.mean(0))[0]
            moves = self._moves(index, matrix @ coef, multipliers, steps, lam)
            passed &= (abs(moves) <= self._bar * (terms + steps * sizes).max(0)).all(0)
            gradient = gradient + matrix.T @ multipliers
            allowed = allowed + allowance(abs(matrix).T.__matmul__, multipliers, self._bar * sizes.mean(0), self._bar)

        # With these steps a coefficient and the forces on it have like sizes, so neither is lost beside the other. Its
        # size counts as at least what it takes to move a prediction by a usual residual.
        sizes = abs(coef) + (leeway / self._bar / X.largest[:, None, None]).reshape(-1, count)
        steps, sizes = self._steps(0, sizes, xp.maximum(allowed, 0) / self._bar)
        reach = self._bar * sizes if self._operators[0].separable else steps * allowed + self._tolerance.snap * sizes
        return passed & intercepts & (abs(self._moves(0, coef, -gradient, steps, lam)) <= reach).all(0)

    def _steps(self, index: int, primal: Values, dual: Values) -> tuple[Values, Values]:
        """Those of an operator for variables of these sizes, and the primal size that goes with each."""
        tiny = np.finfo(primal.dtype).tiny
        primal, dual = (pooled(self._operators[index], sizes.T).T for sizes in (primal, dual))
        return (primal + tiny**0.2) / (dual + tiny**0.5), primal

    def _moves(self, index: int, x: Values, subgradient: Values, steps: Values, lam: Values) -> Values:
        """How far the prox takes x from where it would stay if that were its subgradient."""
        shaped = index == 0 or self._terms[index - 1].matrix is None
        z, t = x + steps * subgradient, steps * lam
        shape = (*(self._data.shape if shaped else x.shape[:1]), -1)
        t = t.reshape(shape) if has_steps(self._operators[index], len(x)) else t[0]
        return self._proxes[index](z.reshape(shape), t).reshape(x.shape) - x

    def _by_rows(self, model: tuple[Values, Values], slopes: Values | None, folds: Any) -> tuple[Values, ...]:
        """The loss's gradient, the imbalance that is allowed, and how far each output's predictions may be off."""
        xp, data, X = self._xp, self._data, self._X
        u = X.dot(*model) + data.offset.reshape(-1, self._outputs, 1)
        dropped = xp.zeros((len(u), u.shape[-1]), bool) if folds is None else xp.asarray(self._folds.leaving(folds)).T
        leeway = self._bar * self._residual(u) + slack(abs(u).mean(0), self._tolerance.optimality)
        if slopes is None:
            slopes = self._slopes(u, dropped)
        else:  # They count as far as the predictions bear them out. Those of a fit that interpolates have more digits.
            terms = abs(u) + X.dot(abs(model[0]), abs(model[1]), sizes=True)
            near = slack(terms, self._tolerance.optimality) + leeway
            slopes = xp.clip(slopes, self._slopes(u - near, dropped), self._slopes(u + near, dropped))
        doubt = self._bar * abs(slopes).mean(0)
        return X.tdot(slopes), allowance(functools.partial(X.tdot, sizes=True), slopes, doubt, self._bar), leeway

    def _residual(self, u: Values) -> Values:
        """The usual size of one. Under a link, or for labels, u has no unit."""
        data, rows = self._given, slice(None, None, len(u) // _SAMPLED + 1)
        if is_program(data):  # A fit may lie on most of its kinks.
            return program_of(data)[0].sizes[-1]
        if data.loss.response not in (Response.REAL, Response.ANY):
            return 1
        y = self._data.y.reshape(*u.shape[:2], 1)[rows] if data.y.shape == data.offset.shape else 0
        return self._xp.sort(abs(u[rows] - y), axis=0)[len(u[rows]) // 2]

    @functools.cached_property
    def _slopes(self) -> Callable[[Values, Values], Values]:
        """Of the predictions, and without the dropped rows."""
        xp, data = self._xp, self._data
        if not piecewise_linear(self._given):
            return functions.slopes_of_many(data, xp is np)
        kinks, slopes = (xp.asarray(x)[..., None, None] for x in pieces(self._given))

        def stairs(u: Values, dropped: Values) -> Values:
            found = slopes[0] + sum(
                (u > kink) * jump for kink, jump in zip(kinks, xp.diff(slopes, axis=0), strict=True)
            )
            return found * (data.weights[:, None] * ~dropped)[:, None]

        return stairs

    @property
    def _has_normal_equations(self) -> bool:
        """Whether refits of a squared loss are tested without a pass over the rows, as they are found."""
        (n, p), folds = self._X.shape, self._folds
        return self._data.loss.quadratic and not self._given.lazy and n > max(_TALL * p, _SAMPLED * folds.largest)

    def _by_normal_equations(self, model: tuple[Values, Values], folds: Values) -> tuple[Values, ...]:
        """As `_by_rows`. Every row has the same curvature, so the mean force on a sample stands for each one's."""
        xp, (design, targets, gram, correlations, totals) = self._xp, self._normal_equations()
        n, coef = len(design), xp.concatenate([model[0], model[1][None]])[: len(gram), 0]
        members = xp.asarray(self._folds.members(folds))
        rows = xp.minimum(members, n - 1)
        own, weights = design[rows], self._data.weights[rows] * (members < n)
        lost = xp.einsum("fm,fmj->jf", weights * (xp.einsum("fmj,jf->fm", own, coef) - targets[rows]), own)
        sample = np.arange(0, n, n // _SAMPLED)
        counted = self._data.weights[sample, None] * (sample[:, None, None] != members).all(-1)
        residual = xp.sum(counted * abs(design[sample] @ coef - targets[sample, None]), 0) / counted.sum(0)
        forces = (totals[:, None] - xp.einsum("fm,fmj->jf", weights, abs(own))) * residual
        # What is left of a column without a huge entry can be lost in the rounding of the Gram matrix.
        gradient = gram @ coef - correlations[:, None] - lost
        rounding = self._tolerance.eps * (abs(gram) @ abs(coef) + abs(correlations)[:, None])
        sound = (rounding <= self._bar * xp.maximum(forces, _LEFT * totals[:, None] * residual)).all(0)
        return xp.where(sound, gradient, xp.nan), self._bar * forces + rounding, self._bar * residual[None]

    @remembered
    def _normal_equations(self) -> tuple[Values, ...]:
        xp, data = self._xp, self._data
        design = xp.asarray(self._given.X)
        design = xp.column_stack([design, xp.ones_like(data.weights)]) if data.intercept else design
        targets, weighted = data.y - data.offset, design * along(data.weights, design)
        return design, targets, weighted.T @ design, targets @ weighted, abs(weighted).sum(0)
