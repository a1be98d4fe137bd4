"""Ways to keep a projection's program small, and its matrices in the processor's cache."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import PyTree, varying_like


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
