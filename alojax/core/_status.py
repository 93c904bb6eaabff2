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
    """The fit, or the refit without some row, did not meet its tolerance or has no solution."""
    SATURATED = 2
    """A row with an infinite step was not refitted, so the risk is unknown. The fit itself is good."""
    ILL_CONDITIONED = 3
    """The dtype is too coarse for the linear system on this face, or to rank the scores for `discordance`."""
    TOO_LARGE = 4
    """The face is too large to factor. The fit itself is good."""
    INVALID_INPUT = 5
    """Under a trace or in the core, an argument holds values or a function that would else raise an error."""
    NOT_OPTIMAL = 6
    """With `polish=False`, the given coefficients are far from the solution; in `core.adopt`, they are none.
    The risk is theirs, and finite.
    """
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
    OTHER_RISK = 8  # The folds or the metric are not those by which it would have looked.
    UNREPAIRED = 16  # `repair=True` is still to be tried.
    REFINED = 32  # `refine=True` is not, being on or no keyword of the function.


class StatusWarning(UserWarning):
    """Some λ of a path has a status other than `Status.OK`."""


def remedy(status: int, unsolvable: int) -> str:
    """That of the status, unless the fold that predicts the row `unsolvable` has no solution. Else that is −1."""
    if status != Status.NOT_CONVERGED or unsolvable < 0:
        return Status(status).remedy
    return (
        f"the fit without row {unsolvable} and any others of its fold has no solution, since what is left has one "
        "class only, or only zero counts, or is separated by unpenalized columns; use other folds or groups, or "
        "penalize every column"
    )


_REMEDIES = {
    Status.OK: "nothing is wrong",
    Status.NOT_CONVERGED: (
        "the fit did not converge; raise max_iter, standardize the columns of X, or use float64 or larger lambdas "
        "(separable classes or an empty constraint set have no solution, and a plain penalty with a kink needs "
        "regularizers.from_prox)"
    ),
    Status.SATURATED: (
        "a row has leverage 1, so ALO is undefined and the risk unknown; use larger lambdas, or loo_path for their "
        "exact risk"
    ),
    Status.ILL_CONDITIONED: (
        "the problem is too ill-conditioned for this dtype, or its scores differ too little to be ranked; standardize "
        "the columns of X, use other lambdas, or pass float64 on a CPU or GPU (a TPU has none)"
    ),
    Status.TOO_LARGE: "the face is too large to factor; pass probes=100 and a key, or use larger lambdas",
    Status.INVALID_INPUT: (
        "an argument holds NaN, infinity or a value out of range, or a function is not convex; call once outside jit "
        "and vmap to see which"
    ),
    Status.NOT_OPTIMAL: "coef is far from the solution at this λ, so its face may be wrong; use polish=True",
    Status.METRIC_NOT_FINITE: (
        "the metric is NaN or infinite at a left-out prediction; use a metric that is defined there, or larger lambdas"
    ),
    Status.LONE_CLASS: (
        "a class has only one member, or lies within one group or fold, so no fit without it has seen that class; "
        "drop that class or merge it with another"
    ),
}
