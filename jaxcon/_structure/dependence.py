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
from jaxcon._tracing import indexing
from jaxcon._tracing.indexing import concrete
from jaxcon._tracing.moves import NOWHERE, positions
from jaxcon._tracing.operations import Operation, Unreadable, Value, needed_for
from jaxcon._tracing.table import Form, Slope
from jaxcon._tracing.unrolling import unrolled


def pattern_of(jaxpr: Any, data: Sequence[Value], tangent: Value, most_entries: int) -> Pattern:
    """`jaxpr` takes the data, then the tangent, and returns one vector."""
    (output,) = unrolled(jaxpr, [*data, tangent], for_values=True)
    sets = _Sets(tangent, most_entries)
    operations = needed_for([output], lambda value: value.varies)
    last_use = {value: operation for operation in operations for value in operation.inputs}
    for operation in operations:
        sets.of.update(zip(operation.outputs, sets.outputs(operation), strict=True))
        for value in operation.inputs:
            if last_use[value] is operation:
                sets.of.pop(value, None)
    found = sets.get(output).tocoo()
    return Pattern.of(found.row, found.col, (output.size, tangent.size))


def _positions(value: Value) -> np.ndarray:
    return np.arange(value.size).reshape(value.shape)


class _Sets:
    """For each array, a boolean matrix with a row for each of its entries."""

    def __init__(self, tangent: Value, most_entries: int) -> None:
        self.width, self.most_entries = tangent.size, most_entries
        self.of = {tangent: csr_array(eye_array(tangent.size, dtype=bool))}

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
        rule = {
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
