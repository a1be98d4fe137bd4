"""Kernels that keep a batch's program small, and its arrays in the processor's cache.

XLA vectorises along that axis. Plain `vmap` would put the batch first, and leave it a short one.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import PyTree, varying_like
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


def reduced(largest: Sequence[Array] = (), sums: Sequence[Array] = ()) -> list[Array]:
    """The largest magnitude in each of some vectors, then the sum of each of some others.

    XLA compiles this to one kernel, where each reduction alone would take three. A NaN is the
    largest of all, and the largest of some booleans is whether any is true.
    """
    vectors = [*largest, *sums]
    length = max(map(len, vectors))

    def comparable(vector: Array) -> Array:
        if vector.dtype == bool:
            return vector.astype(jnp.int32)
        return lax.bitcast_convert_type(jnp.abs(vector), f"int{8 * vector.dtype.itemsize}")

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        operations = [lax.max] * len(largest) + [lax.add] * len(sums)
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    operands = [jnp.pad(v, (0, length - len(v))) for v in (*map(comparable, largest), *sums)]
    zeros = [jnp.zeros((), operand.dtype) for operand in operands]
    results = lax.reduce(varying_like(operands, operands), zeros, combine, (0,))
    return [
        result > 0 if vector.dtype == bool else lax.bitcast_convert_type(result, vector.dtype)
        for result, vector in zip(results, vectors, strict=True)
    ]


def one_by_one(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    """`function(system, right)`, which vmap runs in a loop unless the members share the system.

    Each member then takes only its own steps, and its factorisation never leaves the cache.
    """
    run: Any = jax.custom_batching.custom_vmap(function)

    @run.def_vmap
    def batched(size: int, is_batched: list[PyTree], *inputs: PyTree) -> tuple[PyTree, PyTree]:
        (leaves, structure), flags = jax.tree.flatten(inputs), jax.tree.leaves(is_batched)

        def member(own: list[Array]) -> list[PyTree]:
            supply = iter(own)
            pairs = zip(leaves, flags, strict=True)
            return jax.tree.unflatten(structure, [next(supply) if f else leaf for leaf, f in pairs])

        columns = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        if any(jax.tree.leaves(is_batched[0])):
            results = lax.map(lambda own: run(*member(own)), columns)
        else:
            results = jax.vmap(lambda own: function(*member(own)))(columns)
        return results, jax.tree.map(lambda _: True, results)

    return run
