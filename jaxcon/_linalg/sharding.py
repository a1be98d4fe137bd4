"""The types of arrays on a mesh with explicit axes."""

import contextlib
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec


def is_sharded(leaf: Any) -> bool:
    """Whether it is an array that is split over explicit axes."""
    return isinstance(leaf, Array) and any(jax.typeof(leaf).sharding.spec)


def replicated(leaf: Any) -> Any:
    """An array that is sharded over explicit axes, whole on every device. Others are unchanged."""
    if not is_sharded(leaf):
        return leaf
    mesh = (
        jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.core.Tracer) else leaf.sharding.mesh
    )
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec()))


def mesh_of(array: Array) -> contextlib.AbstractContextManager[Any]:
    """A context in which the mesh's axes have the types that they had when the array was made."""
    mesh, own = jax.sharding.get_abstract_mesh(), jax.typeof(array).sharding.mesh
    differs = not mesh.empty and own.explicit_axes and own != mesh
    return jax.sharding.use_abstract_mesh(own) if differs else contextlib.nullcontext()


def on_current_mesh(array: Array) -> Array:
    """An array that was made while the mesh's axes had other types, whole on every device."""
    mesh, own = jax.sharding.get_abstract_mesh(), jax.typeof(array).sharding.mesh
    if mesh.empty or own.empty or own == mesh:
        return array
    return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))
