"""A program as one flat list of operations, with calls, branches and short loops written out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The parameter that holds the body of each kind of call.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
}
ENTRYWISE = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "rem", "clamp"),
    *("sqrt", "rsqrt", "square", "integer_pow", "pow", "exp", "log", "sin", "cos", "is_finite"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "select_n", "stop_gradient"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "copy"),
    *("convert_element_type", "bitcast_convert_type"),
}
_OWN_DERIVATIVE = ("custom_jvp_call", "custom_vjp_call", "custom_linear_solve")
_MOST_OPERATIONS = 60_000  # Each takes a fraction of a millisecond to analyse.
# One unrolled loop may take a quarter of them. Each pass adds about this many to slice and stack.
_MOST_UNROLLED, _PER_PASS = _MOST_OPERATIONS // 4, 10


class Unreadable(Exception):
    """The program has something that an analysis cannot follow, or is too large for it."""


@dataclass(eq=False)
class Value:
    """An array in a program. It `varies` if it may depend on the input that is being followed."""

    shape: tuple[int, ...]
    dtype: Any
    varies: bool = False
    known: Any = None  # Its entries, once they have been worked out.
    knowable: bool = False
    source: "Operation | None" = None
    literal: bool = False  # Whether it is a scalar that is part of the program itself.

    @classmethod
    def of(cls, array: Any, known: bool = False, varies: bool = False) -> "Value":
        kind = jax.typeof(array)
        known = known and not isinstance(array, jax.core.Tracer)
        return cls(kind.shape, kind.dtype, varies, array if known else None, known)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=np.int64))


@dataclass(eq=False)
class Operation:
    primitive: core.Primitive
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.primitive.name

    def bind(self, *arrays: Any) -> list[Any]:
        results = self.primitive.bind(*arrays, **self.params)
        return results if self.primitive.multiple_results else [results]


def read(
    jaxpr: Any,
    inputs: Sequence[Value],
    own_derivatives: bool = False,
    most_operations: int | None = _MOST_OPERATIONS,
) -> list[Value]:
    """The outputs, each linked to the operations that make it.

    With `own_derivatives`, a varying call whose derivative is not that of its body stays whole.
    """
    return _Reader(own_derivatives, most_operations, _CALLS).follow(jaxpr, inputs)


def read_lowered(jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
    """As `read`, for a program that is transformed no further, and so needs no batching rules."""
    return _Reader(False, None, _CALLS | {"custom_vmap_call": "call"}).follow(jaxpr, inputs)


def needed_for(
    outputs: Sequence[Value], follows: Callable[[Value], bool] = lambda _: True
) -> list[Operation]:
    """The operations that make the outputs, in order, back to the values that are not followed."""
    order: list[Operation] = []
    seen: set[Operation] = set()
    pending = [(v.source, False) for v in outputs if v.source is not None and follows(v)]
    while pending:
        operation, expanded = pending.pop()
        if expanded:
            order.append(operation)
        elif operation not in seen:
            seen.add(operation)
            pending.append((operation, True))
            pending += [
                (v.source, False) for v in operation.inputs if v.source is not None and follows(v)
            ]
    return order


def as_array(value: Value, arrays: dict[Value, Any]) -> Any:
    """Its entry in `arrays`, or else the constant that it is."""
    return arrays.get(value, value.known)


def evaluate(outputs: Sequence[Value], given: dict[Value, Any]) -> list[Any]:
    """The outputs as JAX arrays, from those of the program's inputs."""
    arrays = dict(given)
    for operation in needed_for(outputs):
        results = operation.bind(*(as_array(value, arrays) for value in operation.inputs))
        arrays.update(zip(operation.outputs, results, strict=True))
    return [jnp.asarray(as_array(value, arrays)) for value in outputs]


