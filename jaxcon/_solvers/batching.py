"""How the members of a batch step together: how many at a time, and along which axis."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree, take
from jaxcon._linalg.cholesky import UNROLLED_IN_BATCH
from jaxcon._platform import for_cpu, inlines_loops, on_one_cpu
from jaxcon._problem.flat import FlatProblem
from jaxcon._programs.passes.lanes_last import map_lanes_last
from jaxcon._programs.program import own_settings

# A chunk is sized to stay in the cache. But a band's loops need many members to be worth starting.
_DENSE_ENTRIES, _BAND_ENTRIES, _SPARSE_ENTRIES = 2**17, 2**16, 2**20
_LEAST_LANES, _MOST_LANES, _MOST_MEMBERS = 64, 128, 256
# Where XLA compiles loops whole, they cost nothing to start, and one register's worth is best.
_VECTOR_BYTES = 32
# The host keeps a factor for each member of a chunk, and shares them among its cores.
_MOST_SPARSE_MEMBERS = 16


def suits_lanes_last(problem: FlatProblem) -> bool:
    """Whether a Newton step needs neither LAPACK nor autodiff, which want the batch first."""
    if jax.sharding.get_abstract_mesh().explicit_axes:  # Only JAX's rules keep such arrays' types.
        return False
    if not for_cpu():  # There a batch of LAPACK's calls is one kernel, and XLA picks the layouts.
        return False
    if problem.is_adapted or any(function.program.jaxpr.effects for function in problem.functions):
        return False
    if problem.storage in ("banded", "sparse"):
        return problem.element_data is not None
    return problem.storage == "dense" and problem.size <= UNROLLED_IN_BATCH


def most_whole(problem: FlatProblem) -> int:
    """A batch this small is not cut, since a direct call interprets it, and pays for each chunk."""
    return 0 if problem.ordering is None else _LEAST_LANES


def automatic_chunk_size(problem: FlatProblem) -> int | None:
    """Gathering chunks would serialise a sharded batch, and starve an accelerator."""
    if not on_one_cpu():
        return None
    if problem.storage == "sparse" and problem.sparsity is not None:
        members = _SPARSE_ENTRIES // (problem.sparsity.num_entries + problem.size)
        return int(np.clip(members, 2, _MOST_SPARSE_MEMBERS))
    if problem.ordering is not None and suits_lanes_last(problem) and inlines_loops():
        return _VECTOR_BYTES // problem.start.dtype.itemsize
    if problem.ordering is not None:
        entries = problem.size * (problem.ordering.bandwidth + problem.ordering.border + 1)
        return int(np.clip(_BAND_ENTRIES // entries, _LEAST_LANES, _MOST_LANES))
    entries = problem.size * (problem.size + problem.num_rows)
    return int(np.clip(_DENSE_ENTRIES // entries, 1, _MOST_MEMBERS))


def in_lanes(function: Callable[..., PyTree], problem: FlatProblem) -> Callable[..., PyTree]:
    """A function of a banded problem's matrices, which a large batch runs as it does the solve.

    That is a chunk at a time with the batch last, if the function's first argument is batched.
    """
    width = automatic_chunk_size(problem)
    if problem.ordering is None or width is None or not suits_lanes_last(problem):
        return function
    if any(own.program.uses_named_axis for own in problem.functions):
        return function
    mapped, most = jax.custom_batching.custom_vmap(function), most_whole(problem)

    @mapped.def_vmap
    @own_settings()
    def batched(size: int, flags: PyTree, *inputs: PyTree) -> tuple[PyTree, PyTree]:
        flags = tuple(flags)

        def of_chunk(members: Array) -> PyTree:
            def gather(leaf: Array, flag: bool) -> Array:
                return jnp.moveaxis(take(leaf, members), 0, -1) if flag else leaf

            outputs = map_lanes_last(function, flags)(*jax.tree.map(gather, inputs, flags))
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), outputs)

        if isinstance(size, int) and size > max(width, most) and any(jax.tree.leaves(flags[0])):
            members = np.minimum(np.arange(size + -size % width), size - 1).reshape(-1, width)
            outputs = jax.tree.map(
                lambda leaf: leaf.reshape(members.size, *leaf.shape[2:])[:size],
                lax.map(of_chunk, members.astype(np.uint32)),
            )
        else:
            axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
            outputs = jax.vmap(function, axes)(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mapped
