"""Long loops of small steps, with the members of a batch along the last axis of every array.

XLA vectorises along that axis. Plain `vmap` would put the batch first, and leave it a short one.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree
from jaxcon._platform import on_one_cpu, on_one_device

T = TypeVar("T")

# On a CPU, lanes run in tiles of about this many numbers, which the cache holds, if that leaves
# enough lanes to vectorise.
_TILE_ENTRIES, _LEAST_LANES = 2**17, 256
_VECTOR = 32  # Lanes beyond a multiple of this many are taken one at a time.


def over_lanes(kernel: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """From a function of arrays with lanes last, to one of a single member's that can be mapped."""
    plain = jax.jit(kernel)
    merging: Any = jax.custom_batching.custom_vmap(plain)

    @merging.def_vmap
    def merged(size: int, is_batched: PyTree, *inputs: PyTree) -> tuple[PyTree, PyTree]:
        def merge(array: Array, batched: bool) -> Array:
            array = array if batched else jnp.broadcast_to(array, (size, *array.shape))
            return lax.collapse(jnp.moveaxis(array, 0, -1), array.ndim - 2)

        def part(array: Array) -> Array:
            parted = array.reshape(*array.shape[:-1], array.shape[-1] // size, size)
            return jnp.moveaxis(parted, -1, 0)

        if size == 0:  # Merged, an empty batch would not say how many lanes a member has.
            axes = jax.tree.map(lambda batched: 0 if batched else None, is_batched)
            outputs = jax.vmap(kernel, tuple(axes))(*inputs)
        else:
            outputs = jax.tree.map(part, merging(*jax.tree.map(merge, list(inputs), is_batched)))
        return outputs, jax.tree.map(lambda _: True, outputs)

    def of_member(*inputs: PyTree) -> PyTree:
        run = merging if on_one_device() else plain  # Merging a sharded batch would gather it.
        outputs = run(*jax.tree.map(lambda array: array[..., None], inputs))
        return jax.tree.map(lambda array: array[..., 0], outputs)

    return of_member


def in_tiles(kernel: Callable[[Array], Array], matrix: Array, workspace: int) -> Array:
    """A function of each column alike, on a few at a time. Each takes `workspace` numbers."""
    (height, lanes), most = matrix.shape, max(_TILE_ENTRIES // workspace, _LEAST_LANES)
    if not (on_one_cpu() and isinstance(lanes, int) and lanes > most):
        return kernel(matrix)
    width = min(-(-lanes // (-(-lanes // most) * _VECTOR)) * _VECTOR, lanes)
    count = -(-lanes // width)

    def tile(index: Array, result: Array) -> Array:  # The last tile may overlap the one before.
        start = (np.uint32(0), index * np.uint32(width))
        done = kernel(lax.dynamic_slice(matrix, start, (height, width)))
        return lax.dynamic_update_slice(result, done, start)

    rows = jax.eval_shape(kernel, matrix[:, :width]).shape[0]
    blank = jnp.zeros_like(matrix, shape=(rows, lanes))
    return repeat(0, count, tile, blank)


def repeat(first: Any, end: Any, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop`, with one unsigned counter: each more operation is one more kernel a step."""
    carry = jnp.asarray(first, jnp.uint32), start
    return lax.while_loop(lambda c: c[0] < end, lambda c: (c[0] + 1, step(*c)), carry)[1]
