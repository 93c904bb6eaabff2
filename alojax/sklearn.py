"""scikit-learn estimators that choose λ by approximate leave-one-out. Needs scikit-learn."""

import copy
import dataclasses
from typing import Any, Self

import jax
import numpy as np
import scipy.special

from alojax import _checks as checks
from alojax import losses, regularizers
from alojax._models import predict_interval
from alojax._parameters import parameters, with_parameters
from alojax._path import alo_path, left_out_models
from alojax._problem.inputs import as_loss, features, per_row
from alojax._report import warn_of_choice
from alojax._result import Path, select
from alojax.losses._base import Loss, Response
from alojax.losses._smooth import Logistic
from alojax.losses._vector import Multinomial
from alojax.regularizers._base import Multiple, Sum

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils.metadata_routing import get_routing_for_object
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ModuleNotFoundError as cause:
    raise ModuleNotFoundError('alojax.sklearn needs scikit-learn, which the "sklearn" extra installs.') from cause

__all__ = ["ALOClassifier", "ALORegressor"]

_INPUT: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}
_MODELS = ("loss", "regularizer", "constraint")
_INVERSE_LINKS = {Response.COUNT: np.exp, Response.POSITIVE: np.exp, Response.PROPORTION: scipy.special.expit}
_CERTAIN = float(-np.log(np.finfo(float).eps))  # The score at which a probability rounds to 1.


def _is_lasso(regularizer: Any) -> bool:
    if isinstance(regularizer, Sum):
        return all(map(_is_lasso, regularizer.parts))
    if isinstance(regularizer, Multiple):
        return _is_lasso(regularizer.inner)
    return bool(getattr(regularizer, "l1_ratio", None) == 1)


class _Estimator(BaseEstimator):
    # Older pickles lack these, so every new argument or attribute needs its default here too.
    repair = True
    _remainder: Any = 0.0  # What rounding to float32 took from `intercept_`.
    _training: Any = None  # The arguments of `left_out_models`

    _default_regularizer: Any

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
                params[name] = with_parameters(name, params.get(name, getattr(self, name)), changes)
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
        return "l1" if _is_lasso(self._regularizer()) else None

    def _regularizer(self) -> Any:
        return self._default_regularizer if self.regularizer is None else self.regularizer

    def _validated(self, X: Any, *y: Any, **options: Any) -> Any:
        """scikit-learn's checks, then ours: it would read text and dates as numbers, and drop a mask."""
        checked = validate_data(self, X, *y, **options, **_INPUT)
        features(X)
        return checked

    def _rows(self, X: Any, y: Any, weights: Any, groups: Any) -> dict[str, Any]:
        """The keywords of `alo_path` that have a value for each row."""
        weights = per_row("sample_weight", weights, len(y), 1.0, np.dtype(float))
        if not weights.any() or weights.min() < 0:
            raise ValueError("sample_weight must not be negative, nor zero for all samples.")
        groups = self._folds(X, y, groups)
        if groups is not None and (groups := checks.labels("groups", groups)[1]).size != len(y):
            raise ValueError(f"groups has {groups.size} labels, but X has {len(y)} rows; their lengths must match.")
        return {"weights": weights, "groups": groups}

    def _path(self, X: Any, y: Any, loss: Any, **options: Any) -> Path:
        shared = ("constraint", "fit_intercept", "standardize", "metric", "refine", "repair", "n_lambdas", "min_ratio")
        options = {name: getattr(self, name) for name in shared} | options
        with jax.enable_x64(True):
            path = jax.device_get(alo_path(X, y, loss, self._regularizer(), self.lambdas, **options))
        names = getattr(self, "feature_names_in_", None)
        return dataclasses.replace(path, _columns=None if names is None else tuple(names))

    def _chosen(self, path: Path) -> tuple[Any, ...]:
        """The coefficients, intercept, λ and risk that `rule` takes, and the intercept's remainder."""
        index = select(path, self.rule)  # type: ignore[arg-type]
        warn_of_choice(path, stacklevel=3)
        fields = path.coef, path.intercept, path.lambdas, path.risk, np.asarray(path._remainder).sum(-1)
        return tuple(np.asarray(field)[index].copy() for field in fields)

    def _folds(self, X: Any, y: Any, groups: Any) -> Any:
        if self.cv is None:
            return groups
        folds = np.full(len(y), -1)
        splitter = check_cv(self.cv, y, classifier=isinstance(self, ClassifierMixin))
        for fold, (train, test) in enumerate(splitter.split(X, y, groups)):
            train, test = np.arange(len(y))[train], np.arange(len(y))[test]
            if len(train) + len(test) != len(y) or (folds[test] >= 0).any():
                raise ValueError(
                    "cv must split the rows into disjoint folds and train on all the others, as KFold does."
                )
            folds[test] = fold
        if (folds < 0).any():
            raise ValueError("cv must leave each row out once, as KFold does.")
        return folds

    @np.errstate(all="ignore")
    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        # In float64, because columns far from zero cancel against the intercept.
        u = X @ self.coef_.T.astype(float) + self.intercept_ + self._remainder
        return u.astype(np.result_type(X.dtype, self.coef_.dtype))


