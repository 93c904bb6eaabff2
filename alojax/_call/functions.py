"""The four path functions, and the left-out models at one λ."""

from collections.abc import Callable
from typing import Any, Literal

from jax import Array

from alojax._call.models import compute_models
from alojax._call.options import Options
from alojax._call.run import compute
from alojax._results.models import LeftOutModels
from alojax._results.path import Path
from alojax.constraints._base import Constraint
from alojax.core._solve.newton import MAX_ITER
from alojax.losses._base import Loss
from alojax.regularizers._base import Regularizer

RowFunction = Callable[[Array, Array], Array]
Schedule = Literal["auto", "sequential", "batched"]


def alo_path(
    X: Any,
    y: Any,
    loss: Loss | RowFunction,
    regularizer: Regularizer | Callable[[Array], Array],
    lambdas: Any = None,
    *,
    constraint: Constraint | None = None,
    fit_intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    metric: RowFunction | None = None,
    groups: Any = None,
    smoothing: float | Literal["auto"] = 0.0,
    refine: bool = False,
    diagnose: bool = False,
    probes: int | None = None,
    key: Array | None = None,
    n_lambdas: int = 50,
    min_ratio: float | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    schedule: Schedule = "auto",
    batch_size: int | None = None,
    progress: bool = False,
    repair: bool = True,
    standardize: bool = False,
    folds: Any = None,
) -> Path:
    """Fit a path of λ, and approximate leave-one-out at each (Wang et al., arXiv:1810.02716).

    Minimizes Σᵢ wᵢ ℓ(uᵢ, yᵢ) + λR(β) over β in the constraint and b₀, where uᵢ = ⟨xᵢ, β⟩ + b₀ + offsetᵢ. The loss is
    summed. With `lambdas` given, this works under `jit`, `vmap` and `grad`.

    Args:
        X: `(n, *shape)`: an array, nested lists, a DataFrame, or a SciPy sparse matrix. Float32 gives float32
            results; all else is computed in float64.
        y: `(n,)` responses or labels, or `(n, K)` responses for K outputs.
        loss: From `alojax.losses`, or a convex function `(u, y)` with one value for each row.
        regularizer: From `alojax.regularizers`, or a smooth convex function of β.
        lambdas: Values ≥ 0 in any order. The default is a log grid from the least λ at which the model is null, or
            as good as null, to beyond the least risk.
        constraint: From `alojax.constraints`.
        fit_intercept: Whether to fit b₀, which is never penalized.
        weights: `(n,)` row weights ≥ 0. A zero weight drops the row.
        offset: `(n,)` or `(n, K)`, added to each row's prediction.
        metric: A function `(u, y)` whose weighted mean is the risk. The default is the squared error for the squared
            loss, and the loss itself otherwise.
        groups: `(n,)` labels. Rows with the same label are left out together.
        smoothing: The bandwidth of a Gaussian kernel that averages the Jacobians of the prox maps, in the units of
            their arguments: coefficients for a penalty, predictions for the loss. It does not change the fit.
            `"auto"` takes it from the size of the plain ALO steps, which is nearer to exact leave-one-out.
        refine: Whether to refit all rows at the λ that could have the least risk, whatever that costs. The chosen λ's
            risk is then exact.
        diagnose: Whether to check each row's step, which fills `leaves_face` and sharpens `exact` and `in_doubt`.
        probes: Estimate the leverages from this many random probes, for faces too large to factor.
        key: The random key of the probes.
        n_lambdas: The size of the default grid.
        min_ratio: The default grid's least λ over its largest, in place of the search for the least risk.
        tol: The relative residual of the optimality conditions at which a fit ends. The default is 1e-11 in float64
            and 1e-5 in float32, because ALO needs the exact face.
        max_iter: The most solver steps for each λ.
        schedule: `"sequential"` solves one λ after another, and `"batched"` a chunk of them side by side. The default
            is batched on accelerators and for sharded `lambdas`.
        batch_size: How many λ make a chunk, for the leverages and for the batched schedule.
        progress: Whether to show a progress bar.
        repair: Whether to refit the rows whose ALO step is undefined or far off, and on a problem of moderate size
            whole λ while the choice is in doubt; `exact` marks them. `False` gives the paper's formula in every row.
        standardize: Whether to scale the columns to unit weighted variance, once, on all rows. The regularizer and the
            constraint then act on the scaled coefficients, and `coef` comes back in the units of X.
        folds: In place of `groups`: (train, test) pairs of indices or masks, as a scikit-learn splitter yields them,
            or the result of `buffered`. The risk is the weighted mean over all (fold, test row) pairs. A row that is
            tested several times gets the mean of its predictions, and one that is never tested the full fit's.

    Returns:
        A `Path`. Outside a trace, a status other than `Status.OK` also raises a `StatusWarning`.

    Examples:
        >>> import numpy as np
        >>> from alojax import losses, regularizers, select
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 8))
        >>> y = 3 * X[:, 0] + rng.standard_normal(60)
        >>> path = alo_path(X, y, losses.squared(), regularizers.l1())
        >>> int(np.argmax(np.abs(path.coef[select(path)])))
        0
    """
    return compute("refine" if refine else "alo", X, y, loss, regularizer, lambdas, Options.named_in(locals()))


