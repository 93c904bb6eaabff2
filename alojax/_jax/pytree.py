"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure, so that a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves, unless marked `static()`."""
    frozen = dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
    fields = dataclasses.fields(frozen)  # type: ignore[arg-type]
    leaves, fixed = ([f.name for f in fields if f.metadata.get("static", False) == flag] for flag in (False, True))

    def flatten(value: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(value, name) for name in leaves], tuple(getattr(value, name) for name in fixed)

    def flatten_with_keys(value: T) -> tuple[Any, tuple[Any, ...]]:
        children, structure = flatten(value)
        return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

    def unflatten(structure: Any, children: Any) -> T:
        return frozen(**dict(zip(leaves + fixed, (*children, *structure), strict=True)))

    # Not `register_dataclass`: in jaxlib 0.10 its structures compare equal across classes with as many fields, and
    # `jit` then may run one loss's program for another.
    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_keys, unflatten, flatten)
    return frozen