class ALORegressor(RegressorMixin, _Estimator):
    """Penalized regression, with λ chosen from one fit. The default is the lasso.

    Arguments not listed are those of `alojax.alo_path`.

    Args:
        loss: The default is `losses.squared()`.
        regularizer: The default is `regularizers.l1()`.
        rule: `"min"` or `"1se"`, as in `alojax.select`.
        cv: `None` leaves out single rows, or the `groups` given to `fit`. A number of folds, a splitter or a list of
            splits leaves out its test folds, still from one fit.

    Attributes:
        coef_: `(p,)`, or `(K, p)` for K outputs, which share one λ.
        intercept_: A number, or `(K,)`.
        lambda_: The chosen λ.
        risk_: Its left-out risk.
        path_: The whole `Path`, with NumPy arrays.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = ALORegressor().fit(X[:400], y[:400])
        >>> lower, upper = model.predict_interval(X[400:])
        >>> bool(np.all((lower < model.predict(X[400:])) & (model.predict(X[400:]) < upper)))
        True
    """

    _default_regularizer = regularizers.l1()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = not (isinstance(self.loss, Loss) and self.loss.kinked)
        # A proportion must not be negative either.
        tags.target_tags.positive_only = isinstance(self.loss, Loss) and self.loss.response in _INVERSE_LINKS
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the path and choose λ. Rows that share a label in `groups` are left out together."""
        X, checked = self._validated(X, y, y_numeric=True, multi_output=True, ensure_min_samples=2)
        if checked.shape[1:] == (1,):
            checked = column_or_1d(checked, warn=True)
        loss = losses.squared() if self.loss is None else self.loss
        if isinstance(loss, Multinomial):
            raise ValueError("loss is multinomial, which predicts classes; use ALOClassifier.")
        rows = self._rows(X, checked, sample_weight, groups)
        self.path_ = self._path(X, y, loss, **rows)
        coef, self.intercept_, self.lambda_, self.risk_, self._remainder = self._chosen(self.path_)
        shared = {
            name: getattr(self, name) for name in ("constraint", "fit_intercept", "standardize", "metric", "repair")
        }
        self.coef_, self._training = coef.T, ((X.copy(), checked.copy(), loss, self._regularizer()), rows | shared)
        return self

    def predict_interval(self, X: Any, level: float = 0.9, *, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The ends of `alojax.predict_interval` at the chosen λ: jackknife+, or CV+ with `cv` or `groups`.

        Each call finds the left-out models from the training rows, of which the estimator keeps a copy. With `exact`
        they are refits.
        """
        check_is_fitted(self)
        if self._training is None:
            raise ValueError("This estimator was stored without its training rows, which intervals need; fit it again.")
        X, (problem, options) = self._validated(X, reset=False), self._training
        with jax.enable_x64(True):
            models = left_out_models(*problem, **options | {"lam": self.lambda_, "exact": exact})
            return jax.device_get(predict_interval(models, X, level))

    @np.errstate(under="ignore")
    def predict(self, X: Any) -> np.ndarray:
        """The prediction on the scale of y: exp(u) under a log link, a proportion for the logistic, else u."""
        response = Response.REAL if self.loss is None else as_loss(self.loss).response
        return _INVERSE_LINKS.get(response, np.asarray)(self._linear(X))


