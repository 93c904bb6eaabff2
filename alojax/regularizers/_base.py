"""The protocol of a regularizer, and its calculus: sums, multiples and linear maps."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from alojax import _checks as checks
from alojax._jax.control import namespace
from alojax._jax.pytree import pytree, static
from alojax._jax.traced import Spec, trace
from alojax._operator import convexity
from alojax._operator.basis import Basis
from alojax._operator.protocol import Operator, Term
from alojax.prox._separable import floats
from alojax.regularizers._smooth import SmoothFunction, check_smooth


class Regularizer:
    """A convex function of β that can be written as a sum of terms g(Aβ)."""

    # Without this, `numpy_number * regularizer` would try to make an array of the regularizer.
    __array_ufunc__ = None

    def __call__(self, beta: Array) -> Array:
        raise NotImplementedError

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        """The terms for coefficients of this shape and dtype. Raises if the regularizer does not suit them."""
        raise NotImplementedError

    def prox(self, z: Array, t: Array) -> Array:
        """argmin over x of t·R(x) + ½‖x − z‖². A sum has one if its terms share it."""
        from alojax.regularizers._fusion import fuse  # It knows the penalties that derive from this class.

        z = floats(z)
        operator, rest = fuse(self.terms(Spec(z.shape, z.dtype)))
        if rest:
            raise ValueError(
                "This regularizer has no prox in closed form, since a term has a matrix or its terms do not share one. "
                "Those that do are a ridge with any one penalty, and l1 with group_lasso."
            )
        return z if operator is None else operator.prox(z, jnp.asarray(t, z.dtype)).astype(z.dtype)

    def __add__(self, other: Any) -> "Regularizer":
        if isinstance(other, int) and other == 0:  # The start of `sum`.
            return self
        return Sum((self, as_regularizer(other)))

    __radd__ = __add__

    def __mul__(self, factor: ArrayLike) -> "Regularizer":
        if callable(factor):
            raise TypeError("A product of regularizers is not convex; multiply by a number.")
        return Multiple(self, checks.parameter("A regularizer's factor", factor, 0, low=0))

    __rmul__ = __mul__


class Penalty(Regularizer, Operator):
    """A regularizer with a prox of its own."""

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise if the parameters do not suit coefficients of this shape."""

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        self.check(beta.shape)
        return (Term(self),)


def require_length(name: str, length: int, shape: tuple[int, ...]) -> None:
    """Raise unless there is an entry for each coefficient."""
    if length != math.prod(shape):
        raise ValueError(f"{name} has {length} entries, but there are {math.prod(shape)} coefficients (columns of X).")


def require_entries(name: str, length: int, shape: tuple[int, ...]) -> None:
    """Raise unless there is an entry for each coefficient, or for each row of a matrix of them."""
    if len(shape) != 2:
        require_length(name, length, shape)
    elif length not in (shape[0], math.prod(shape)):
        raise ValueError(
            f"{name} has {length} entries, but there are {math.prod(shape)} coefficients, in {shape[0]} rows; "
            "give one for each row or for each coefficient."
        )


def for_each(entries: Array, beta: Array) -> Array:
    """Such entries, flat, with one for each coefficient."""
    return entries if entries.size == jnp.size(beta) else jnp.repeat(entries, jnp.size(beta) // entries.size)


def as_regularizer(value: Any) -> Regularizer:
    """A regularizer as it is, or a plain function as a smooth one."""
    if isinstance(value, Regularizer):
        return value
    return Plain(checks.plain_function("regularizer", value, "regularizers", "of β"))


@pytree
class Plain(Regularizer):
    function: Callable[[Array], Array] = static()

    def __call__(self, beta: Array) -> Array:
        return self.function(beta)

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        form = "a function of β that returns one number (for a function of each entry, use regularizers.separable)"
        operator = SmoothFunction(trace("regularizer", self.function, (beta,), (), form).differentiable("regularizer"))
        convexity.require("regularizer", convexity.of_function, operator.function)
        check_smooth(operator, beta)
        return (Term(operator),)


@pytree
class Sum(Regularizer):
    parts: tuple[Regularizer, ...]

    def __call__(self, beta: Array) -> Array:
        return jnp.sum(jnp.stack([part(beta) for part in self.parts]))

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        from alojax.regularizers._fusion import normal_form  # As in `Regularizer.prox`

        return normal_form(tuple(term for part in self.parts for term in part.terms(beta)), beta.size)


@pytree
class Multiple(Regularizer):
    inner: Regularizer
    factor: Array

    def __call__(self, beta: Array) -> Array:
        return self.factor * self.inner(beta)

    def prox(self, z: Array, t: Array) -> Array:
        return self.inner.prox(z := floats(z), jnp.asarray(t * self.factor, z.dtype))

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        return tuple(
            Term(Scaled(term.operator, self.factor), term.matrix, term.independent) for term in self.inner.terms(beta)
        )


@pytree
class Scaled(Operator):
    """c·g, whose prox is that of g with a longer step."""

    inner: Operator
    factor: Array

    @property
    def separable(self) -> bool:
        return self.inner.separable

    @property
    def kinked(self) -> bool:
        return self.inner.kinked

    @property
    def piecewise_quadratic(self) -> bool:
        return self.inner.piecewise_quadratic

    @property
    def structured(self) -> bool:
        return self.inner.structured

    def groups(self, size: int) -> Any:
        return self.inner.groups(size)

    def prox(self, z: Array, t: Array) -> Array:
        return self.inner.prox(z, t * self.factor)

    def image(self, z: Array, t: Array, near: Array) -> tuple[Array, Array | None]:
        return self.inner.image(z, t * self.factor, near)

    def guess(self, z: Array, t: Array, near: Array) -> Array:
        return self.inner.guess(z, t * self.factor, near)

    def basis(self, z: Array, t: Array) -> Basis:
        return self.inner.basis(z, t * self.factor)

    def valid(self) -> Array:
        return (self.factor >= 0) & self.inner.valid()


@pytree
class Precomposed(Regularizer):
    inner: Regularizer
    matrix: Array
    name: str = static(default="A")

    def __call__(self, beta: Array) -> Array:
        return self.inner(jnp.matmul(self.matrix, jnp.ravel(beta), precision="highest"))

    def terms(self, beta: Spec) -> tuple[Term, ...]:
        require_length(f"Each row of {self.name}", self.matrix.shape[1], beta.shape)
        if len(self.matrix) == 0:
            return ()
        inner = self.inner.terms(Spec(self.matrix.shape[:1], beta.dtype))
        xp = namespace(self.matrix, inner)
        return tuple(
            Term(term.operator, self.matrix if term.matrix is None else xp.matmul(term.matrix, self.matrix))
            for term in inner
        )


def precompose(r: Regularizer | Callable[[Array], Array], A: ArrayLike) -> Regularizer:
    """r(Aβ), for any matrix A with a column for each coefficient. A matrix β is flattened by rows.

    Examples:
        >>> import jax.numpy as jnp
        >>> from alojax.regularizers import l1
        >>> float(precompose(l1(), [[2.0, 0.0]])(jnp.array([3.0, -4.0])))
        6.0
    """
    return Precomposed(as_regularizer(r), checks.parameter("A", A, 2))
