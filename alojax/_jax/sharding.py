"""Input that lies on several devices. The compiler partitions the program to follow it."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from alojax._jax.control import concrete, in_host_memory, tracing


def spread_out(array: Any) -> bool:
    """Whether a concrete array lies on several devices."""
    return isinstance(array, Array) and concrete(array) and len(array.sharding.device_set) > 1


def on_host(*trees: Any) -> bool:
    """Whether NumPy can work on all leaves where they are."""
    return concrete(trees) and all(map(in_host_memory, jax.tree.leaves(trees)))


def local_namespace(*trees: Any) -> Any:
    """NumPy if all leaves are on the host; else `jax.numpy`, which leaves them on their devices."""
    return np if on_host(trees) else jnp


def together(*trees: Any) -> tuple[Any, Any]:
    """The `local_namespace`, and the trees with their leaves on the host as NumPy's, which can join any device."""
    return local_namespace(trees), jax.tree.map(lambda leaf: np.asarray(leaf) if on_host(leaf) else leaf, trees)


def committed_device(array: Any) -> Any:
    """The one device that the user has put an array on, or `None`."""
    alone = isinstance(array, Array) and concrete(array) and array.committed and not spread_out(array)
    return next(iter(array.devices())) if alone else None


def brought(tree: Any, device: Any) -> Any:
    """The tree with the arrays that are committed to another device on this one. Any other value stays as it is."""
    if device is None or isinstance(tree, list | tuple | dict):  # A list may hold a million labels.
        return tree
    if all(committed_device(leaf) in (None, device) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda leaf: jax.device_put(leaf, device) if committed_device(leaf) else leaf, tree)


def partitioned(array: Any) -> bool:
    """Whether an array is known to be split among devices."""
    if concrete(array):
        return spread_out(array) and not array.sharding.is_fully_replicated
    return any(jax.typeof(array).sharding.spec)


def may_be_partitioned(array: Any) -> bool:
    """Under a trace a layout that the compiler chooses is not known, so any array could be split."""
    return partitioned(array) or (not concrete(array) and jax.device_count() > 1)


def replicated(array: Array, like: Any) -> Array:
    """Whole on each device of the mesh that `like` lies on, if the compiler chooses layouts there."""
    mesh = jax.typeof(jax.tree.leaves(like)[0]).sharding.mesh
    if mesh.empty or not mesh.are_all_axes_auto:
        return array
    return jax.lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))


def _automatic(mesh: Any) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def automatic(array: Any) -> Any:
    """A concrete array in the same layout, on mesh axes that leave the layout of results to the compiler."""
    if tracing() or not isinstance(getattr(array, "sharding", None), NamedSharding):
        return array
    return jax.device_put(array, NamedSharding(_automatic(array.sharding.mesh), array.sharding.spec))


def automatic_scope() -> contextlib.AbstractContextManager[Any]:
    """The counterpart of `automatic` for a mesh that the caller has set."""
    if tracing() or jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.set_mesh(_automatic(jax.sharding.get_mesh()))


def call_automatically(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call on traced arguments that may lie on explicit mesh axes. The result is then replicated."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)


def require_unchecked_map(tree: Any) -> None:
    """Raise inside a `shard_map` that tracks which values vary between devices, which the solver's loops do not say."""
    if any(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree) if not concrete(leaf)):
        raise ValueError(
            "A path function inside shard_map needs shard_map(..., check_vma=False); each device then solves a problem "
            "of its own. To spread one problem over devices, drop shard_map and pass X and y sharded by rows."
        )
