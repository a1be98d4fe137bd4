"""The one way in which a program is read: as operations on values, each with its rule."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.extend import core

from jaxcon._programs.table import UNKNOWN, Form, Slope, rule_for
from jaxcon._programs.values import Equation, Value


class Unreadable(Exception):
    """The program has something that an analysis cannot follow, or is too large for it."""


class Operation(Equation):
    """An equation, as far as the table understands it. Else it has no `name` and no `params`."""

    def __init__(self, equation: core.JaxprEqn, inputs: list[Value]) -> None:
        self._equation, self.inputs = equation, inputs
        self.outputs = [Value.typed(out.aval, False, None, False, self) for out in equation.outvars]
        self.on_arrays = all(value.dtype is not None for value in inputs + self.outputs)
        self.is_pure = self.on_arrays and not equation.effects
        self.rule = rule_for(equation.primitive.name, equation.params)
        if self.rule.form is Form.ENTRYWISE:  # A bitcast may add an axis, or take one.
            rank = max(len(value.shape) for value in inputs)
            self.rule = self.rule if rank == len(self.outputs[0].shape) else UNKNOWN
        self.gives_list = equation.primitive.multiple_results
        self.name, self.form = self.rule.name, self.rule.form
        self.params = {name: equation.params[name] for name in self.rule.params}

    @property
    def slope(self) -> Slope:
        return self.rule.slope if any(v.is_inexact for v in self.outputs) else Slope.FLAT

    @property
    def varies(self) -> bool:
        return any(value.varies for value in self.inputs)

    @property
    def inner(self) -> list[Any]:
        """The programs that it holds."""
        return list(core.jaxprs_in_params(self._equation.params))

    @property
    def settings(self) -> tuple[core.Primitive, tuple[tuple[str, Any], ...]]:
        """The primitive and all of its parameters: to compare, or to give back to JAX."""
        return self._equation.primitive, tuple(self._equation.params.items())

    def in_numpy(self) -> Callable[..., Any] | None:
        """Its function on NumPy arrays, if the table has one."""
        if self.rule.numpy is None or not all(v.is_native for v in self.inputs + self.outputs):
            return None
        return self.rule.numpy(self, **self.params)

    def bind(self, *arrays: Any, **changes: Any) -> list[Any]:
        """The results by JAX's own rule, with any of the parameters that it has changed."""
        primitive, params = self._equation.primitive, self._equation.params
        params = {name: changes.get(name, value) for name, value in params.items()}
        with self._equation.ctx.manager:
            results = primitive.bind(*arrays, **primitive.get_bind_params(params))
        return results if primitive.multiple_results else [results]


Apply: TypeAlias = Callable[[Operation, list[Any]], Sequence[Any]]
# The program that is to stand in an operation's place, and its operands; or None to keep it whole.
Opened: TypeAlias = tuple[Any, list[Value]] | None


class Body(NamedTuple):
    """A program as it was read. Each output is linked to the operations that make it."""

    inputs: list[Value]
    operations: list[Operation]
    outputs: list[Value]

    def run(self, arrays: Sequence[Any], apply: Apply = lambda op, a: op.bind(*a)) -> list[Any]:
        """The outputs, when each operation gives `apply(operation, operands)`."""
        found = dict(zip(self.inputs, arrays, strict=True))
        for operation in self.operations:
            results = apply(operation, [found.get(v, v.known) for v in operation.inputs])
            found.update(zip(operation.outputs, results, strict=True))
        return [found.get(value, value.known) for value in self.outputs]


def calls(operation: Operation, for_values: bool = False) -> Opened:
    """Opens each call. Unless `for_values`, one that varies keeps a derivative rule of its own."""
    is_custom = operation.rule.slope is Slope.CUSTOM and operation.varies and not for_values
    if operation.form is not Form.CALL or is_custom:
        return None
    (body,) = operation.params.values()
    return body, operation.inputs


def values_only(operation: Operation) -> Opened:
    """Opens all that differs from a plain call only in its derivatives or under `vmap`."""
    if operation.name == "custom_vmap_call":
        return operation.params["call"], operation.inputs
    if operation.name == "custom_linear_solve":
        lengths, inputs = operation.params["const_lengths"], operation.inputs
        start = lengths.matvec + lengths.vecmat
        operands = inputs[start : start + lengths.solve] + inputs[sum(lengths) :]
        return operation.params["jaxprs"].solve, operands
    return calls(operation, for_values=True)


