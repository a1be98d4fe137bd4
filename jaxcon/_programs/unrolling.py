"""A program with its calls, branches, short loops and small solves written out, entry by entry."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxcon._programs import operations
from jaxcon._programs.arithmetic import matrix_axes
from jaxcon._programs.indexing import as_matrices
from jaxcon._programs.operations import Operation, primitives, read
from jaxcon._programs.values import Value

_MOST_OPERATIONS = 60_000  # Each takes a fraction of a millisecond to analyse.
# One unrolled loop may take a quarter of them. Each pass adds about this many to slice and stack.
_MOST_UNROLLED, _PER_PASS = _MOST_OPERATIONS // 4, 10
_MOST_ORDER = 8  # The arithmetic grows as its cube.


def unrolled(
    jaxpr: Any, inputs: Sequence[Value], for_values: bool = False, solves: bool = False
) -> list[Value]:
    """The outputs. Only `for_values` are branches opened, and calls with a derivative rule.

    With `solves`, small linear solves are written out as well.
    """
    counter = itertools.count()

    def opens(operation: operations.Operation) -> operations.Opened:
        name, params, inputs = operation.name, operation.params, operation.inputs
        if next(counter) > _MOST_OPERATIONS:
            raise operations.Unreadable("the program is too long")
        if not operation.on_arrays:
            raise operations.Unreadable("it works on something other than arrays")
        if not operation.varies:
            return operations.calls(operation)
        if name == "scan" and (function := _without_loop(operation)):
            return _traced(function, inputs)
        if solves and name == "custom_linear_solve" and (function := written_out(operation)):
            return _traced(function, inputs)
        if for_values and name == "cond":
            return _traced(_all_branches(**params), inputs)
        return operations.values_only(operation) if for_values else operations.calls(operation)

    return operations.read(jaxpr, inputs, opens).outputs


def _traced(function: Callable[..., Any], inputs: list[Value]) -> operations.Opened:
    shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs)
    return jax.make_jaxpr(function)(*shapes), inputs


def _all_branches(branches: Sequence[Any]) -> Callable[..., Any]:
    def function(index: Any, *operands: Any) -> list[Any]:
        results = [core.jaxpr_as_fun(branch)(*operands) for branch in branches]
        return [jax.lax.select_n(index, *choices) for choices in zip(*results, strict=True)]

    return function


def _without_loop(scan: operations.Operation) -> Callable[..., Any] | None:
    """A scan as a `vmap` if it carries nothing, and else unrolled; None if that is too long."""
    body, length = scan.params["jaxpr"], scan.params["length"]
    shared, carried = operations.scan_operands(scan)
    step, whole = jax.jit(core.jaxpr_as_fun(body)), shared + carried
    if not carried:
        axes = (None,) * whole + (0,) * (len(scan.inputs) - whole)
        return jax.vmap(step, axes, axis_size=length)

    def passes(*operands: Any) -> list[Any]:
        carry, results = list(operands[shared:whole]), {}
        for index in range(length)[:: -1 if scan.params["reverse"] else 1]:
            slices = (jax.lax.index_in_dim(a, index, keepdims=False) for a in operands[whole:])
            outputs = step(*operands[:shared], *carry, *slices)
            carry, results[index] = outputs[:carried], outputs[carried:]
        return carry + list(map(jnp.stack, zip(*map(results.get, range(length)), strict=True)))

    return passes if 0 < length * (len(body.eqns) + _PER_PASS) <= _MOST_UNROLLED else None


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