class _Reader:
    def __init__(
        self, own_derivatives: bool, most_operations: int | None, calls: dict[str, str]
    ) -> None:
        self.calls = calls
        self.own_derivatives, self.most_operations, self.count = own_derivatives, most_operations, 0

    def follow(self, closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        given = [*(Value.of(c, known=True) for c in getattr(closed, "consts", ())), *inputs]
        values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), given, strict=True))

        def get(atom: Any) -> Value:
            if isinstance(atom, core.Literal):
                kind: Any = atom.aval
                return Value(kind.shape, kind.dtype, False, atom.val, True, None, not kind.shape)
            return values[id(atom)]

        for equation in jaxpr.eqns:
            results = self._apply(equation, list(map(get, equation.invars)))
            values.update(zip(map(id, equation.outvars), results, strict=True))
        return list(map(get, jaxpr.outvars))

    def _apply(self, equation: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        varies = any(value.varies for value in inputs)
        self.count += 1
        if self.most_operations and self.count > self.most_operations:
            raise Unreadable("the program is too long")
        kinds: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
        if any(hasattr(kind, "inner_aval") or not hasattr(kind, "dtype") for kind in kinds):
            raise Unreadable(f"`{name}` works on something other than arrays")

        if not (varies and self.own_derivatives and name in _OWN_DERIVATIVE):
            if name in self.calls and self.calls[name] in params:
                return self.follow(params[self.calls[name]], inputs)
            if varies and name == "custom_linear_solve":
                lengths = params["const_lengths"]
                start = lengths.matvec + lengths.vecmat
                operands = inputs[start : start + lengths.solve] + inputs[sum(lengths) :]
                return self.follow(params["jaxprs"].solve, operands)
            if varies and name == "cond" and not self.own_derivatives:
                return self._follow_function(_all_branches(params["branches"]), inputs)
            if varies and name == "scan" and (function := _without_loop(equation)):
                return self._follow_function(function, inputs)

        operation = Operation(equation.primitive, params, inputs)
        simple = not equation.effects and not any(core.jaxprs_in_params(params))
        knowable = (simple or name.startswith("scatter")) and all(v.knowable for v in inputs)
        operation.outputs = [
            Value(kind.shape, kind.dtype, varies, None, knowable, operation)
            for kind in kinds[len(inputs) :]
        ]
        return operation.outputs

    def _follow_function(self, function: Callable[..., Any], inputs: list[Value]) -> list[Value]:
        shapes = (jax.ShapeDtypeStruct(value.shape, value.dtype) for value in inputs)
        return self.follow(jax.make_jaxpr(function)(*shapes), inputs)


def _all_branches(branches: Sequence[Any]) -> Callable[..., Any]:
    def function(index: Any, *operands: Any) -> list[Any]:
        results = [core.jaxpr_as_fun(branch)(*operands) for branch in branches]
        return [jax.lax.select_n(index, *choices) for choices in zip(*results, strict=True)]

    return function


def _without_loop(equation: core.JaxprEqn) -> Callable[..., Any] | None:
    """A scan as a `vmap` if it carries nothing, and else unrolled; None if that is too long."""
    body, length = equation.params["jaxpr"], equation.params["length"]

    def same_rank(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried = same_rank(equation.outvars, body.out_avals)
    whole = same_rank(equation.invars, body.in_avals)
    step, shared = jax.jit(core.jaxpr_as_fun(body)), whole - carried
    if not carried:
        axes = (None,) * whole + (0,) * (len(equation.invars) - whole)
        return jax.vmap(step, axes, axis_size=length)

    def unrolled(*operands: Any) -> list[Any]:
        carry, results = list(operands[shared:whole]), {}
        for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
            slices = (jax.lax.index_in_dim(a, index, keepdims=False) for a in operands[whole:])
            outputs = step(*operands[:shared], *carry, *slices)
            carry, results[index] = outputs[:carried], outputs[carried:]
        return carry + list(map(jnp.stack, zip(*map(results.get, range(length)), strict=True)))

    return unrolled if 0 < length * (len(body.eqns) + _PER_PASS) <= _MOST_UNROLLED else None
