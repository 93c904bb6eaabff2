"""Conversion and checking of arrays as people bring them. Errors name the argument and the place."""

import dataclasses
import datetime
import re
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from alojax._jax.control import in_host_memory, readable


def is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy sparse matrix, without paying for the import if it cannot be."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def scipy_if_sparse(name: str, value: Any) -> Any:
    """A sparse matrix of JAX as one of SciPy, and anything else as it is."""
    module = sys.modules.get("jax.experimental.sparse")
    if module is None or not isinstance(value, module.JAXSparse):
        return value
    if not (isinstance(value, module.BCOO | module.BCSR) and value.ndim == 2 and readable(value)):
        raise TypeError(
            f"{name} is a sparse array of JAX, which must be a two-dimensional BCOO or BCSR and cannot be traced; "
            f"close over it instead of passing it to jit, vmap or grad, or pass {name}.todense()."
        )
    import scipy.sparse

    with jax.core.eval_context():
        entries = value.to_bcoo() if isinstance(value, module.BCSR) else value
        entries = entries.update_layout(n_batch=0, n_dense=0)
    data, indices = np.asarray(entries.data), np.asarray(entries.indices)
    stored = (indices < value.shape).all(1)  # JAX pads with indices beyond the shape.
    data = data.astype(np.float32) if data.dtype.itemsize < 4 and jnp.issubdtype(data.dtype, jnp.floating) else data
    return scipy.sparse.coo_array((data[stored], tuple(indices[stored].T)), value.shape)


def column_names(value: Any) -> tuple[str, ...] | None:
    """Those of a frame. The `columns` of a pyarrow table are its data."""
    attribute = "column_names" if hasattr(type(value), "column_names") else "columns"
    return tuple(map(str, getattr(value, attribute))) if hasattr(value, attribute) else None


def no_dates(name: str, frame: Any) -> None:
    """Raise at a frame's first column of dates, which polars would hand over as counts of whatever unit it keeps."""
    names = column_names(frame) if hasattr(type(frame), "schema") else None
    if names is None or len(names) == 1:  # A single column keeps its type.
        return
    for column, kind in zip(names, frame.dtypes if hasattr(frame, "dtypes") else frame.schema.types, strict=True):
        if re.match("date|time|duration", str(kind), re.IGNORECASE):
            raise ValueError(f"{name}'s column {column!r} holds dates or durations; convert them to numbers first.")


def as_array(name: str, value: Any) -> Any:
    """A JAX array as it is, and anything else as a NumPy array of any dtype."""
    if isinstance(value, jax.Array):
        return value
    if is_sparse(value := scipy_if_sparse(name, value)):
        return value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has a masked entry at {place(np.ma.getmaskarray(value))}; fill or drop it.")
    no_dates(name, value)
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as cause:
        raise ValueError(f"{name} is not a rectangular array: its rows differ in length.") from cause


def numbers(name: str, value: Any, ndim: int | None = None) -> Any:
    """`value` as an array of real numbers; integers and booleans keep their dtype."""
    array = as_array(name, value)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise ValueError(f"{name} is complex; only real numbers are supported.")
    if isinstance(array, np.ndarray) and not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        array = _from_objects(name, array, column_names(value))
    if ndim is not None and array.ndim != ndim:
        expected = ["a single number", "one-dimensional", "two-dimensional"][ndim]
        raise ValueError(f"{name} must be {expected}, but has shape {array.shape}.")
    return array


def finite(name: str, value: Any, ndim: int | None = None) -> Any:
    """`value` as an array of finite real numbers."""
    array = numbers(name, value, ndim)
    if readable(array) and not _surely_finite(array):
        host, columns = np.asarray(array), column_names(value)
        reject(name, host, np.isnan(host), "must not hold NaN or missing values", columns)
        reject(name, host, np.isinf(host), "must be finite, without infinity", columns)
    return array


def _surely_finite(array: Any) -> bool:
    """By the sum, which needs no array of flags, and no copy of an array on a device."""
    if in_host_memory(array):
        with np.errstate(all="ignore"):
            return bool(np.isfinite(np.asarray(array).sum()))
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.typeof(array).sharding.mesh):
        return bool(np.isfinite(array.sum()))


def parameter(
    name: str, value: Any, ndim: int, low: float = -np.inf, high: float = np.inf, strict: bool = False
) -> Any:
    """A finite parameter between `low` and `high`, both excluded if `strict`."""
    array = finite(name, value, ndim)
    if not readable(array):
        return array
    array = np.array(array, dtype=float)
    array.flags.writeable = False
    outside = (array <= low) | (array >= high) if strict else (array < low) | (array > high)
    if np.isfinite(high):
        rule = f"must lie {'strictly ' * strict}between {low:g} and {high:g}"
    else:
        rule = "must be positive" if strict else "must not be negative"
    reject(name, array, outside, rule)
    return array


