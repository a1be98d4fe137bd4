"""A program with finite derivatives where autodiff would give 0·∞, as in (x / k)ⁿ at a datum of 0.

An entry is *settled* if a zero or an infinity in the data fixes it, or if it has overflowed. It is
*idle* if it is settled, or if all that reads it is idle or divides by it to nothing. No derivative
passes through an idle entry. Values do not change, and a true infinite slope stays infinite.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._programs.operations import Body, Operation, inputs_of, read
from jaxcon._programs.program import Program, only_outputs
from jaxcon._programs.table import Form, Slope
from jaxcon._programs.values import Value

_GROWING = "exp", "exp2", "expm1", "pow", "cosh", "sinh"
_STEEP_AT_ZERO = "pow", "sqrt", "cbrt", "rsqrt", "log"
# A mask for a value's entries; or False if it is known that there are none.
Masks = dict[Value, Any]


def with_limits(program: Program) -> tuple[Program, list[Any]] | None:
    """A program of (*constants, *data, x), and those constants. None if it has no such risk."""
    inputs = inputs_of(program.jaxpr)
    inputs[-1].varies = True
    body = read(program.jaxpr, inputs)
    if program.jaxpr.effects or not _is_at_risk(body):
        return None

    def function(*arrays: Array) -> list[Array]:
        idle = _idle(body, [*arrays[:-1], lax.stop_gradient(arrays[-1])])

        def apply(operation: Operation, operands: list[Any]) -> list[Any]:
            own = idle.get(operation.outputs[0], False) if _is_followed(operation) else False
            pairs = zip(operation.inputs, operands, strict=True)
            results = operation.bind(*(_held(own, a) if v.varies else a for v, a in pairs))
            return [_held(own, result) for result in results]

        return body.run(arrays, apply)

    closed = jax.make_jaxpr(function)(*(variable.aval for variable in program.jaxpr.invars))
    return only_outputs(closed.jaxpr, slice(1)), list(closed.consts)


def _held(mask: Any, array: Any) -> Any:
    return array if mask is False else jnp.where(mask, lax.stop_gradient(array), array)


def _is_followed(operation: Operation) -> bool:
    is_real = all(
        v.is_inexact and v.dtype.kind != "c" for v in operation.inputs + operation.outputs
    )
    return operation.form is Form.ENTRYWISE and operation.varies and is_real


def _divisor(operation: Operation) -> Value | None:
    inverts = operation.name == "integer_pow" and operation.params["y"] < 0
    return operation.inputs[-1] if inverts or operation.name == "div" else None


def _is_at_risk(body: Body) -> bool:
    """Whether a root reads what data may make zero, or a curve reads what may be infinite."""
    zero, infinite, large = set[Value](), set[Value](), set[Value]()
    for operation in body.operations:
        name, inputs, divisor = operation.name, set(operation.inputs), _divisor(operation)
        data = {value for value in inputs if value.size > 1 and not value.varies}
        if _is_followed(operation) and (
            (name in _STEEP_AT_ZERO and operation.inputs[0] in zero)
            or (operation.slope is Slope.SMOOTH and name != "div" and inputs & infinite)
            or (divisor in large | infinite or (name == "pow" and inputs & large))
        ):
            return True
        if operation.form is Form.ENTRYWISE:
            for kind, arises in (
                (zero, name in ("mul", "div", "pow") and data),
                (infinite, divisor in data or (name == "log" and data)),
                (large, name in _GROWING and operation.varies),
            ):
                kind.update(operation.outputs if arises or inputs & kind else ())
    return False


def _idle(body: Body, arrays: list[Array]) -> Masks:
    found, settled = dict(zip(body.inputs, arrays, strict=True)), Masks()

    def forwards(operation: Operation, operands: list[Any]) -> list[Any]:
        results = operation.bind(*operands)
        found.update(zip(operation.outputs, results, strict=True))
        if _is_followed(operation):
            fixed = [
                settled.get(value, False) if value.varies else True for value in operation.inputs
            ]
            settled[operation.outputs[0]] = _settled(operation, operands, fixed, results[0])
        return results

    body.run(arrays, forwards)
    idle: Masks = dict.fromkeys(body.outputs, False)
    for operation in reversed(body.operations):
        result, own = next(iter(operation.outputs), None), False
        if result is not None and _is_followed(operation):
            own = idle[result] = _either(idle.get(result, False), settled[result])
        for value in operation.inputs:
            mask = own if result is not None and value.shape == result.shape else False
            if value is _divisor(operation) and value in settled:
                # There JAX's own derivative is zero already, as the divisor's square overflows.
                divisor = found[value]
                mask = _either(
                    mask, jnp.isinf(divisor**2) & (jnp.isfinite(divisor) | settled[value])
                )
            idle[value] = _both(idle.get(value, True), mask)
    return idle


def _settled(operation: Operation, operands: list[Any], fixed: list[Any], result: Array) -> Any:
    mask, name = functools.reduce(_both, fixed), operation.name
    for position, (value, array, own) in enumerate(
        zip(operation.inputs, operands, fixed, strict=True)
    ):
        if own is False or value.shape != result.shape:
            continue
        if name in ("mul", "div") or (name == "pow" and position == 0):
            # The other operand may not be zero as well: 0ⁿ jumps at n = 0.
            mask = _either(mask, own & ((array == 0) | jnp.isinf(array)) & (result != 1))
        elif name in ("add", "sub"):
            mask = _either(mask, own & jnp.isinf(array))
    if name in _GROWING:
        ordinary = (jnp.isfinite(array) & (array != 0) for array in operands)
        mask = _either(mask, functools.reduce(operator.and_, ordinary, jnp.isinf(result)))
    return mask


def _both(a: Any, b: Any) -> Any:
    return False if a is False or b is False else b if a is True else a if b is True else a & b


def _either(a: Any, b: Any) -> Any:
    return b if a is False else a if b is False else a | b
