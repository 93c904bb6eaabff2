"""The base of the estimators: their parameters, their checks, and the choice among regularizers and λ."""

import copy
import dataclasses
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from alojax import _checks as checks
from alojax._call.functions import alo_path
from alojax._estimator.folds import leaving
from alojax._estimator.parameters import parameters, with_parameters
from alojax._input.inputs import features, per_row
from alojax._jax.backend import widest
from alojax._results.path import Path, select
from alojax._results.report import warn_of_choice
from alojax.regularizers._base import Multiple, Sum

_INPUT: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
_MODELS = ("loss", "regularizer", "constraint")


def _is_lasso(regularizer: Any) -> bool:
    if isinstance(regularizer, Sum):
        return all(map(_is_lasso, regularizer.parts))
    if isinstance(regularizer, Multiple):
        return _is_lasso(regularizer.inner)
    return bool(getattr(regularizer, "l1_ratio", None) == 1)


class Estimator(BaseEstimator):
    # Older pickles lack these, so every new argument or attribute needs its default here too.
    repair = True
    _remainder: Any = 0.0  # What rounding to float32 took from `intercept_`.
    _training: Any = None  # The arguments of `left_out_models`

    _default_regularizer: Any
    _default_loss: Any = None  # If it has parameters

    def __init__(
        self,
        loss: Any = None,
        regularizer: Any = None,
        lambdas: Any = None,
        *,
        constraint: Any = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        metric: Any = None,
        rule: str = "min",
        refine: bool = False,
        cv: Any = None,
        n_lambdas: int = 50,
        min_ratio: float | None = None,
        repair: bool = True,
    ) -> None:
        self.loss = loss
        self.regularizer = regularizer
        self.lambdas = lambdas
        self.constraint = constraint
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.metric = metric
        self.rule = rule
        self.refine = refine
        self.cv = cv
        self.n_lambdas = n_lambdas
        self.min_ratio = min_ratio
        self.repair = repair

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters; with `deep`, also those of a built-in model, such as `loss__delta`."""
        params = super().get_params(deep)
        inner = {f"{name}__{key}": value for name in _MODELS for key, value in parameters(params[name]).items()}
        return params | inner if deep else params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Models are immutable, so one such as `loss__delta` replaces its model by a new one."""
        for name in _MODELS:
            keys = [key for key in params if key.startswith(f"{name}__")]
            if changes := {key.partition("__")[2]: params.pop(key) for key in keys}:
                model = params.get(name, getattr(self, name))
                model = self._default_loss if name == "loss" and model is None else model
                params[name] = with_parameters(name, model, changes)
        return super().set_params(**params)

    def get_metadata_routing(self) -> Any:
        """The requests for metadata. Unless told otherwise, `fit` asks for `groups` if `cv` does, and else declines."""
        request = copy.deepcopy(super().get_metadata_routing())
        if request.fit.requests.get("groups") is None:
            wanted = get_routing_for_object(self.cv).split.requests.get("groups")
            request.fit.add_request(param="groups", alias=wanted or False)
        return request

    @property
    def penalty(self) -> str | None:
        """`"l1"` for the lasso, by which `SelectFromModel` knows to keep the nonzero coefficients; else `None`."""
        regularizers = [self.regularizer_] if hasattr(self, "regularizer_") else self._candidates()
        return "l1" if all(map(_is_lasso, regularizers)) else None

    def _candidates(self) -> list[Any]:
        given = self._default_regularizer if self.regularizer is None else self.regularizer
        return list(given) if isinstance(given, list | tuple) else [given]

    def _validated(self, X: Any, *y: Any, **options: Any) -> Any:
        """scikit-learn's checks, then ours: it would read text and dates as numbers, and drop a mask."""
        checks.no_dates("X", X)
        checked = validate_data(self, X, *y, **options, **_INPUT)
        features(X)
        return checked

    def _rows(self, X: Any, y: Any, weights: Any, groups: Any) -> dict[str, Any]:
        """The keywords of `alo_path` that have a value for each row."""
        weights = per_row("sample_weight", weights, len(y), 1.0, np.dtype(float))
        if not weights.any() or weights.min() < 0:
            raise ValueError("sample_weight must not be negative, nor zero for all samples.")
        return {"weights": weights} | leaving(self.cv, X, y, groups, isinstance(self, ClassifierMixin))

    def _path(self, X: Any, y: Any, loss: Any, **options: Any) -> Path:
        """That of the best regularizer."""
        return self._paths(X, loss, [(y, options)])[0]

    def _paths(self, X: Any, loss: Any, problems: list[tuple[Any, dict[str, Any]] | None]) -> list[Any]:
        """A path for each y with its keywords, under the regularizer that is best for all; the first among equals."""
        if not (candidates := self._candidates()):
            raise ValueError("regularizer is an empty list; give at least one.")

        def trial(regularizer: Any) -> tuple[float, Any, list[Any]]:
            paths = [each and self._path_under(regularizer, X, each[0], loss, **each[1]) for each in problems]
            return sum(self._least_risk(path) for path in paths if path is not None), regularizer, paths

        _, self.regularizer_, paths = min(map(trial, candidates), key=lambda found: found[0])
        return paths

    def _least_risk(self, path: Path) -> float:
        return float(np.min(np.asarray(path.risk)))

    def _path_under(self, regularizer: Any, X: Any, y: Any, loss: Any, **options: Any) -> Path:
        shared = ("constraint", "fit_intercept", "standardize", "metric", "refine", "repair", "n_lambdas", "min_ratio")
        options = {name: getattr(self, name) for name in shared} | options
        with widest():
            path = jax.device_get(alo_path(X, y, loss, regularizer, self.lambdas, **options))
        names = getattr(self, "feature_names_in_", None)
        return dataclasses.replace(path, _columns=None if names is None else tuple(names))

    def _chosen(self, path: Path) -> tuple[Any, ...]:
        """The coefficients, intercept, λ and risk that `rule` takes, and the intercept's remainder."""
        index = select(path, self.rule)  # type: ignore[arg-type]
        warn_of_choice(path, stacklevel=3)
        fields = path.coef, path.intercept, path.lambdas, path.risk, np.asarray(path._remainder).sum(-1)
        return tuple(np.asarray(field)[index].copy() for field in fields)

    @np.errstate(all="ignore")
    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        # In float64, because columns far from zero cancel against the intercept.
        u = X @ self.coef_.T.astype(float) + self.intercept_ + self._remainder
        return u.astype(np.result_type(X.dtype, self.coef_.dtype))
