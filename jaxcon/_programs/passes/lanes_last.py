"""`vmap` that keeps the batch as the last axis of every array inside the function.

JAX's own moves it to the front at most operations. Then a gather moves single numbers where it
could move rows, and each kernel that wants the batch last transposes the matrices there and back.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import PyTree, computed_once, type_like
from jaxcon._linalg.cholesky import UNROLLED_IN_BATCH, unrolled_cholesky, unrolled_substitution
from jaxcon._programs.operations import Operation, Unreadable, needed_for, read
from jaxcon._programs.table import Form
from jaxcon._programs.values import Value

# These count their axes from the first, so one more at the end changes nothing.
_BY_LEADING_AXES = ("concatenate", "stack", "split", "squeeze", "rev")
# XLA would work an operand out again for each entry that reads it. For this many, it is stored.
_MANY_READS = 32


def _fold(combine: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Along the first axis, a few rows at a time. The last part may overlap the one before."""
    while len(rows) > 1:
        length = -(-len(rows) // _FOLD)
        starts = (min(start, len(rows) - length) for start in range(0, len(rows), length))
        rows = functools.reduce(combine, (rows[start : start + length] for start in starts))
    return rows[0]


def _sum_in_parts(array: Array, axis: int) -> Array:
    """A product with ones would first transpose it."""
    while (count := array.shape[axis]) > 1:
        length = -(-count // _FOLD)
        padding = [(0, -count % length * (other == axis)) for other in range(array.ndim)]
        padded = jnp.pad(array, padding)
        starts = range(0, count, length)
        array = functools.reduce(
            jnp.add, (lax.slice_in_dim(padded, k, k + length, 1, axis) for k in starts)
        )
    return array.squeeze(axis)


# XLA's own reductions of floats along a leading axis take two to twenty times as long as these.
_FOLD = 8
_FOLDS: dict[str, Callable[[Array], Array]] = {
    "reduce_sum": lambda rows: jnp.matmul(jnp.ones_like(rows[:, 0]), rows, precision="highest"),
    "reduce_max": functools.partial(_fold, jnp.maximum),
    "reduce_min": functools.partial(_fold, jnp.minimum),
}


def _unrolled(operation: Operation) -> Callable[..., Array] | None:
    """What stands in for a call of LAPACK on one small matrix, which takes a member at a time."""
    matrix, params = operation.inputs[0], operation.params
    if len(matrix.shape) != 2 or not 0 < matrix.shape[0] <= UNROLLED_IN_BATCH:
        return None
    if operation.name == "cholesky" and matrix.dtype.kind == "f":
        return lambda matrix: (factor := unrolled_cholesky(matrix)) + 0 * factor[-1, -1]
    if operation.name == "triangular_solve" and matrix.dtype.kind == "f":
        is_plain = params["left_side"] and params["lower"] and not params["unit_diagonal"]
        solve = functools.partial(unrolled_substitution, transposed=params["transpose_a"])
        return solve if is_plain else None
    return None


def map_lanes_last(function: Callable[..., PyTree], is_batched: PyTree) -> Callable[..., PyTree]:
    """As `vmap` over the last axis of the leaves that `is_batched` marks. Effects are dropped."""

    def mapped(*inputs: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(inputs)
        pairs = list(zip(leaves, jax.tree.leaves(is_batched), strict=True))
        members = [type_like(a, a.shape[: a.ndim - flag]) for a, flag in pairs]
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(
            *jax.tree.unflatten(structure, members)
        )
        lanes = _Lanes(next(a.shape[-1] for a, flag in pairs if flag))
        try:
            return jax.tree.unflatten(jax.tree.structure(shapes), lanes.run(jaxpr, leaves))
        except Unreadable:
            axes = jax.tree.unflatten(structure, [-1 if flag else None for _, flag in pairs])
            return jax.vmap(function, axes, out_axes=-1)(*inputs)

    return mapped


class _Lanes:
    """An array has lanes if it has one more axis than the program says."""

    def __init__(self, count: int) -> None:
        self.count = count

    def spread(self, array: Any, shape: Sequence[int]) -> Array:
        """The array with this shape, and lanes. One that has lanes has this rank or is a scalar."""
        return jnp.broadcast_to(array, (*shape, self.count))

    def with_lanes(self, array: Any, value: Value) -> Array:
        has_lanes = jnp.ndim(array) > len(value.shape)
        return array if has_lanes else self.spread(jnp.expand_dims(array, -1), value.shape)

    def run(self, jaxpr: Any, arrays: Sequence[Any]) -> list[Array]:
        """The outputs, all with lanes."""
        body = read(jaxpr)
        if not all(operation.on_arrays for operation in body.operations):
            raise Unreadable("it works on something other than arrays")
        results = body._replace(operations=needed_for(body.outputs)).run(arrays, self._apply)
        return list(map(self.with_lanes, results, body.outputs))

    def _apply(self, operation: Operation, arrays: list[Any]) -> list[Any]:
        """By our own rule if there is one, and it gives the shapes that `vmap` would."""
        has_lanes = [
            jnp.ndim(a) > len(v.shape) for a, v in zip(arrays, operation.inputs, strict=True)
        ]
        if not any(has_lanes):
            return operation.bind(*arrays)
        results = self._by_rule(operation, arrays, has_lanes)
        if [a.shape for a in results] == [(*v.shape, self.count) for v in operation.outputs]:
            return results
        # Some of JAX's own rules, as for a bitcast, take the batch to be first.
        axis, pairs = -1 if operation.name else 0, zip(arrays, has_lanes, strict=True)
        arrays = [jnp.moveaxis(array, -1, axis) if flag else array for array, flag in pairs]
        axes = tuple(axis if flag else None for flag in has_lanes)
        return jax.vmap(operation.bind, axes, out_axes=-1)(*arrays)

    def _by_rule(self, operation: Operation, arrays: list[Any], has_lanes: list[bool]) -> list[Any]:
        name, form = operation.name, operation.form
        params, inputs = operation.params, operation.inputs
        shape, first = operation.outputs[0].shape, inputs[0]
        bind, spread = operation.bind, map(self.with_lanes, arrays, inputs)
        if form is Form.ENTRYWISE or name in ("broadcast_in_dim", "gather"):
            size = operation.outputs[0].size
            arrays = [
                lax.optimization_barrier(array)
                if flag and value.size < size >= _MANY_READS
                else array
                for array, value, flag in zip(arrays, inputs, has_lanes, strict=True)
            ]
            spread = map(self.with_lanes, arrays, inputs)
        if form is Form.ENTRYWISE:
            return bind(*(self.spread(array, shape) for array in spread))
        is_vector = (
            len(first.shape) == 1 and first.size and jnp.issubdtype(first.dtype, jnp.floating)
        )
        if name in _FOLDS and is_vector and tuple(params["axes"]) == (0,):
            return [_FOLDS[name](arrays[0])]
        if name == "reduce_sum" and first.is_inexact and len(params["axes"]) == 1:
            (axis,) = params["axes"]
            if first.shape[axis] > _FOLD:
                return [_sum_in_parts(arrays[0], axis)]
        if (unrolled := _unrolled(operation)) is not None:
            kinds = map(type_like, arrays, (value.shape for value in inputs))
            return self.run(jax.make_jaxpr(unrolled)(*kinds), arrays)
        if form is Form.REDUCTION or name in _BY_LEADING_AXES:
            return bind(*spread)
        if name == "broadcast_in_dim":
            array = (
                computed_once(arrays[0]) if first.dtype == bool and not first.shape else arrays[0]
            )
            axes = (*params["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(array, (*shape, self.count), axes)]
        if name == "reshape" and params["dimensions"] is None:
            return [arrays[0].reshape(*shape, self.count)]
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            ends = (*params["start_indices"], 0), (*params["limit_indices"], self.count)
            return [lax.slice(arrays[0], *ends, strides or None)]
        if name == "gather" and not has_lanes[1]:
            numbers, sizes = params["dimension_numbers"], (*params["slice_sizes"], self.count)
            numbers = numbers._replace(offset_dims=(*numbers.offset_dims, len(shape)))
            return bind(*arrays, dimension_numbers=numbers, slice_sizes=sizes)
        if form is Form.SCATTER and not has_lanes[1]:
            numbers = params["dimension_numbers"]
            windows = (*numbers.update_window_dims, len(inputs[2].shape))
            operand, updates = (self.with_lanes(arrays[i], inputs[i]) for i in (0, 2))
            numbers = numbers._replace(update_window_dims=windows)
            return bind(operand, arrays[1], updates, dimension_numbers=numbers)
        if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
            return self._loop(operation, arrays)
        return []

    def _loop(self, operation: Operation, arrays: list[Any]) -> list[Array]:
        """Until no lane goes on; those that have ended keep their values."""
        params = operation.params
        middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def goes_on(carry: list[Array]) -> tuple[Array, list[Array]]:
            return self.run(params["cond_jaxpr"], [*arrays[:middle], *carry])[0], carry

        def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            # XLA moves what does not change out of a loop, and so would run it even for no steps.
            (live, carry), shared = state, arrays[middle:end]
            pairs = enumerate(zip(shared, operation.inputs[middle:end], strict=True))
            tied = {i: array for i, (array, value) in pairs if jnp.ndim(array) > len(value.shape)}
            live, tied = lax.optimization_barrier((live, tied))
            shared = [tied.get(i, array) for i, array in enumerate(shared)]
            results = self.run(params["body_jaxpr"], [*shared, *carry])
            return goes_on([jnp.where(live, *pair) for pair in zip(results, carry, strict=True)])

        start = goes_on(list(map(self.with_lanes, arrays[end:], operation.inputs[end:])))
        return lax.while_loop(lambda state: state[0].any(), step, start)[1]
