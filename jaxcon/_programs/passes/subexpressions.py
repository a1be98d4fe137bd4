"""Computing each repeated subexpression once, before a function is differentiated.

A differential equation's residual runs the network again for each derivative. XLA merges those
forward passes, but not their backward ones, which by then have different cotangents.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._programs.operations import Operation, read_as_written


def without_repeats(function: Callable[[PyTree], Array], x: PyTree) -> Array:
    """function(x), with operations that repeat an earlier one left out."""
    earlier: dict[Hashable, list[Any]] = {}

    def once(operation: Operation, operands: list[Any]) -> list[Any]:
        signature = _signature(operation, operands)
        if signature not in earlier:
            earlier[signature] = operation.bind(*operands)
        return earlier[signature]

    return read_as_written(jax.make_jaxpr(function)(x)).run(jax.tree.leaves(x), once)[0]


def _signature(operation: Operation, operands: list[Any]) -> Hashable:
    """Equal for two operations only if they have the same results. The operands must live on."""
    given = tuple(
        (jax.typeof(array), np.asarray(array).tobytes()) if value.literal else id(array)
        for value, array in zip(operation.inputs, operands, strict=True)
    )
    try:
        hash(operation.settings)
    except TypeError:
        return operation
    return (operation.settings, given) if operation.is_pure else operation
