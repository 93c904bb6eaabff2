"""The keywords of a call."""

import dataclasses
from typing import Any

from alojax.core._solve.newton import MAX_ITER


@dataclasses.dataclass(frozen=True)
class Options:
    """The keywords, as given. Their defaults here are for the functions that lack them."""

    constraint: Any
    fit_intercept: Any
    weights: Any
    offset: Any = None
    tol: Any = None
    max_iter: Any = MAX_ITER
    schedule: Any = "auto"
    batch_size: Any = None
    progress: Any = False
    standardize: Any = False
    n_lambdas: Any = 50
    min_ratio: Any = None
    metric: Any = None
    groups: Any = None
    folds: Any = None
    smoothing: Any = 0.0
    diagnose: Any = False
    probes: Any = None
    key: Any = None
    framework: Any = "auto"
    polish: Any = True
    repair: Any = False
    given: Any = None
    thorough: bool = False  # Whether to refit for intervals too. An estimator stored before 0.3.0 keeps those it had.

    @property
    def coordinate_free(self) -> bool:
        """Whether the result is the same in any coordinates of β, and the call leaves the method to the library."""
        names = (self.framework, self.schedule)
        usual = all(isinstance(name, str) for name in names) and names in (("auto", "auto"), ("auto", "sequential"))
        return usual and self.given is None and self.unsmoothed

    @property
    def unsmoothed(self) -> bool:
        return isinstance(self.smoothing, int | float) and self.smoothing == 0

    @classmethod
    def named_in(cls, arguments: dict[str, Any]) -> "Options":
        """From a path function's arguments."""
        return cls(
            **{field.name: arguments[field.name] for field in dataclasses.fields(cls) if field.name in arguments}
        )
