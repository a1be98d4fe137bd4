"""Updates on a mesh with explicit axes, which `jax.make_mesh` gives by default.

There, each product over a sharded axis must say how its result is sharded. So jaxcon's own algebra
runs with the axes made automatic, and the user's functions with the shardings that they were given.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.sharding import AbstractMesh, PartitionSpec, auto_axes, explicit_axes

from jaxcon._arrays import PyTree
from jaxcon._problem.per_example import PerExample, map_parts
from jaxcon._problem.problem import Function
from jaxcon.optim._core.keywords import Constraints


def explicit_mesh(*trees: PyTree) -> AbstractMesh | None:
    """The mesh with explicit axes that is in force, or that any of the arrays lies on."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    current = jax.sharding.get_abstract_mesh()
    meshes = [jax.typeof(a).sharding.mesh for a in arrays] if current.empty else [current]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def specs(tree: PyTree) -> PyTree:
    """How each array is sharded, and None for other leaves."""
    return jax.tree.map(lambda a: jax.typeof(a).sharding.spec, eqx.filter(tree, eqx.is_array))


def _replicated(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda _: PartitionSpec(), eqx.filter(tree, eqx.is_array))


def automatic(mesh: AbstractMesh, function: Callable[..., Any], out: PyTree, *inputs: Any) -> Any:
    """function(*inputs) with automatic axes. `out` is how its result is sharded."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    with jax.sharding.use_abstract_mesh(mesh):
        return auto_axes(
            lambda arrays: function(*eqx.combine(arrays, rest)),
            axes=mesh.explicit_axes,
            out_sharding=out,
        )(arrays)


def explicit(mesh: AbstractMesh, function: Callable[..., Any], given: PyTree, *inputs: Any) -> Any:
    """function(*inputs) from inside `automatic`, with explicit axes and the shardings `given`."""
    arrays, rest = eqx.partition(inputs, eqx.is_array)
    return explicit_axes(
        lambda *arrays: function(*eqx.combine(arrays, rest)),
        axes=mesh.explicit_axes,
        in_sharding=given,
    )(*arrays)


def with_explicit_functions(
    mesh: AbstractMesh, constraints: Constraints, params: PyTree, args: tuple[Any, ...]
) -> Constraints:
    """The constraints, to be called from inside `automatic`."""
    of_params, of_args = specs(params), specs(args)

    def wrap(part: Function) -> Function:
        if not isinstance(part, PerExample):
            return lambda *inputs: explicit(mesh, part, (of_params, *of_args), *inputs)

        def one(x: PyTree, *example: Any) -> PyTree:
            return explicit(mesh, part.function, (of_params, *_replicated(example)), x, *example)

        return PerExample(one, part.data)

    wrapped: Any = {name: map_parts(wrap, f) for name, f in constraints.functions.items()}
    return dataclasses.replace(constraints, **wrapped)