class ALOClassifier(ClassifierMixin, _Estimator):
    """Penalized classification, with λ chosen from one fit. The default is logistic ridge regression.

    The arguments are those of `ALORegressor`. More than two classes are fitted one against the rest, each with its own
    λ; with `losses.multinomial()` they are one model, with one λ and one path. A loss of your own gets y as 0 and 1,
    or as −1 and 1 if those are the labels.

    A class without weight, as in a bootstrap sample, is not fitted: it gets a constant score at which its probability
    is lost in rounding, its λ and risk are NaN, and its path is `None`.

    Attributes:
        classes_: The sorted labels.
        coef_: `(1, p)` for two classes, else a row for each.
        intercept_: One for each row of `coef_`.
        lambda_: The chosen λ of each.
        risk_: Their left-out risks.
        paths_: A `Path` for each, with NumPy arrays.

    Examples:
        >>> from sklearn.datasets import load_wine
        >>> X, y = load_wine(return_X_y=True)
        >>> model = ALOClassifier(losses.multinomial(), standardize=True).fit(X, y)
        >>> model.coef_.shape, model.predict_proba(X[:1]).round(1).tolist()
        ((3, 13), [[1.0, 0.0, 0.0]])
    """

    _default_regularizer = regularizers.ridge()

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the paths and choose λ. Rows that share a label in `groups` are left out together."""
        given, (X, y) = y, self._validated(X, y, ensure_min_samples=2)
        checks.labels("y", given if (array := checks.as_array("y", given)).ndim == 1 else array[:, 0])
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y has one class only ({self.classes_[0]}), but a classifier needs at least two classes.")
        rows = self._rows(X, y, sample_weight, groups)
        if isinstance(self.loss, Multinomial):
            return self._fit_multinomial(X, y, rows)
        if isinstance(self.loss, Loss) and self.loss.coupled:
            raise ValueError("loss has several outputs, which only losses.multinomial() maps to classes; use alo_path.")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        targets = [y] if self.classes_.tolist() == [-1, 1] else [(y == positive) * 1.0 for positive in positives]
        loss = losses.logistic() if self.loss is None else self.loss
        left_out = np.arange(len(y)) if rows["groups"] is None else rows["groups"]
        self.paths_: list[Path | None] = []
        chosen = []
        for target in targets:
            # How many rows, or groups, of each side have weight.
            against, among = (len(set(left_out[side & (rows["weights"] > 0)])) for side in (target <= 0, target > 0))
            if against and among:
                # Without the only row of a class a refit has no solution, where the ALO step still has a value.
                repair = checks.flag("repair", self.repair) and min(against, among) > 1
                self.paths_.append(path := self._path(X, target, loss, repair=repair, **rows))
                chosen.append(self._chosen(path))
            else:
                self.paths_.append(None)
                constants = np.array([_CERTAIN if among else -_CERTAIN, np.nan, np.nan, 0], X.dtype)
                chosen.append((np.zeros(X.shape[1], X.dtype), *constants))
        self.coef_, self.intercept_, self.lambda_, self.risk_, self._remainder = map(
            np.stack, zip(*chosen, strict=True)
        )
        return self

    def _fit_multinomial(self, X: Any, y: Any, rows: dict[str, Any]) -> Self:
        self.paths_ = [path := self._path(X, y, self.loss, **rows)]
        coef, intercept, lam, risk, remainder = self._chosen(path)
        table = np.zeros((len(self.classes_), X.shape[1] + 2), coef.dtype)
        table[:, -2] = -2 * _CERTAIN  # For a class without weight
        table[np.isin(self.classes_, np.asarray(path.classes))] = np.column_stack([coef.T, intercept, remainder])
        table = table[1:] - table[:1] if len(table) == 2 else table  # scikit-learn's shape for two classes
        self.coef_, self.intercept_, self._remainder = table[:, :-2], table[:, -2], table[:, -1]
        self.lambda_, self.risk_ = np.array([lam]), np.array([risk])
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """u: shape `(m,)` for two classes, else `(m, classes)`."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(lambda self: self.loss is None or isinstance(self.loss, Logistic | Multinomial))
    @np.errstate(under="ignore")
    def predict_proba(self, X: Any) -> np.ndarray:
        """`(m, classes)` probabilities, for the multinomial or logistic loss. The latter's are scaled to sum to 1."""
        scores = self.decision_function(X)
        if isinstance(self.loss, Multinomial) and scores.ndim == 2:
            return scipy.special.softmax(scores, axis=1)
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
        return scipy.special.softmax(scipy.special.log_expit(scores), axis=1)
