"""What can go wrong at one λ, and what to do about it."""

import enum


class Status(enum.IntEnum):
    """The codes in `Path.status`. Where a fit or its leave-out step fails, the risk is +inf.

    >>> Status(0).name, Status.SATURATED.remedy[:24]
    ('OK', 'a row has leverage 1, so')
    """

    OK = 0
    """The fit met its tolerance, and the left-out predictions are defined."""
    NOT_CONVERGED = 1
    """The fit, or the refit without some row, did not meet its tolerance."""
    SATURATED = 2
    """A row with an infinite step was not refitted, so the risk is unknown. The fit itself is good."""
    ILL_CONDITIONED = 3
    """The dtype is too coarse for the linear system on this face."""
    TOO_LARGE = 4
    """The face is too large to factor. The fit itself is good."""
    INVALID_INPUT = 5
    """A traced argument holds values that would have raised an error outside `jit` or `vmap`."""
    NOT_OPTIMAL = 6
    """With `polish=False`, the given coefficients are far from the solution. The risk is theirs, and finite."""
    METRIC_NOT_FINITE = 7
    """The metric is NaN or infinite at some left-out prediction."""
    LONE_CLASS = 8
    """A class leaves with one row or group, and no model without it can predict it. The fit itself is good."""

    @property
    def remedy(self) -> str:
        """The cause and the way out, in a sentence."""
        return _REMEDIES[self]


class Caution:
    """The bits of `Path._caution`, which the printed path turns into words."""

    RIVAL = 1  # The risk at this λ is unknown or in doubt, and could beat the least.
    OWN_GRID = 2  # The library chose the ends of the grid, having looked beyond them.
    NULL_TOP = 4  # It starts where the model is null, so that a larger λ changes nothing.


class StatusWarning(UserWarning):
    """Some λ of a path has a status other than `Status.OK`."""


_REMEDIES = {
    Status.OK: "nothing is wrong",
    Status.NOT_CONVERGED: (
        "the fit did not converge; raise max_iter, standardize the columns of X, or use larger lambdas "
        "(separable classes or an empty constraint set have no solution, and a plain penalty with a kink needs "
        "regularizers.from_prox)"
    ),
    Status.SATURATED: (
        "a row has leverage 1, so ALO is undefined and the risk unknown; use larger lambdas, repair=True if such rows "
        "are few, refine=True to settle whether these λ could win, or loo_path for their exact risk"
    ),
    Status.ILL_CONDITIONED: (
        "the problem is too ill-conditioned for this dtype; standardize the columns of X, use larger lambdas, "
        "or pass float64 on a CPU or GPU (a TPU has none)"
    ),
    Status.TOO_LARGE: "the face is too large to factor; pass probes=100 and a key, or use larger lambdas",
    Status.INVALID_INPUT: (
        "an argument holds NaN, infinity or a value out of range; call once outside jit and vmap to see which"
    ),
    Status.NOT_OPTIMAL: "coef is far from the solution at this λ, so its face may be wrong; use polish=True",
    Status.METRIC_NOT_FINITE: (
        "the metric is NaN or infinite at a left-out prediction; use a metric that is defined there, or larger lambdas"
    ),
    Status.LONE_CLASS: (
        "a class has only one member, or lies within one group, so the fit without it has no solution; "
        "drop that class or merge it with another"
    ),
}
