"""Functions as a graph of scalar operations. Each array becomes an array of node numbers."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcon._programs import indexing
from jaxcon._programs.indexing import concrete
from jaxcon._programs.moves import NOWHERE
from jaxcon._programs.operations import Operation, Unreadable, needed_for
from jaxcon._programs.structure.algebra import RECIPROCAL, Function
from jaxcon._programs.table import Form, Slope
from jaxcon._programs.values import Value

_MOST_NODES = 8_000_000
# A dense product of more terms than this is for BLAS, and a longer sum is no part of an element.
LONGEST_SUM = 32
# Large odd numbers, which mix the hash of each operand into that of its node.
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)


class Kind(enum.IntEnum):
    """What a node does. Later numbers stand for the entries of `Graph.functions`."""

    INPUT = 0  # An entry of x, or of the data.
    CONSTANT = 1
    ADD = 2
    SCALE = 3  # The second operand does not depend on x.
    MULTIPLY = 4
    CALL = 5


_NODE = np.dtype(
    [
        ("kind", np.int16),
        ("operands", np.int32, 3),
        ("payload", np.float64),  # An input's position in (x, data), or a constant's value.
        ("form", np.uint64),  # Equal for nodes that apply the same operations to any inputs.
        ("weight", np.float32),  # The number of those operations, counted as in a tree.
        ("anchor", np.int32),  # The earliest nonlinear node that it reads.
        ("long", bool),  # Whether it is a sum over many elements.
    ]
)
_NO_ANCHOR = np.iinfo(np.int32).max


class Graph:
    def __init__(self, size: int, dtype: Any) -> None:
        self.dtype, self.count, self.nodes = dtype, 0, np.zeros(1024, _NODE)
        self.functions: list[Function] = []
        self.data: list[Value] = []  # Their entries follow those of x among the inputs.
        self.num_inputs = 0
        self.x = self._inputs((size,))
        self._arrays: dict[Value, np.ndarray] = {}
        self._constants: dict[bytes, np.ndarray] = {}

    def add(self, output: Value, x: Value) -> np.ndarray:
        """The nodes of a program's output."""
        self._arrays[x] = self.x
        for operation in needed_for([output], _is_followed):
            self._arrays.update(zip(operation.outputs, self._outputs(operation), strict=True))
        return self._get(output)

    def constant(self, value: float) -> np.ndarray:
        bits = np.float64(value).tobytes()
        if bits not in self._constants:
            node = self._constants[bits] = self._new(Kind.CONSTANT, shape=())
            self.nodes["payload"][node] = value
            self.nodes["form"][node] = np.frombuffer(bits, np.uint64)[0] ^ _MIXERS[0]
        return self._constants[bits]

    def apply(self, kind: int, *operands: np.ndarray, long: bool = False) -> np.ndarray:
        """New nodes of one kind, entry by entry."""
        arrays = np.broadcast_arrays(*operands)
        numbers = self._new(kind, arrays[0].shape)
        new = self.nodes[self.count - numbers.size : self.count]
        new["long"] = long
        if kind > Kind.SCALE:
            new["anchor"] = numbers.ravel()
        for position, array in enumerate(arrays):
            old = self.nodes[array.ravel()]
            new["operands"][:, position] = array.ravel()
            new["form"] = (new["form"] + old["form"]) * _MIXERS[position]
            new["form"] ^= new["form"] >> np.uint64(29)
            new["weight"] = np.minimum(new["weight"] + old["weight"], _MOST_NODES)
            new["anchor"] = np.minimum(new["anchor"], old["anchor"])
            if old["long"].any() and kind > Kind.SCALE:
                raise Unreadable("a long sum is used nonlinearly")
            new["long"] |= old["long"]
        return numbers

    def _new(self, kind: int, shape: tuple[int, ...]) -> np.ndarray:
        start, self.count = self.count, self.count + int(np.prod(shape, dtype=np.int64))
        if self.count > _MOST_NODES:
            raise Unreadable("the graph is too large")
        if self.count > len(self.nodes):
            self.nodes = np.concatenate([self.nodes, np.zeros(self.count, _NODE)])
        self.nodes[start : self.count] = (kind, NOWHERE, 0, kind + 1, 1, _NO_ANCHOR, False)
        return np.arange(start, self.count).reshape(shape)

    def _inputs(self, shape: tuple[int, ...]) -> np.ndarray:
        numbers = self._new(Kind.INPUT, shape)
        self.nodes["payload"][numbers.ravel()] = self.num_inputs + np.arange(numbers.size)
        self.num_inputs += numbers.size
        return numbers

    def _get(self, value: Value) -> np.ndarray:
        if value not in self._arrays:
            if not (value.dtype == self.dtype or value.dtype == bool or value.size == 0):
                raise Unreadable(f"an array of {value.dtype}")
            if value.literal:
                self._arrays[value] = self.constant(float(value.known))
            else:
                self.data.append(value)
                self._arrays[value] = self._inputs(value.shape)
        return self._arrays[value]

    def _call(self, function: Function, *operands: np.ndarray) -> np.ndarray:
        if function not in self.functions:
            self.functions.append(function)
        return self.apply(Kind.CALL + self.functions.index(function), *operands)

    def _outputs(self, operation: Operation) -> Sequence[np.ndarray]:
        name, inputs, output = operation.name, operation.inputs, operation.outputs[0]
        if output.dtype not in (self.dtype, bool):
            raise Unreadable(f"`{name}` gives {output.dtype}")
        if (moved := indexing.moved_operands(operation)) is not None:
            results = indexing.move(operation, list(map(self._get, moved)))
            if any((result == NOWHERE).any() for result in results):
                raise Unreadable("an index is out of bounds")
            return results
        if operation.form is Form.SCATTER:
            return [self._scatter(operation)]
        operands = list(map(self._get, inputs))
        if output.dtype == bool:  # A sum of booleans is none of numbers.
            name = ""
        if name == "convert_element_type":
            return operands
        if name in ("add", "add_any", "sub"):
            second = self._negated(operands[1]) if name == "sub" else operands[1]
            return [self.apply(Kind.ADD, operands[0], second)]
        if name == "neg":
            return [self._negated(operands[0])]
        if name in ("mul", "div"):
            second = self._call(RECIPROCAL, operands[1]) if name == "div" else operands[1]
            return [self._product(inputs, operands[0], second)]
        if name in ("square", "integer_pow"):
            return [self._power(operands[0], operation.params.get("y", 2))]
        if name == "reduce_sum":
            axes = operation.params["axes"]
            kept = np.expand_dims(np.arange(output.size).reshape(output.shape), tuple(axes))
            return [self._sums(operands[0], kept, output)]
        if name == "dot_general":
            return [self._dot(operation, operands)]
        is_scalar = operation.form is Form.ENTRYWISE and operation.slope is not Slope.OTHER
        if is_scalar and len(inputs) <= 3:
            return [self._call(Function.of(operation), *operands)]
        raise Unreadable(f"`{operation.settings[0].name}` has no scalar form")

    def _negated(self, nodes: np.ndarray) -> np.ndarray:
        return self.apply(Kind.SCALE, nodes, self.constant(-1.0))

    def _product(self, inputs: list[Value], left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if all(value.varies for value in inputs):
            return self.apply(Kind.MULTIPLY, left, right)
        return self.apply(Kind.SCALE, *((left, right) if inputs[0].varies else (right, left)))

    def _power(self, base: np.ndarray, exponent: int) -> np.ndarray:
        if exponent < 0:
            return self._power(self._call(RECIPROCAL, base), -exponent)
        if exponent < 2:
            return base if exponent else np.broadcast_to(self.constant(1.0), base.shape)
        half = self._power(base, exponent // 2)
        square = self.apply(Kind.MULTIPLY, half, half)
        return self.apply(Kind.MULTIPLY, square, base) if exponent % 2 else square

    def _dot(self, operation: Operation, operands: list[np.ndarray]) -> np.ndarray:
        output = operation.outputs[0]
        if (terms := indexing.sparse_product(operation)) is not None:
            left, right = (a.ravel()[at] for a, at in zip(operands, terms[1:], strict=True))
            return self._sums(self._product(operation.inputs, left, right), terms[0], output, True)
        left, right = (indexing.as_matrices(operation, *pair) for pair in enumerate(operands))
        if left.shape[2] > LONGEST_SUM and left.shape[1] * right.shape[1] > LONGEST_SUM:
            raise Unreadable("a large product of matrices")
        products = self._product(operation.inputs, left[:, :, None], right[:, None])
        return self._sums(products, np.arange(output.size).reshape(*products.shape[:3], 1), output)

    def _scatter(self, operation: Operation) -> np.ndarray:
        operand, indices, updates = operation.inputs
        if not indices.knowable or operation.slope is not Slope.LINEAR:
            raise Unreadable(f"`{operation.name}` has no scalar form here")
        targets = indexing.scatter_targets(operation, concrete(indices)).ravel()
        new, result = self._get(updates).ravel()[targets != NOWHERE], self._get(operand).flatten()
        targets = targets[targets != NOWHERE]
        repeats = len(np.unique(targets)) < len(targets)
        if operation.name == "scatter":
            if repeats:
                raise Unreadable("an entry is set twice")
            result[targets] = new
            return result.reshape(operand.shape)
        new = self._negated(new) if operation.name == "scatter-sub" else new
        terms, places = np.r_[result, new], np.r_[np.arange(len(result)), targets]
        return self._sums(terms, places, operand, repeats)

    def _sums(
        self, terms: np.ndarray, targets: np.ndarray, like: Value, irregular: bool = False
    ) -> np.ndarray:
        """For each entry of `like`, the sum of the terms that have it as their target, pairwise."""
        terms, targets = (array.ravel() for array in np.broadcast_arrays(terms, targets))
        long = irregular or len(terms) > like.size * min(like.size, LONGEST_SUM)
        order = np.argsort(targets, kind="stable")
        terms, targets = terms[order], targets[order]
        while (same := targets[1:] == targets[:-1]).any():
            leads = (np.arange(len(targets)) - np.searchsorted(targets, targets)) % 2 == 0
            paired = np.flatnonzero(leads[:-1] & same)
            terms[paired] = self.apply(Kind.ADD, terms[paired], terms[paired + 1], long=long)
            terms, targets = terms[leads], targets[leads]
        result = np.full(like.size, self.constant(0.0))
        result[targets] = terms
        return result.reshape(like.shape)


def _is_followed(value: Value) -> bool:
    """Broadcasts of data are followed too, so that a scalar stays one input."""
    broadcast = value.source is not None and value.source.name == "broadcast_in_dim"
    return value.varies or (broadcast and jnp.issubdtype(value.dtype, jnp.floating))
