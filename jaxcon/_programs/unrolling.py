"""A program with its calls, branches and short loops written out, for following single entries."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxcon._programs import operations
from jaxcon._programs.small_solves import written_out
from jaxcon._programs.values import Value

_MOST_OPERATIONS = 60_000  # Each takes a fraction of a millisecond to analyse.
# One unrolled loop may take a quarter of them. Each pass adds about this many to slice and stack.
_MOST_UNROLLED, _PER_PASS = _MOST_OPERATIONS // 4, 10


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
