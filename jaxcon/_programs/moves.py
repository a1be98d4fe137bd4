"""The operations that only move entries, in NumPy.

Each function here takes an operation, and its parameters as keywords. It returns the function on
arrays, which never writes into them, and takes entries of any type.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.lax import GatherScatterMode

from jaxcon._programs.values import Equation, Value

NOWHERE = -1  # The position of an entry that is out of bounds.
_COPIED = 4096  # Up to this many entries, a copy is quicker to make than a broadcast view.
Axes: TypeAlias = Sequence[int]
OnArrays: TypeAlias = Callable[..., Any]


def same(operation: Equation) -> OnArrays:
    return (lambda *arrays: arrays) if operation.gives_list else (lambda array: array)


def broadcast(operation: Equation, *, shape: Axes, broadcast_dimensions: Axes) -> OnArrays:
    lengths, size = [1] * len(shape), math.prod(shape)
    for axis, length in zip(broadcast_dimensions, operation.inputs[0].shape, strict=True):
        lengths[axis] = length
    if size == operation.inputs[0].size:
        return operator.methodcaller("reshape", shape)
    if size > _COPIED:
        return lambda array: np.broadcast_to(array.reshape(lengths), shape)

    def copied(array: np.ndarray) -> np.ndarray:
        result = np.empty(shape, array.dtype)
        result[...] = array.reshape(lengths)
        return result

    return copied


def iota(_: Equation, *, dtype: Any, shape: Axes, dimension: int) -> OnArrays:
    return lambda: np.broadcast_to(np.indices(shape, sparse=True)[dimension].astype(dtype), shape)


def reshape(operation: Equation, *, dimensions: Axes | None, **_: Any) -> OnArrays:
    shape = operation.outputs[0].shape
    if dimensions is None:
        return operator.methodcaller("reshape", shape)
    return lambda array: array.transpose(dimensions).reshape(shape)


def squeeze(operation: Equation, *, dimensions: Axes) -> OnArrays:
    """A scalar comes out as one of NumPy's, whose arithmetic is ten times as quick."""
    axes = range(len(operation.inputs[0].shape))
    return operator.itemgetter(tuple(0 if axis in dimensions else slice(None) for axis in axes))


def window(
    _: Equation, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> OnArrays:
    steps = strides or [1] * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def split(_: Equation, *, sizes: Axes, axis: int) -> OnArrays:
    ends = np.cumsum([0, *sizes]).tolist()
    parts = [(*[slice(None)] * axis, part) for part in map(slice, ends, ends[1:])]
    return lambda array: [array[part] for part in parts]


def pad(operation: Equation, *, padding_config: Sequence[Axes]) -> OnArrays:
    shape, sources, targets = operation.outputs[0].shape, [], []
    for count, length, (low, _, between) in zip(
        operation.inputs[0].shape, shape, padding_config, strict=True
    ):
        stride = between + 1  # Negative padding cuts entries off.
        first = max(-(low // stride), 0)
        end = max(min(count, -((low - length) // stride)), first)
        sources.append(slice(first, end))
        targets.append(slice(low + first * stride, low + end * stride, stride))
    source, target = tuple(sources), tuple(targets)

    def padded(array: np.ndarray, filling: np.ndarray) -> np.ndarray:
        result = np.full(shape, filling)
        result[target] = array[source]
        return result

    return padded


def select(operation: Equation) -> OnArrays:
    which, *cases = operation.inputs
    if not which.shape:
        return lambda which, *cases: cases[min(max(int(which), 0), len(cases) - 1)]
    if which.dtype == bool and len(cases) == 2:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, *cases: np.choose(which.astype(int), cases, mode="clip")


def dynamic_slice(_: Equation, *, slice_sizes: Axes) -> OnArrays:
    return lambda array, *starts: array[_clamped(array.shape, starts, slice_sizes)]


def dynamic_update(_: Equation) -> OnArrays:
    def updated(array: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = np.array(array)
        result[_clamped(array.shape, starts, update.shape)] = update
        return result

    return updated


def _clamped(shape: Axes, starts: Sequence[np.ndarray], sizes: Axes) -> tuple[slice, ...]:
    firsts = [min(max(int(a), 0), n - k) for a, n, k in zip(starts, shape, sizes, strict=True)]
    return tuple(map(slice, firsts, map(operator.add, firsts, sizes)))


def gather(operation: Equation, *, fill_value: Any, **_: Any) -> OnArrays:
    find = _once_if_known(positions(operation), operation.inputs[1])

    def gathered(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
        places, all_inside = find(indices)
        if all_inside:
            return array.take(places)
        return np.append(array, np.array(fill_value, array.dtype)).take(places)

    return gathered


def scatter(combine: Callable[..., Any], operation: Equation, **_: Any) -> OnArrays:
    """`combine(vector, places, updates)` writes into the vector, as `np.add.at` does."""
    find = _once_if_known(positions(operation), operation.inputs[1])

    def scattered(array: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
        (places, all_inside), result = find(indices), array.flatten()
        places, updates = places.ravel(), updates.ravel()
        if not all_inside:
            places, updates = places[places != NOWHERE], updates[places != NOWHERE]
        combine(result, places, updates)
        return result.reshape(array.shape)

    return scattered


def _once_if_known(find: OnArrays, indices: Value) -> OnArrays:
    if not indices.knowable or indices.known is None:
        return find
    found = find(np.asarray(indices.known))
    return lambda _: found


def positions(operation: Equation) -> Callable[[np.ndarray], tuple[np.ndarray, bool]]:
    """From the indices, the flat place in the operand of each entry that is gathered or scattered.

    The second result says that none of them is `NOWHERE`.
    """
    operand, _, *updates = operation.inputs
    shape, moved, mode = operand.shape, [*updates, *operation.outputs][0], operation.params["mode"]
    clamps = mode == GatherScatterMode.CLIP or not (
        updates or mode == GatherScatterMode.FILL_OR_DROP
    )
    # Gathers and scatters list their dimension numbers in the same order.
    windows, collapsed, indexed, batched, index_batched = operation.params["dimension_numbers"]
    grid = np.indices(moved.shape, np.intp, sparse=True)
    batch_axes = [axis for axis in range(len(moved.shape)) if axis not in windows]
    sliced = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    along = dict(zip(sliced, windows, strict=True))
    last = np.array([shape[a] - (moved.shape[along[a]] if a in along else 1) for a in indexed], int)
    along |= {axis: batch_axes[other] for axis, other in zip(batched, index_batched, strict=True)}
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], np.intp)
    lengths = [1 if axis in windows else length for axis, length in enumerate(moved.shape)]
    offsets = sum((strides[axis] * grid[other] for axis, other in along.items()), np.intp(0))
    steps = strides[list(indexed)]

    def find(indices: np.ndarray) -> tuple[np.ndarray, bool]:
        starts = np.minimum(np.maximum(indices.astype(np.intp), 0), last)
        places = (starts @ steps).reshape(lengths) + offsets
        if clamps or (inside := starts == indices).all():
            return places, True
        return np.where(inside.all(axis=-1).reshape(lengths), places, NOWHERE), False

    return find
