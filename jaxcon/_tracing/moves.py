"""The operations that only move entries, in NumPy. Their keywords are JAX's parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

NOWHERE = -1  # The position of an entry that is out of bounds.

Axes = Sequence[int]


def broadcast(array: np.ndarray, *, shape: Axes, broadcast_dimensions: Axes) -> np.ndarray:
    lengths = np.ones(len(shape), int)
    lengths[list(broadcast_dimensions)] = array.shape
    return np.broadcast_to(array.reshape(lengths), shape)


def iota(*, dtype: Any, shape: Axes, dimension: int) -> np.ndarray:
    counts = np.arange(shape[dimension]).astype(dtype)
    return broadcast(counts, shape=shape, broadcast_dimensions=[dimension])


def reshape(array: np.ndarray, *, new_sizes: Axes, dimensions: Axes | None) -> np.ndarray:
    return array.transpose(dimensions or range(array.ndim)).reshape(new_sizes)


def window(
    array: np.ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None
) -> np.ndarray:
    return array[tuple(map(slice, start_indices, limit_indices, strides or [1] * array.ndim))]


def pad(array: np.ndarray, filling: np.ndarray, *, padding_config: Sequence[Axes]) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        count = array.shape[axis]
        length = low + high + count + max(count - 1, 0) * between
        places = low + (between + 1) * np.arange(count)
        kept = (places >= 0) & (places < length)
        padded = np.full((*array.shape[:axis], length, *array.shape[axis + 1 :]), filling)
        np.moveaxis(padded, axis, 0)[places[kept]] = np.moveaxis(array, axis, 0)[kept]
        array = padded
    return array


def select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.choose(which.astype(int), cases, mode="clip")


def dynamic_slice(array: np.ndarray, *starts: np.ndarray, slice_sizes: Axes) -> np.ndarray:
    return array[_clamped(array.shape, starts, slice_sizes)]


def dynamic_update(array: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    result = np.array(array)
    result[_clamped(array.shape, starts, update.shape)] = update
    return result


def _clamped(shape: Axes, starts: Sequence[np.ndarray], sizes: Axes) -> tuple[slice, ...]:
    firsts = (min(max(int(a), 0), n - k) for a, n, k in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def gather(
    array: np.ndarray,
    indices: np.ndarray,
    *,
    dimension_numbers: Any,
    slice_sizes: Axes,
    mode: GatherScatterMode,
    fill_value: Any,
) -> np.ndarray:
    window_axes, collapsed, _, batched, _ = dimension_numbers
    widths = (size for axis, size in enumerate(slice_sizes) if axis not in (*collapsed, *batched))
    result = list(indices.shape[:-1])
    for axis, width in zip(window_axes, widths, strict=True):
        result.insert(axis, width)
    clamp = mode != GatherScatterMode.FILL_OR_DROP
    places = _positions(array.shape, indices, result, dimension_numbers, clamp)
    return np.append(array.ravel(), np.array(0 if clamp else fill_value, array.dtype))[places]


def scatter_positions(
    shape: Axes,
    indices: np.ndarray,
    updates: Axes,
    *,
    dimension_numbers: Any,
    mode: GatherScatterMode,
) -> np.ndarray:
    """For each entry of updates of this shape, its flat position in an output of that one."""
    return _positions(shape, indices, updates, dimension_numbers, mode == GatherScatterMode.CLIP)


def _positions(
    shape: Axes, indices: np.ndarray, result: Axes, numbers: Any, clamp: bool
) -> np.ndarray:
    """Gathers and scatters list their dimension numbers in the same order."""
    window_axes, collapsed, indexed, batched, index_batched = map(list, numbers)
    grid = np.indices(result, sparse=True)
    batch = [grid[axis] for axis in range(len(result)) if axis not in window_axes]
    sliced = [axis for axis in range(len(shape)) if axis not in collapsed + batched]
    windows = dict(zip(sliced, window_axes, strict=True))
    flat, inside = np.zeros(result, np.int64), np.ones(result, bool)
    for axis, length in enumerate(shape):
        place = grid[windows[axis]] if axis in windows else 0
        if axis in batched:
            place = batch[index_batched[batched.index(axis)]]
        if axis in indexed:
            start = indices[(*batch, indexed.index(axis))].astype(np.int64)
            last = length - (result[windows[axis]] if axis in windows else 1)
            inside &= clamp or ((start >= 0) & (start <= last))
            place = place + np.clip(start, 0, last)
        flat = flat * length + place
    return np.where(inside, flat, NOWHERE)
