"""A small `linalg.solve` as plain arithmetic, with the same first and second derivatives."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._programs.arithmetic import matrix_axes
from jaxcon._programs.indexing import as_matrices
from jaxcon._programs.operations import Operation, primitives, read

_MOST_ORDER = 8  # The arithmetic grows as its cube.


def written_out(operation: Operation) -> Callable[..., Any] | None:
    """For a `custom_linear_solve`; None unless it factorises matrices that it is given whole."""
    programs, lengths = operation.params["jaxprs"], operation.params["const_lengths"]
    if lengths.matvec != 1 or len(operation.outputs) != 1:
        return None
    matvec = read(programs.matvec)
    names = [step.name for step in matvec.operations]
    if names not in (["dot_general"], ["dot_general", "transpose"]):
        return None
    dot, last = matvec.operations[0], matvec.operations[-1]
    chained = last is dot or last.inputs == dot.outputs
    if not (chained and dot.inputs == matvec.inputs and last.outputs == matvec.outputs):
        return None
    (_, (count, height, width)), (order, _) = matrix_axes(dot, 0), matrix_axes(dot, 1)
    is_direct = "triangular_solve" in primitives(programs.solve.jaxpr)
    if not (is_direct and 0 < height == width <= _MOST_ORDER):
        return None

    def solve(*operands: Any) -> list[Array]:
        matrices, right = as_matrices(dot, 0, operands[0]), operands[-1]
        if last is not dot:
            right = right.transpose(np.argsort(last.params["permutation"]))
        found = _solve(matrices, right.reshape(count, height, -1).mT)
        return [found.reshape(np.take(operands[-1].shape, order)).transpose(np.argsort(order))]

    return solve


def _solve(matrices: Any, right: Array) -> Array:
    """Each round of refinement with a fixed inverse makes one more derivative exact."""

    def times(matrices: Array, vectors: Array) -> Array:
        return jnp.einsum("bij,bkj->bki", matrices, vectors)

    inverses = _inverse(lax.stop_gradient(matrices))
    found = times(inverses, lax.stop_gradient(right))
    for _ in range(2):
        found += times(inverses, right - times(matrices, found))
    return found


def _inverse(matrices: Array) -> Array:
    """By Gauss-Jordan elimination. Rows change places by factors of 0 and 1, which is exact."""
    order = matrices.shape[-1]
    ones = jnp.ones_like(matrices[:, 0, :1])
    rows = [
        jnp.hstack([matrices[:, i], *(float(i == j) * ones for j in range(order))])
        for i in range(order)
    ]
    for j in range(order):  # Each round drops the first column.
        for i in range(j + 1, order):
            pivot, other = rows[j], rows[i]
            swap = (jnp.abs(other[:, :1]) > jnp.abs(pivot[:, :1])).astype(ones.dtype)
            rows[j], rows[i] = swap * other + (1 - swap) * pivot, swap * pivot + (1 - swap) * other
        pivot = rows[j][:, 1:] / rows[j][:, :1]
        rows = [pivot if i == j else row[:, 1:] - row[:, :1] * pivot for i, row in enumerate(rows)]
    return jnp.stack(rows, axis=1)
