"""scikit-learn estimators that choose λ by approximate leave-one-out. Needs scikit-learn."""

import warnings
from typing import Any, Self

import jax
import numpy as np
import scipy.special

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d
except ModuleNotFoundError as cause:
    raise ModuleNotFoundError('alojax.sklearn needs scikit-learn, which the "sklearn" extra installs.') from cause

from alojax import _checks as checks
from alojax import losses, metrics, regularizers
from alojax._call.models import compute_models
from alojax._call.options import Options
from alojax._estimator import outputs
from alojax._estimator.base import Estimator
from alojax._estimator.folds import keeping_lone_classes
from alojax._input.inputs import as_loss, per_row
from alojax._input.response import events
from alojax._jax.backend import widest
from alojax._results.curves import predict_survival
from alojax._results.models import predict_interval
from alojax._results.path import Path, select
from alojax.losses._base import Loss, Response
from alojax.losses._concordance import concordance
from alojax.losses._smooth import Logistic
from alojax.losses._survival import as_survival
from alojax.losses._vector import Multinomial

__all__ = ["ALOClassifier", "ALORegressor", "ALOSurvival"]

_INVERSE_LINKS: dict[str | None, Any] = {None: np.asarray, "log": np.exp, "logit": scipy.special.expit}
_CERTAIN = float(-np.log(np.finfo(float).eps))  # The score at which a probability rounds to 1.


