"""Which input leaves each output of a function may depend on, read from its jaxpr.

A set of leaves is an integer with a bit for each. An array has one set for each entry while it is
small and only rearranged or combined entrywise, and otherwise one set for all its entries. So the
answer may name too many leaves, and never too few.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxcon._arrays import PyTree
from jaxcon._programs.operations import Operation, inputs_of, read
from jaxcon._programs.table import Form

_MOST_ENTRIES = 4096


def dependence(function: Callable[[PyTree], PyTree], inputs: PyTree) -> list[np.ndarray]:
    """For each output leaf, its sets: an array that broadcasts to the leaf's shape."""
    jaxpr = jax.make_jaxpr(function)(inputs)
    return _follow(jaxpr, [np.array(1 << i, object) for i in range(len(jaxpr.in_avals))])


def sole_rows(rows: Callable[[PyTree], Any], x: PyTree, count: int) -> list[int | None] | None:
    """For each leaf of x, the row that depends on it, if any. None if two rows share a leaf."""
    leaves = range(len(jax.tree.leaves(x)))
    if count == 1:
        return [0 for _ in leaves]
    if not 1 < count <= len(leaves):
        return None
    sets = np.broadcast_to(dependence(rows, x)[0], count)
    owners = [[row for row in range(count) if sets[row] >> leaf & 1] for leaf in leaves]
    return None if max(map(len, owners)) > 1 else [min(own, default=None) for own in owners]


def _follow(jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    body, nothing = read(jaxpr, inputs_of(jaxpr, varies=True)), np.array(0, object)
    sets = dict(zip(body.inputs, inputs, strict=True))
    for operation in body.operations:
        operands = [sets.get(value, nothing) for value in operation.inputs]
        if not operation.on_arrays:  # Any operand may be written into a mutable one.
            operands = [_union(operands)] * len(operands)
            written = (value for value in operation.inputs if value.dtype is None)
            sets.update(zip(written, operands, strict=False))
        sets.update(zip(operation.outputs, _outputs(operation, operands), strict=True))
    return [sets.get(value, nothing) for value in body.outputs]


def _outputs(operation: Operation, operands: list[np.ndarray]) -> list[np.ndarray]:
    if operation.name == "cond":  # The choice of branch has no derivative.
        branches = (_follow(branch, operands[1:]) for branch in operation.params["branches"])
        return [_union(sets) for sets in zip(*branches, strict=True)]
    if operation.form is Form.ENTRYWISE:
        return [np.array(functools.reduce(np.bitwise_or, operands), object)]
    join = operation.rule.numpy if operation.name in ("concatenate", "stack") else None
    if join and operation.outputs[0].size <= _MOST_ENTRIES:
        pairs = zip(operands, operation.inputs, strict=True)
        return [
            join(operation, **operation.params)(*(np.broadcast_to(s, v.shape) for s, v in pairs))
        ]
    return [_union(operands)] * len(operation.outputs)


def _union(operands: Sequence[np.ndarray]) -> np.ndarray:
    every = (one for sets in operands for one in sets.flat)
    return np.array(functools.reduce(int.__or__, every, 0), object)
