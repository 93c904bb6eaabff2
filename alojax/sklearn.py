"""scikit-learn estimators that choose λ by approximate leave-one-out. Needs scikit-learn."""

from typing import Any, Self

import jax
import numpy as np
import scipy.special

from alojax import losses, regularizers
from alojax._path import alo_path
from alojax._problem.inputs import as_loss, per_row
from alojax._report import warn_of_choice
from alojax._result import Path, select
from alojax.losses._base import Response
from alojax.losses._smooth import Logistic

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.model_selection import check_cv
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as cause:
    raise ModuleNotFoundError('alojax.sklearn needs scikit-learn, which the "sklearn" extra installs.') from cause

__all__ = ["ALOClassifier", "ALORegressor"]

_INPUT: dict[str, Any] = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


class _Estimator(BaseEstimator):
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

    def _fit_each(
        self, X: Any, y: Any, targets: list[Any], loss: Any, default: Any, weights: Any, groups: Any
    ) -> list[Path]:
        """Fit a model to each target, set the attributes with a row for each, and return the paths."""
        weights = per_row("sample_weight", weights, len(y), 1.0, np.dtype(float))
        if not weights.any() or weights.min() < 0:
            raise ValueError("sample_weight must not be negative, nor zero for all samples.")
        regularizer = default if self.regularizer is None else self.regularizer
        shared = ("constraint", "fit_intercept", "standardize", "metric", "refine", "repair", "n_lambdas", "min_ratio")
        options = {name: getattr(self, name) for name in shared} | {"groups": self._folds(X, y, groups)}
        with jax.enable_x64(True):
            paths = [
                alo_path(X, target, loss, regularizer, self.lambdas, weights=weights, **options) for target in targets
            ]
            paths = jax.tree.map(np.asarray, paths)
        chosen = [(path, select(path, self.rule)) for path in paths]  # type: ignore[arg-type]
        self.coef_, self.intercept_, self.lambda_, self.risk_ = (
            np.stack([getattr(path, field)[index] for path, index in chosen])
            for field in ("coef", "intercept", "lambdas", "risk")
        )
        for path in paths:
            warn_of_choice(path, stacklevel=3)
        return paths

    def _folds(self, X: Any, y: Any, groups: Any) -> Any:
        if self.cv is None:
            return groups
        folds = np.full(len(y), -1)
        splitter = check_cv(self.cv, y, classifier=isinstance(self, ClassifierMixin))
        for fold, (train, test) in enumerate(splitter.split(X, y, groups)):
            if len(train) + len(test) != len(y) or (folds[test] >= 0).any():
                raise ValueError(
                    "cv must split the rows into disjoint folds and train on all the others, as KFold does."
                )
            folds[test] = fold
        if (folds < 0).any():
            raise ValueError("cv must leave each row out once, as KFold does.")
        return folds

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_INPUT) @ self.coef_.T + self.intercept_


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
        coef_: `(p,)`.
        intercept_: A number.
        lambda_: The chosen λ.
        risk_: Its left-out risk.
        path_: The whole `Path`, with NumPy arrays.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the path and choose λ. Rows that share a label in `groups` are left out together."""
        X, y = validate_data(self, X, y, y_numeric=True, ensure_min_samples=2, **_INPUT)
        loss = losses.squared() if self.loss is None else self.loss
        (self.path_,) = self._fit_each(X, y, [y], loss, regularizers.l1(), sample_weight, groups)
        self.coef_, self.intercept_, self.lambda_, self.risk_ = (
            self.coef_[0],
            self.intercept_[0],
            self.lambda_[0],
            self.risk_[0],
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The prediction on the scale of y: exp(u) for the Poisson loss, a proportion for the logistic, else u."""
        response = None if self.loss is None else as_loss(self.loss).response
        inverse_link = {Response.COUNT: np.exp, Response.PROPORTION: scipy.special.expit, None: np.asarray}
        return inverse_link.get(response, np.asarray)(self._linear(X))


class ALOClassifier(ClassifierMixin, _Estimator):
    """Penalized classification, with λ chosen from one fit. The default is logistic ridge regression.

    The arguments are those of `ALORegressor`. More than two classes are fitted one against the rest, each with its own
    λ. A loss of your own gets y as 0 and 1, or as −1 and 1 if those are the labels.

    Attributes:
        classes_: The sorted labels.
        coef_: `(1, p)` for two classes, else a row for each.
        intercept_: One for each row of `coef_`.
        lambda_: The chosen λ of each.
        risk_: Their left-out risks.
        paths_: A `Path` for each, with NumPy arrays.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the paths and choose λ. Rows that share a label in `groups` are left out together."""
        X, y = validate_data(self, X, y, ensure_min_samples=2, **_INPUT)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise ValueError(f"y has one class only ({self.classes_[0]}), but a classifier needs at least two classes.")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        targets = [y] if self.classes_.tolist() == [-1, 1] else [(y == positive) * 1.0 for positive in positives]
        loss = losses.logistic() if self.loss is None else self.loss
        self.paths_ = self._fit_each(X, y, targets, loss, regularizers.ridge(), sample_weight, groups)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """u: shape `(m,)` for two classes, else `(m, classes)`."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(lambda self: self.loss is None or isinstance(self.loss, Logistic))
    def predict_proba(self, X: Any) -> np.ndarray:
        """`(m, classes)` probabilities, for the logistic loss. Those of several classes are scaled to sum to 1."""
        scores = self.decision_function(X)
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
        return scipy.special.softmax(scipy.special.log_expit(scores), axis=1)