def inputs_of(jaxpr: Any, varies: bool = False) -> list[Value]:
    return [Value.typed(v.aval, varies) for v in getattr(jaxpr, "jaxpr", jaxpr).invars]


def read(
    jaxpr: Any,
    inputs: Sequence[Value] | None = None,
    opens: Callable[[Operation], Opened] = calls,
    by_slope: bool = False,
) -> Body:
    """The program as one list. With `by_slope`, a value varies only if it has a derivative."""
    operations: list[Operation] = []

    def follow(closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        given = [*map(_constant, getattr(closed, "consts", ())), *inputs]
        values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), given, strict=True))

        def get(atom: Any) -> Value:
            if isinstance(atom, core.Literal):
                kind: Any = atom.aval
                return Value.typed(kind, False, atom.val, True, None, not kind.shape)
            return values[id(atom)]

        for equation in jaxpr.eqns:
            operation = Operation(equation, list(map(get, equation.invars)))
            results = follow(*opened) if (opened := opens(operation)) else keep(operation)
            values.update(zip(map(id, equation.outvars), results, strict=True))
        return list(map(get, jaxpr.outvars))

    def keep(operation: Operation) -> list[Value]:
        operations.append(operation)
        varies = operation.varies and not (by_slope and operation.slope is Slope.FLAT)
        knowable = operation.is_pure and all(value.knowable for value in operation.inputs)
        knowable = knowable and (operation.form is Form.SCATTER or not operation.inner)
        knowable = knowable and operation.name != "platform_index"  # It is up to the compiler.
        for value in operation.outputs:
            value.varies, value.knowable = varies and (not by_slope or value.is_inexact), knowable
        return operation.outputs

    given = inputs_of(jaxpr) if inputs is None else list(inputs)
    return Body(given, operations, follow(jaxpr, given))


def _constant(array: Any) -> Value:
    """A tracer cannot be worked with here, but JAX can be given it."""
    return Value.typed(jax.typeof(array), False, array, not isinstance(array, jax.core.Tracer))


# Each equation is then one operation.
read_as_written = functools.partial(read, opens=lambda _: None)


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


def equations(jaxpr: core.Jaxpr, seen: set[int] | None = None) -> Iterator[core.JaxprEqn]:
    """Those of a jaxpr, and of each distinct one inside it."""
    seen = set() if seen is None else seen
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from equations(inner, seen)


def outline(jaxpr: core.Jaxpr) -> Iterator[tuple[str, Iterator[core.Jaxpr]]]:
    """The name of each equation, understood or not, and the programs that it holds."""
    return ((eqn.primitive.name, core.jaxprs_in_params(eqn.params)) for eqn in jaxpr.eqns)


def entries_made(jaxpr: core.Jaxpr) -> int:
    """The size of all the arrays that it makes, in each pass of a scan: a measure of its cost."""
    return sum(
        sum(getattr(out.aval, "size", 0) for out in eqn.outvars)
        + eqn.params.get("length", 1) * sum(map(entries_made, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def derivative_rule(equation: core.JaxprEqn) -> Any:
    """The program of a `custom_jvp`'s rule, and its constants. None if it has none, or raises."""
    try:
        count = len(equation.invars) - equation.params["num_consts"]
        return equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * count)[:2]
    except Exception:  # If the user's rule raises, it will again when a derivative is taken.
        return None


def primitives(jaxpr: core.Jaxpr, with_rules: bool = False) -> set[str]:
    """The names of all that it holds, understood or not; if asked, in `custom_jvp` rules too."""
    found = list(equations(jaxpr))
    for rule, _ in filter(None, map(derivative_rule, list(found) if with_rules else [])):
        found += equations(rule)
    return {equation.primitive.name for equation in found}


def scan_operands(operation: Operation) -> tuple[int, int]:
    """How many operands every pass of a scan shares, and how many are carried."""
    body = operation.params["jaxpr"]

    def same_rank(outer: Sequence[Value], inner: Sequence[Any]) -> int:
        pairs = zip(outer, map(Value.typed, inner), strict=True)
        return sum(len(a.shape) == len(b.shape) for a, b in pairs)

    carried = same_rank(operation.outputs, body.out_avals)
    return same_rank(operation.inputs, body.in_avals) - carried, carried
