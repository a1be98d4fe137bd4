"""The pattern of a Jacobian, from which entries of a tangent each entry of its image reads.

It is read from the program of the derivative, not of the function. So custom rules count as JAX
applies them, and only linear operations need a rule here. Any other reads all of its inputs, so a
pattern may be too full, and never too short.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from jaxcon._linalg.matrix import Pattern
from jaxcon._programs import indexing
from jaxcon._programs.indexing import concrete
from jaxcon._programs.moves import NOWHERE, positions
from jaxcon._programs.operations import Operation, Unreadable, inputs_of, needed_for, scan_operands
from jaxcon._programs.table import Form, Slope
from jaxcon._programs.unrolling import unrolled
from jaxcon._programs.values import Value

_MOST_PASSES = 12  # Within a stage, sets stop growing after a few.


def pattern_of(jaxpr: Any, data: Sequence[Value], tangent: Value, most_entries: int) -> Pattern:
    """`jaxpr` takes the data, then the tangent, and returns one vector."""
    inputs = {tangent: csr_array(eye_array(tangent.size, dtype=bool))}
    (found,) = _Sets(tangent.size, most_entries, inputs).run(jaxpr, [*data, tangent])
    rows, columns = found.nonzero()
    return Pattern.of(rows, columns, found.shape)


def _positions(value: Value) -> np.ndarray:
    return np.arange(value.size).reshape(value.shape)


class _Sets:
    """For each array, a boolean matrix with a row for each of its entries."""

    def __init__(self, width: int, most_entries: int, inputs: dict[Value, csr_array]) -> None:
        self.width, self.most_entries, self.of = width, most_entries, inputs

    def run(self, jaxpr: Any, inputs: Sequence[Value]) -> list[csr_array]:
        outputs = unrolled(jaxpr, inputs, for_values=True)
        operations = needed_for(outputs, lambda value: value.varies)
        last_use: dict[Value, Operation | None] = {v: op for op in operations for v in op.inputs}
        last_use |= dict.fromkeys(outputs)
        for operation in operations:
            found = self.outputs(operation) if operation.varies else []
            self.of.update(zip(operation.outputs, found, strict=False))
            for value in operation.outputs:  # A loop carries values beside their tangents.
                value.varies = value in self.of and self.of[value].nnz > 0
            for value in operation.inputs:
                if last_use[value] is operation:
                    self.of.pop(value, None)
        return list(map(self.get, outputs))

    def get(self, value: Value) -> csr_array:
        return self.of[value] if value.varies else csr_array((value.size, self.width), dtype=bool)

    def link(self, sets: csr_array, sources: Any, targets: Any, count: int) -> csr_array:
        """`count` sets, each the union of the sources that are paired with it."""
        sources, targets = (a.ravel() for a in np.broadcast_arrays(sources, targets))
        real = (sources != NOWHERE) & (targets != NOWHERE)
        sources, targets = sources[real], targets[real]
        if np.diff(sets.indptr)[sources].sum() > self.most_entries:
            raise Unreadable("the derivatives are too dense")
        marks = np.ones(len(sources), bool)
        return csr_array((marks, (targets, sources)), (count, sets.shape[0])) @ sets

    def take(self, sets: csr_array, sources: np.ndarray) -> csr_array:
        return self.link(sets, sources.ravel(), np.arange(sources.size), sources.size)

    def merged(self, value: Value, axes: Sequence[int]) -> tuple[csr_array, np.ndarray]:
        """The unions along some axes, and which of them each entry is in."""
        shape = [1 if axis in axes else length for axis, length in enumerate(value.shape)]
        groups = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        unions = self.link(self.get(value), _positions(value), groups, groups.size)
        return unions, np.broadcast_to(groups, value.shape)

    def outputs(self, operation: Operation) -> list[csr_array]:
        name, inputs, output = operation.name, operation.inputs, operation.outputs[0]
        varying = [value for value in inputs if value.varies]
        if (moved := indexing.moved_operands(operation)) is not None:
            starts = dict(zip(varying, np.cumsum([0] + [v.size for v in varying]), strict=False))
            places = [
                starts[v] + _positions(v) if v.varies else np.broadcast_to(NOWHERE, v.shape)
                for v in moved
            ]
            stacked = vstack(list(map(self.get, varying)), "csr") if varying[1:] else None
            sets = self.get(varying[0]) if stacked is None else stacked
            return [self.take(sets, sources) for sources in indexing.move(operation, places)]
        if operation.form is Form.ENTRYWISE:
            parts = [
                self.get(v)
                if v.shape == output.shape
                else self.take(self.get(v), np.broadcast_to(_positions(v), output.shape))
                for v in varying
            ]
            return [sum(parts[1:], parts[0])]
        if operation.form is Form.REDUCTION:
            return [self.merged(inputs[0], operation.params["axes"])[0]]
        if operation.form is Form.SCATTER and operation.slope is Slope.LINEAR:
            return [self._scatter(operation)]
        if name in ("while", "scan") and (carried := self._loop(operation)) is not None:
            return carried
        rule = {
            "dynamic_slice": self._dynamic_slice,
            "dynamic_update_slice": self._dynamic_update,
            "cumsum": self._cumsum,
            "triangular_solve": self._triangular_solve,
            "dot_general": self._dot_general,
            "gather": self._gather,
        }.get(name)
        if rule is not None and (found := rule(operation)) is not None:
            return [found]
        parts = [self.merged(value, range(len(value.shape)))[0] for value in varying]
        everything = sum(parts[1:], parts[0])
        return [self.take(everything, np.zeros(value.size, int)) for value in operation.outputs]

    def _loop(self, operation: Operation) -> list[csr_array] | None:
        """Passes are added until no set grows, which covers any number of them."""
        params, outer = operation.params, operation.inputs
        if operation.name == "while":
            body, outer = params["body_jaxpr"], outer[params["cond_nconsts"] :]
            shared, carried = params["body_nconsts"], len(operation.outputs)
        else:
            body, (shared, carried) = params["jaxpr"], scan_operands(operation)
        carry = slice(shared, shared + carried)
        sets = [*map(self.get, outer[: carry.stop])]
        sets += [self.merged(value, [0])[0] for value in outer[carry.stop :]]
        for _ in range(_MOST_PASSES):
            inputs = inputs_of(body)
            for value, own in zip(inputs, sets, strict=True):
                value.varies = own.nnz > 0
            for value, source in zip(inputs[:shared], outer, strict=False):
                if source.knowable and not source.is_inexact:  # It may hold indices.
                    value.known, value.knowable = concrete(source), True
            given = dict(zip(inputs, sets, strict=True))
            found = _Sets(self.width, self.most_entries, given).run(body, inputs)
            before = sum(own.nnz for own in sets)
            sets[carry] = [old + new for old, new in zip(sets[carry], found, strict=False)]
            if sum(own.nnz for own in sets) == before:
                return sets[carry] + [
                    self.take(own, np.tile(np.arange(own.shape[0]), params["length"]))
                    for own in found[carried:]
                ]
        return None

    def _anywhere(self, value: Value, whole: Value, part: Value) -> csr_array:
        """For a window at an unknown place: from the part to the whole, or the other way."""
        axes = np.flatnonzero(np.not_equal(whole.shape, part.shape)).tolist()
        unions, groups = self.merged(value, axes)
        groups = groups[tuple(slice(1 if axis in axes else None) for axis in range(groups.ndim))]
        return self.take(unions, np.broadcast_to(groups, (whole if value is part else part).shape))

    def _dynamic_slice(self, operation: Operation) -> csr_array:
        return self._anywhere(operation.inputs[0], operation.inputs[0], operation.outputs[0])

    def _dynamic_update(self, operation: Operation) -> csr_array:
        whole, part = operation.inputs[:2]
        return self.get(whole) + self._anywhere(part, whole, part)

    def _cumsum(self, operation: Operation) -> csr_array:
        return self.take(*self.merged(operation.inputs[0], [operation.params["axis"]]))

    def _triangular_solve(self, operation: Operation) -> csr_array | None:
        matrix, right = operation.inputs
        axis = len(right.shape) - 1 - operation.params["left_side"]
        return None if matrix.varies else self.take(*self.merged(right, [axis]))

    def _dot_general(self, operation: Operation) -> csr_array | None:
        if all(value.varies for value in operation.inputs):
            return None
        side = int(operation.inputs[1].varies)
        value, output = operation.inputs[side], operation.outputs[0]
        if (terms := indexing.sparse_product(operation)) is not None:
            return self.link(self.get(value), terms[1 + side], terms[0], output.size)
        if not (value.size and output.size):
            return csr_array((output.size, self.width), dtype=bool)
        unions, groups = self.merged(value, operation.params["dimension_numbers"][0][side])
        groups = indexing.as_matrices(operation, side, groups)[:, :, 0]
        return self.take(unions, groups.repeat(output.size // groups.size, axis=1 - side))

    def _gather(self, operation: Operation) -> csr_array:
        """With unknown indices, each entry may come from anywhere along the indexed axes."""
        operand, indices = operation.inputs
        unions, groups = self.merged(operand, operation.params["dimension_numbers"].start_index_map)
        places = positions(operation)(np.zeros(indices.shape, int))[0]
        return self.take(unions, groups.take(places))

    def _scatter(self, operation: Operation) -> csr_array:
        operand, indices, updates = operation.inputs
        known = concrete(indices) if indices.knowable else np.zeros(indices.shape, int)
        targets = indexing.scatter_targets(operation, known)
        added = self.link(self.get(updates), _positions(updates), targets, operand.size)
        if not indices.knowable:
            landed = Value(operand.shape, operand.dtype, varies=True)
            self.of[landed] = added
            axes = operation.params["dimension_numbers"].scatter_dims_to_operand_dims
            added = self.take(*self.merged(landed, axes))
        elif operation.name == "scatter":
            kept = np.where(np.isin(_positions(operand), targets), NOWHERE, _positions(operand))
            return added + self.take(self.get(operand), kept)
        return added + self.get(operand)