def fit_path(
    X: Any,
    y: Any,
    loss: Loss | RowFunction,
    regularizer: Regularizer | Callable[[Array], Array],
    lambdas: Any = None,
    *,
    constraint: Constraint | None = None,
    fit_intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    n_lambdas: int = 50,
    min_ratio: float | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    schedule: Schedule = "auto",
    batch_size: int | None = None,
    progress: bool = False,
    standardize: bool = False,
) -> Path:
    """The fits alone. The arguments are those of `alo_path`.

    Examples:
        >>> from alojax import losses, regularizers
        >>> path = fit_path([[1.0], [2.0]], [1.0, 2.0], losses.squared(), regularizers.l1(), [2.5], fit_intercept=False)
        >>> round(float(path.coef[0, 0]), 6)
        0.5
    """
    return compute(None, X, y, loss, regularizer, lambdas, Options.named_in(locals()))


def loo_path(
    X: Any,
    y: Any,
    loss: Loss | RowFunction,
    regularizer: Regularizer | Callable[[Array], Array],
    lambdas: Any = None,
    *,
    constraint: Constraint | None = None,
    fit_intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    metric: RowFunction | None = None,
    groups: Any = None,
    n_lambdas: int = 50,
    min_ratio: float | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    schedule: Schedule = "auto",
    batch_size: int | None = None,
    progress: bool = False,
    standardize: bool = False,
    folds: Any = None,
) -> Path:
    """Exact leave-one-out; with `groups` or `folds`, exact cross-validation. The arguments are those of `alo_path`.

    Each refit ends with a check of its optimality conditions; a failure shows in `status`.
    λ stays the same in every refit, and `leverage` is that of the full fit.

    Examples:
        >>> from alojax import losses, regularizers
        >>> path = loo_path([[1.0], [2.0], [4.0]], [0.0, 2.0, 4.0], losses.squared(), regularizers.l1(), [100.0])
        >>> path.predictions[0].round(6).tolist()  # The mean of the other rows
        [3.0, 2.0, 1.0]
    """
    return compute("loo", X, y, loss, regularizer, lambdas, Options.named_in(locals()))


def alo(
    X: Any,
    y: Any,
    loss: Loss | RowFunction,
    regularizer: Regularizer | Callable[[Array], Array],
    lambdas: Any,
    coef: Any,
    *,
    intercept: Any = None,
    polish: bool = True,
    framework: Literal["auto", "primal", "dual", "proximal"] = "auto",
    constraint: Constraint | None = None,
    weights: Any = None,
    offset: Any = None,
    metric: RowFunction | None = None,
    groups: Any = None,
    smoothing: float | Literal["auto"] = 0.0,
    diagnose: bool = False,
    probes: int | None = None,
    key: Array | None = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    schedule: Schedule = "auto",
    batch_size: int | None = None,
    progress: bool = False,
    repair: bool = True,
    standardize: bool = False,
    folds: Any = None,
) -> Path:
    """ALO of another solver's coefficients. Arguments not listed are those of `alo_path`.

    Args:
        lambdas: `(L,)`, on this library's scale: n times that of glmnet or scikit-learn's `Lasso`.
        coef: `(L, *shape)`, in the units of X, also with `standardize`.
        intercept: `(L,)` values, or `None` for a model without one.
        polish: Whether to go on from `coef` to the exact solution, which is then returned. Otherwise ALO is taken on
            the face that `coef` lies on, and a coefficient is zero only if it is so to half the dtype's digits.
        framework: `"primal"` factors the face (§4 of the paper), `"dual"` the n × n side (§3), and `"proximal"`
            solves the linearized fixed point of the prox (§5). They agree. The default takes the first, unless
            the face has more directions than there are rows.

    Examples:
        >>> from sklearn.datasets import load_diabetes
        >>> from sklearn.linear_model import Lasso
        >>> from alojax import losses, regularizers
        >>> X, y = load_diabetes(return_X_y=True)
        >>> fit = Lasso(alpha=0.1).fit(X, y)
        >>> path = alo(X, y, losses.squared(), regularizers.l1(), [0.1 * len(y)], fit.coef_, intercept=fit.intercept_)
        >>> round(float(path.risk[0]), -2)
        3000.0
    """
    if lambdas is None:
        raise ValueError("lambdas must be given: alo needs the λ at which coef was fitted.")
    options = Options.named_in(locals() | {"fit_intercept": intercept is not None, "given": (coef, intercept)})
    return compute("alo", X, y, loss, regularizer, lambdas, options)


def left_out_models(
    X: Any,
    y: Any,
    loss: Loss | RowFunction,
    regularizer: Regularizer | Callable[[Array], Array],
    lam: Any,
    *,
    exact: bool = False,
    constraint: Constraint | None = None,
    fit_intercept: bool = True,
    weights: Any = None,
    offset: Any = None,
    metric: RowFunction | None = None,
    groups: Any = None,
    tol: float | None = None,
    max_iter: int = MAX_ITER,
    repair: bool = True,
    standardize: bool = False,
) -> LeftOutModels:
    """The model without each row, or group, at one λ. Arguments not listed are those of `alo_path`.

    Each is an ALO step from the full fit, or a refit where `alo_path` would repair that step or it is infinite. If
    the models can give intervals, and the steps are too rough for those, all are refits unless that is too dear.

    Args:
        lam: One λ, such as `path.lambdas[select(path)]`.
        exact: Whether to refit without every row or group.
        metric: By which a step is judged to be far off.

    Examples:
        >>> import numpy as np
        >>> from alojax import losses, regularizers
        >>> X = np.arange(8.0)[:, None]
        >>> y = np.array([0, 1, 2, 3, 4, 5, 6, 20.0])
        >>> models = left_out_models(X, y, losses.squared(), regularizers.ridge(), 0.0)
        >>> round(float(models.coef[7, 0]), 4)  # The slope without the outlier
        1.0
    """
    options = Options.named_in(locals() | {"thorough": True})
    return compute_models(X, y, loss, regularizer, lam, exact, options)
