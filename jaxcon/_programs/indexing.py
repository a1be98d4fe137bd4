"""Where operations move the entries of arrays, and the values of those that read only constants.

NumPy does this work, since JAX would compile each operation first.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxcon._programs import moves
from jaxcon._programs.arithmetic import matrix_axes
from jaxcon._programs.moves import NOWHERE
from jaxcon._programs.operations import Operation, Unreadable, needed_for
from jaxcon._programs.values import Value

_MOST_ENTRIES = 2**25  # Of a constant that is worked out.


def moved_operands(operation: Operation) -> list[Value] | None:
    """The operands whose entries the operation only moves; None unless it is known where to."""
    if (moved := operation.rule.moved) is None:
        return None
    others = list(operation.inputs)
    del others[moved]
    return operation.inputs[moved] if all(value.knowable for value in others) else None


def move(operation: Operation, places: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The outputs if these integers stood for the moved operands. A fill is `NOWHERE`."""
    operands: list[Any] = list(operation.inputs)
    operands[operation.rule.moved or slice(0)] = places
    arrays = [concrete(a) if isinstance(a, Value) else np.asarray(a) for a in operands]
    params = {k: NOWHERE if k == "fill_value" else v for k, v in operation.params.items()}
    assert operation.rule.numpy is not None
    found = operation.rule.numpy(operation, **params)(*arrays)
    return list(map(np.asarray, found if operation.gives_list else [found]))


def scatter_targets(operation: Operation, indices: np.ndarray) -> np.ndarray:
    """For each entry of a scatter's updates, its flat position in the output."""
    return np.asarray(moves.positions(operation)(indices)[0])


def concrete(value: Value) -> np.ndarray:
    """The entries of a knowable value."""
    for operation in needed_for([value], lambda value: value.known is None):
        if any(output.size > _MOST_ENTRIES for output in operation.outputs):
            raise Unreadable("a constant is too large")
        operands = list(map(_entries, operation.inputs))
        with jax.core.eval_context(), np.errstate(all="ignore"):
            if (function := operation.in_numpy()) is None:
                results = operation.bind(*operands)
            else:
                results = function(*operands) if operation.gives_list else [function(*operands)]
        for output, result in zip(operation.outputs, results, strict=True):
            output.known = result
    return _entries(value)


def _entries(value: Value) -> Any:
    value.consulted = True
    return (
        np.asarray(value.known, value.dtype) if isinstance(value.dtype, np.dtype) else value.known
    )


def as_matrices(operation: Operation, side: int, array: np.ndarray) -> np.ndarray:
    """An operand of `dot_general`, with the axes (batch, kept, contracted)."""
    order, shape = matrix_axes(operation, side)
    return array.transpose(order).reshape(shape)


# A constant matrix counts as sparse from this size, and up to this density. The zeros of a smaller
# or fuller one are likely to be accidents, and the next closure would have others.
_SPARSE_SIZE, _SPARSE_DENSITY = 400, 0.25


def sparse_product(operation: Operation) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """If one factor is a sparse constant, each term's place in the output and both factors."""
    for side, value in enumerate(operation.inputs):
        if not (value.knowable and _SPARSE_SIZE <= value.size <= _MOST_ENTRIES):
            continue
        marks = as_matrices(operation, side, concrete(value) != 0)
        if marks.mean() > _SPARSE_DENSITY:
            continue
        places = [
            as_matrices(operation, s, np.arange(v.size).reshape(v.shape))
            for s, v in enumerate(operation.inputs)
        ]
        batch, own, inner = (index[:, None] for index in np.nonzero(marks))
        other = np.arange(places[1 - side].shape[1])
        left, right = (other, own) if side else (own, other)
        output = (batch * places[0].shape[1] + left) * places[1].shape[1] + right
        parts = output, places[0][batch, left, inner], places[1][batch, right, inner]
        output, first, second = (part.ravel() for part in np.broadcast_arrays(*parts))
        return output, first, second
    return None