def whole(name: str, value: Any, least: int = 1) -> int:
    """A count."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely converts to one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}.")
    return bool(value)


def plain_function(name: str, value: Any, module: str, form: str) -> Any:
    """A user's own function, given in place of an object from one of the library's modules."""
    if (getattr(value, "__module__", None) or "").startswith(f"alojax.{module}"):
        raise TypeError(f"{name} is the factory itself; call it: {module}.{value.__name__}(...).")
    if not callable(value) or type(value).__module__.startswith("alojax."):
        raise TypeError(
            f"{name} must come from alojax.{module} or be a function {form}, but is {type(value).__name__}."
        )
    return value


def no_subclass(name: str, model: Any, way_out: str) -> None:
    """Raise if a model, or a part of it, inherits from a built-in one.

    It would inherit that one's prox, closed forms and route, none of which need hold for what it overrides.
    """

    def built_in(cls: type) -> bool:
        return cls.__module__.startswith("alojax.") and dataclasses.is_dataclass(cls)

    def parents(part: Any) -> list[type]:
        return [] if built_in(type(part)) else list(filter(built_in, type(part).__mro__))

    for part in jax.tree.leaves(model, is_leaf=lambda part: bool(parents(part))):
        if inherited := parents(part):
            raise TypeError(
                f"{name} holds {type(part).__name__}, a subclass of the built-in {inherited[0].__name__}, whose closed "
                f"forms would be used in place of its own methods. Use {way_out} instead."
            )


def one_of(name: str, value: Any, *choices: str) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value


def reject(name: str, values: np.ndarray, bad: np.ndarray, rule: str, columns: Any = None) -> None:
    """Raise at the first entry that breaks the rule."""
    if np.any(bad):
        where = f" at {place(bad, columns)}" if np.ndim(bad) else ""
        raise ValueError(f"{name} {rule}, but has {values[bad].flat[0]!s}{where}.")


def place(bad: np.ndarray, columns: Any = None) -> str:
    """The position of the first true entry, in words."""
    index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), bad.shape))
    if len(index) == 2:
        return f"row {index[0]}, column {index[1]}" + ("" if columns is None else f" ({columns[index[1]]!r})")
    return f"index {index[0] if len(index) == 1 else index}"


def labels(name: str, value: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels in sorted order, and each entry's position among them."""
    tuples = isinstance(value, list | tuple) and any(isinstance(entry, tuple) for entry in value)
    array = np.fromiter(value, object) if tuples else as_array(name, value)
    if not readable(array):
        raise ValueError(f"{name} fixes the structure of the problem, so it cannot be traced; close over it instead.")
    array = np.asarray(array)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one-dimensional, a label for each entry, but has shape {array.shape}.")
    if array.dtype.kind in "US" and isinstance(value, list | tuple):
        array = np.array(value, dtype=object)  # NumPy would turn a NaN among strings into the label "nan".
    missing = np.array([is_missing(v) for v in array], bool) if array.dtype == object else array != array
    reject(name, array, missing, "must not hold NaN or missing values")
    try:
        return np.unique(array, return_inverse=True)
    except TypeError as cause:
        raise ValueError(f"{name} mixes labels that cannot be sorted, such as text and numbers.") from cause


def as_python(names: np.ndarray) -> tuple[Any, ...]:
    """Labels as Python's own values. `tolist` alone would give integers for dates and durations in nanoseconds."""
    if names.dtype.kind in "mM" and np.datetime_data(names.dtype)[0] == "ns":
        coarser = names.astype(f"{names.dtype.kind}8[us]")
        names = coarser if np.array_equal(coarser, names) else names
    return tuple(names.tolist())


def label_key(label: Any) -> Any:
    """The same for a date or a duration in any unit, class or time zone."""
    if isinstance(label, tuple):
        return tuple(map(label_key, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = as_python(np.array([label]))[0]
    return in_utc(label) if isinstance(label, datetime.date) else label


def in_utc(date: datetime.date) -> datetime.datetime:
    """With a time of day, and without a zone, as NumPy has dates."""
    if not isinstance(date, datetime.datetime):
        return datetime.datetime.combine(date, datetime.time())
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date


def is_missing(value: Any) -> bool:
    """Whether an object is any library's mark for a missing value, or a tuple with one."""
    if isinstance(value, tuple):
        return any(map(is_missing, value))
    return value is None or type(value).__name__ in ("NAType", "NaTType") or bool(value != value)


def _from_objects(name: str, array: np.ndarray, columns: Any) -> np.ndarray:
    if array.dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations; convert them to numbers first.")
    flat = array.ravel().tolist()
    converted, bad = np.zeros(len(flat)), np.zeros(len(flat), bool)
    for index, value in enumerate(flat):
        try:
            converted[index] = np.nan if is_missing(value) else float(value)
        except (TypeError, ValueError):
            bad[index] = True
    # Digits in quotes are text too, but text that is no number is the better thing to point at.
    bad = bad if bad.any() else np.array([isinstance(value, str | bytes) for value in flat], bool)
    reject(name, array, bad.reshape(array.shape), "must be numeric, without text", columns)
    return converted.reshape(array.shape)