class ALORegressor(RegressorMixin, Estimator):
    """Penalized regression, with λ chosen from one fit. The default is the lasso.

    Arguments not listed are those of `alojax.alo_path`.

    Args:
        loss: The default is `losses.squared()`.
        regularizer: The default is `regularizers.l1()`. Of a list, the one with the least risk at any λ is taken.
        rule: `"min"` or `"1se"`, as in `alojax.select`.
        cv: `None` leaves out single rows, or the `groups` given to `fit`. Else a number of folds, any splitter, a
            list of splits or `alojax.buffered`. Splits that partition the rows are left out from one fit, as `groups`
            are; all others are the `folds` of `alo_path`.
        per_output: With several outputs, take a λ for each, as in `alojax.select`.

    Attributes:
        coef_: `(p,)`, or `(K, p)` for K outputs.
        intercept_: A number, or `(K,)`.
        lambda_: The chosen λ; `(K,)` with `per_output`.
        risk_: Its left-out risk; `(K,)` with `per_output`.
        regularizer_: The chosen regularizer.
        path_: The whole `Path`, with NumPy arrays.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> model = ALORegressor().fit(X[:400], y[:400])
        >>> lower, upper = model.predict_interval(X[400:])
        >>> bool(np.all((lower < model.predict(X[400:])) & (model.predict(X[400:]) < upper)))
        True
    """

    per_output = False  # For older pickles
    _default_regularizer = regularizers.l1()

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
        per_output: bool = False,
    ) -> None:
        super().__init__(
            loss,
            regularizer,
            lambdas,
            constraint=constraint,
            fit_intercept=fit_intercept,
            standardize=standardize,
            metric=metric,
            rule=rule,
            refine=refine,
            cv=cv,
            n_lambdas=n_lambdas,
            min_ratio=min_ratio,
            repair=repair,
        )
        self.per_output = per_output

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = not (isinstance(self.loss, Loss) and self.loss.kinked)
        # A proportion must not be negative either.
        tags.target_tags.positive_only = isinstance(self.loss, Loss) and self.loss.response.link is not None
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
        if (apart := checks.flag("per_output", self.per_output) and checked.ndim > 1) and self.refine:
            raise ValueError(
                "refine settles one λ for all outputs, so it cannot be combined with per_output; drop one."
            )
        self.path_ = self._path(X, y, loss, **rows)

        def again(wanted: np.ndarray) -> Path:
            return self._path_under(self.regularizer_, X, outputs.with_only(checked, wanted), loss, **rows)

        if apart:
            chosen = outputs.choose_each(self.path_, self.rule, again if self.lambdas is None else None)
        else:
            chosen = self._chosen(self.path_)
        coef, self.intercept_, self.lambda_, self.risk_, self._remainder = chosen
        shared = {
            name: getattr(self, name) for name in ("constraint", "fit_intercept", "standardize", "metric", "repair")
        }
        self.coef_, options = coef.T, rows | shared | {"thorough": True}
        self._training = (X.copy(), checked.copy(), loss, self.regularizer_), options
        return self

    def _least_risk(self, path: Path) -> float:
        if not (self.per_output and path.intercept.ndim > 1 and np.isfinite(np.asarray(path.risk)).any()):
            return super()._least_risk(path)
        index = select(path, per_output=True)
        return float(outputs.risks(path)[index, np.arange(index.size)].sum())

    def predict_interval(self, X: Any, level: float = 0.9, *, exact: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The ends of `alojax.predict_interval` at the chosen λ: jackknife+, or CV+ with `cv` or `groups`.

        Each call finds the left-out models from the training rows, of which the estimator keeps a copy. With `exact`
        they are refits.
        """
        check_is_fitted(self)
        if self._training is None:
            raise ValueError("This estimator was stored without its training rows, which intervals need; fit it again.")
        X, ((known, y, loss, regularizer), options) = self._validated(X, reset=False), self._training
        if "folds" in options:
            raise ValueError(
                "cv gives no intervals: they rest on exchangeable rows, and on splits in which each row is left out "
                "exactly once and is trained on otherwise. Use cv=None, KFold or GroupKFold."
            )

        def ends(y: np.ndarray, lam: Any) -> tuple[np.ndarray, np.ndarray]:
            with widest():
                models = compute_models(known, y, loss, regularizer, lam, exact, Options.named_in(options))
                return jax.device_get(predict_interval(models, X, level))

        if np.ndim(self.lambda_) == 0:
            return ends(y, self.lambda_)
        found = np.zeros((2, X.shape[0], y.shape[1]), self.coef_.dtype)
        for lam in np.unique(self.lambda_):
            wanted = self.lambda_ == lam
            found[..., wanted] = np.array(ends(outputs.with_only(y, wanted), lam))[..., wanted]
        return found[0], found[1]

    @np.errstate(under="ignore")
    def predict(self, X: Any) -> np.ndarray:
        """The prediction on the scale of y: exp(u) under a log link, a proportion for the logistic, else u."""
        response = Response.REAL if self.loss is None else as_loss(self.loss).response
        return _INVERSE_LINKS[response.link](self._linear(X))


class ALOClassifier(ClassifierMixin, Estimator):
    """Penalized classification, with λ chosen from one fit. The default is logistic ridge regression.

    The arguments are those of `ALORegressor`, but for `per_output`. More than two classes are fitted one against the
    rest, each with its own λ; with `losses.multinomial()` they are one model, with one λ and one path. A loss of your
    own gets y as 0 and 1, or as −1 and 1 if those are the labels.

    A class without weight, as in a bootstrap sample, is not fitted: it gets a constant score at which its probability
    is lost in rounding, its λ and risk are NaN, and its path is `None`. Under the multinomial loss, a class of one row
    or within one fold is fitted but left out of the risk, with a warning.

    Attributes:
        classes_: The sorted labels.
        coef_: `(1, p)` for two classes, else a row for each.
        intercept_: One for each row of `coef_`.
        lambda_: The chosen λ of each.
        risk_: Their left-out risks.
        regularizer_: The chosen regularizer, which all classes share: that with the least sum of their risks.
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
        problems: list[Any] = []
        for target in targets:
            # How many rows, or groups, of each side have weight.
            against, among = (len(set(left_out[side & (rows["weights"] > 0)])) for side in (target <= 0, target > 0))
            # Without the only row of a class a refit has no solution, where the ALO step still has a value.
            repair = checks.flag("repair", self.repair) and min(against, among) > 1
            options = rows | {"repair": repair}
            if min(against, among) == 1 and self.metric is metrics.discordance:
                warnings.warn(
                    "A class of one row or group has no left-out AUC, so the loss chooses its λ.", stacklevel=2
                )
                options["metric"] = None
            problems.append((target, options) if against and among else None)
        self.paths_, chosen = self._paths(X, loss, problems), []
        for target, path in zip(targets, self.paths_, strict=True):
            if path is None:
                constants = [_CERTAIN if rows["weights"] @ (target > 0) else -_CERTAIN, np.nan, np.nan, 0]
                chosen.append((np.zeros(X.shape[1], X.dtype), *np.array(constants, X.dtype)))
            else:
                chosen.append(self._chosen(path))
        self.coef_, self.intercept_, self.lambda_, self.risk_, self._remainder = map(
            np.stack, zip(*chosen, strict=True)
        )
        return self

    def _fit_multinomial(self, X: Any, y: Any, rows: dict[str, Any]) -> Self:
        rows = keeping_lone_classes(y, rows) if checks.flag("fit_intercept", self.fit_intercept) else rows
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


class ALOSurvival(Estimator):
    """Cox's proportional hazards model, with λ chosen from one fit. The default is the lasso, with Efron's ties.

    The arguments are those of `ALORegressor`, and `loss` is a `losses.cox`. y comes from `alojax.survival`, or is
    a structured array, such as scikit-survival's.

    Attributes:
        coef_: `(p,)`, the log hazard ratios.
        intercept_: It centres the scores of the training rows.
        lambda_: The chosen λ.
        risk_: Its left-out risk.
        regularizer_: The chosen regularizer.
        path_: The whole `Path`, with NumPy arrays.

    Examples:
        >>> from alojax import survival
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 5))
        >>> time = rng.exponential(np.exp(-X[:, 0]))
        >>> y = survival(np.minimum(time, 2), time < 2)
        >>> model = ALOSurvival().fit(X[:200], y[:200])
        >>> model.score(X[200:], y[200:]) > 0.65, model.predict_survival(X[200:], [0.5, 1.0]).shape
        (True, (100, 2))
    """

    _default_regularizer = regularizers.l1()
    _default_loss = losses.cox()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the path and choose λ. Rows that share a label in `groups`, such as a patient's, leave together."""
        loss = self._default_loss if self.loss is None else self.loss
        if as_loss(loss).response is not Response.SURVIVAL:
            raise ValueError("loss must be a losses.cox(), since y holds survival times.")
        X = self._validated(X, ensure_min_samples=2)
        y = events(y, X.shape[0], np.ones(X.shape[0]))[0]
        # A splitter that stratifies then spreads the events over its folds.
        self.path_ = self._path(X, y, loss, **self._rows(X, np.asarray(y.event), sample_weight, groups))
        self.coef_, self.intercept_, self.lambda_, self.risk_, self._remainder = self._chosen(self.path_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The score u, the logarithm of each row's relative hazard. A higher one means an earlier event."""
        return self._linear(X)

    def predict_survival(self, X: Any, times: Any, *, strata: Any = None) -> np.ndarray:
        """`(m, T)`, the curves of `alojax.predict_survival` at the chosen λ."""
        check_is_fitted(self)
        X, index = self._validated(X, reset=False), int(np.argmax(self.path_.lambdas == self.lambda_))
        with widest():
            return np.array(predict_survival(self.path_, X, times, index=index, strata=strata))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's C: the share of comparable pairs in which the earlier event has the higher score.

        Pairs lie within a stratum, and a tie of scores counts half.
        """
        scores, y = self.predict(X), as_survival(y)
        weights = per_row("sample_weight", sample_weight, len(scores), 1.0, np.dtype(float))
        checks.reject("sample_weight", weights, weights < 0, "must not be negative")
        return concordance(scores, events(y, len(scores), weights)[0], weights)
