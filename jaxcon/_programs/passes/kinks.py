"""Finding the kinks of a program that its derivative in x passes through."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcon._programs import operations
from jaxcon._programs.operations import Body, Opened, Operation, calls, inputs_of, read
from jaxcon._programs.table import Form, Slope
from jaxcon._programs.values import Value

# Other functions with a rule of their own are smooth as a whole, or want that rule.
_KINKED_RULES = "relu", "relu6"
_FINITE_SLOPES = Slope.LINEAR, Slope.PRODUCT, Slope.KINKED
_JAX = os.path.join(os.path.dirname(jax.__file__), "")


class Site(NamedTuple):
    """An operation that is a kink of some `kind`, or a scan or a cond whose `bodies` hold some."""

    shape: tuple[int, ...]  # Of its widths, each pass of a loop counted apart.
    kind: str = ""
    bodies: Sequence["Kinked"] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Kinked(NamedTuple):
    """A program and its kinks, in order. The inputs of each are the operands of its kind."""

    body: Body
    sites: dict[Operation, Site]

    @property
    def size(self) -> int:
        return sum(site.size for site in self.sites.values())

    @property
    def has_choices(self) -> bool:
        """Whether any is a `where`."""
        inner = (body.has_choices for site in self.sites.values() for body in site.bodies)
        return any(site.kind == "where" for site in self.sites.values()) or any(inner)


def find_kinks(jaxpr: Any, zeros: Sequence[bool]) -> Kinked:
    """Its last input is x. `zeros` says which of the first are a scalar zero."""
    inputs = inputs_of(jaxpr)
    for value, is_zero in zip(inputs, zeros, strict=False):
        value.known = 0 if is_zero else None
    inputs[-1].varies = True
    return _marked(read(jaxpr, inputs, _opens, by_slope=True))


def is_zero(value: Any) -> bool:
    """Whether it is a scalar that is known to be zero."""
    known = value is not None and not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0
    return known and jnp.issubdtype(jnp.result_type(value), jnp.number) and not np.asarray(value)


def _opens(operation: Operation) -> Opened:
    if not operation.varies or is_interpolation(operation):
        return None
    if operation.name == "custom_jvp_call" and name_in_jax(operation) in _KINKED_RULES:
        return operation.params["call_jaxpr"], operation.inputs
    return calls(operation)


def _marked(body: Body) -> Kinked:
    """A kink that only a comparison or a `stop_gradient` reads is none of the function's."""
    needed, sites = {value for value in body.outputs if value.varies}, []
    differentiated = set(operations.needed_for(body.outputs, lambda value: value.varies))
    for operation in reversed(body.operations):
        if needed.intersection(operation.outputs):
            sites.append((operation, _site(operation, differentiated)))
            needed.update(value for value in operation.inputs if value.varies)
    return Kinked(body, {operation: site for operation, site in reversed(sites) if site.size})


def _site(operation: Operation, differentiated: set[Operation]) -> Site:
    shape = operation.outputs[0].shape
    if operation.name == "jit" and operation.varies:  # All others have been opened.
        return Site((2, *shape), "interp")
    if (kind := _kind(operation)) in ("sort", "top_k"):  # One width serves all that is sorted.
        axis = operation.params["dimension" if kind == "sort" else "axis"]
        return Site(shape[:axis] + shape[axis + 1 :], kind)
    if kind:
        return Site(shape, kind)
    if operation.name == "select_n" and (compared := _compared(operation, differentiated)):
        operation.inputs = [*compared, *operation.inputs]
        return Site((2, *shape), "where")
    bodies = list(map(_marked, _bodies(operation)))
    passes = operation.params["length"] if operation.name == "scan" else 1
    return Site((passes, sum(body.size for body in bodies)), "", bodies)


def _bodies(operation: Operation) -> list[Body]:
    def given(closed: Any, flags: list[bool]) -> Body:
        inputs = [Value.typed(*pair) for pair in zip(closed.in_avals, flags, strict=True)]
        return read(closed, inputs, _opens, by_slope=True)

    flags = [value.varies for value in operation.inputs]
    if operation.name == "cond":
        return [given(branch, flags[1:]) for branch in operation.params["branches"]]
    if operation.name != "scan" or not operation.on_arrays:
        return []
    shared, carried = operations.scan_operands(operation)
    while True:  # Until no more of the carry comes to vary.
        body = given(operation.params["jaxpr"], flags)
        new = [i for i in range(carried) if body.outputs[i].varies and not flags[shared + i]]
        if not new:
            return [body]
        for index in new:
            flags[shared + index] = True


def _kind(operation: Operation) -> str:
    """Empty for no kink. A clip or a norm gets the operands of that kind as its inputs."""
    name, first, result = operation.name, operation.inputs[0], operation.outputs[0]
    if not (result.is_inexact and result.dtype.kind != "c" and result.size):
        return ""
    if name == "min" and (operands := _as_clip(operation)):
        operation.inputs = operands
        return "clamp"
    if name == "abs" and all(term and term.name == "exp" for term in _terms(first)):
        return ""  # As in `logsumexp`.
    if name in ("sort", "top_k"):
        length = first.shape[operation.params["dimension" if name == "sort" else "axis"]]
        return name if len(operation.inputs) == 1 and length > 1 else ""
    if operation.slope is Slope.KINKED:
        return "" if operation.form is Form.REDUCTION and first.size <= result.size else name
    if (name == "sqrt" or _has_exponent(operation, 0.5)) and all(map(_is_square, _terms(first))):
        operation.inputs = [first]
        return "norm"
    return ""


def _compared(choice: Operation, differentiated: set[Operation]) -> list[Value]:
    """(a, b), if it chooses its last operand where a is above b, and either of the two varies.

    Rounding it differentiates them. That must bring in no slope that could be infinite.
    """
    which, result = choice.inputs[0].source, choice.outputs[0]
    if which is None or which.name not in ("gt", "ge", "lt", "le") or not which.varies:
        return []
    if len(choice.inputs) != 3 or result.dtype.kind != "f":
        return []
    if any(
        v.dtype != result.dtype or len(v.shape) not in (0, len(result.shape)) for v in which.inputs
    ):
        return []
    new = operations.needed_for(which.inputs, lambda v: v.varies and v.source not in differentiated)
    if not all(own.slope in _FINITE_SLOPES or _is_square(own) for own in new):
        return []
    return which.inputs[:: 1 if which.name.startswith("g") else -1]


def _as_clip(operation: Operation) -> list[Value] | None:
    """(low, value, high), if this is min(max(value, low), high) with limits that are data."""
    high, inner = sorted(operation.inputs, key=lambda value: value.varies)
    if high.varies or inner.source is None or inner.source.name != "max":
        return None
    low, value = sorted(inner.source.inputs, key=lambda value: value.varies)
    return None if low.varies else [low, value, high]


def _has_exponent(operation: Operation, exponent: float) -> bool:
    if operation.name == "integer_pow":
        return operation.params["y"] == exponent
    last = operation.inputs[-1]
    return operation.name == "pow" and last.literal and bool(np.asarray(last.known) == exponent)


def _is_square(term: Operation | None) -> bool:
    """Or any other product of two factors that vary."""
    return term is not None and (
        term.name == "square" or term.slope is Slope.PRODUCT or _has_exponent(term, 2)
    )


def _is_zero(value: Value) -> bool:
    if value.source is not None and value.source.name == "convert_element_type":
        return _is_zero(value.source.inputs[0])
    return is_zero(value.known)


def _terms(value: Value) -> Iterator[Operation | None]:
    """What makes each term of a weighted sum; None for a term that is an input or a constant."""
    pending, seen = [value], {value}
    while pending:
        value = pending.pop()
        if (source := value.source) is None or not value.varies:
            yield from [None] * (not _is_zero(value))
            continue
        varying = [operand for operand in source.inputs if operand.varies]
        scales = source.slope is Slope.PRODUCT or (
            source.name == "div" and not source.inputs[1].varies
        )
        if source.name == "select_n" or (scales and len(varying) == 1):
            operands = varying
        elif source.slope is Slope.LINEAR:
            operands = [operand for operand in source.inputs if operand.is_inexact]
        else:
            yield source
            continue
        pending += [operand for operand in operands if operand not in seen]
        seen.update(operands)


def name_in_jax(call: Operation) -> str | None:
    """That of the function which it calls, if that is one of JAX's own."""
    origin = call.inner[0].debug_info
    return origin.func_name if (origin.func_filename or "").startswith(_JAX) else None


class Table(NamedTuple):
    """The operands, with axes added so that all broadcast to (*the result's shape, knots)."""

    x: Any
    xp: Any
    fp: Any
    left: Any = None
    right: Any = None

    @classmethod
    def of(cls, call: Operation, operands: list[Any]) -> "Table":
        """Under `vmap`, a table's own axes are taken to be the result's first."""
        rank, named = len(call.outputs[0].shape), dict(zip(_names(call), operands, strict=True))

        def aligned(name: str, array: Any) -> Any:
            batch, last = (
                (array.shape[:-1], array.shape[-1]) if name[-1] == "p" else (array.shape, 1)
            )
            return array.reshape(*batch, *[1] * (rank - len(batch)), last)

        x = named.pop("x")[..., None]
        return cls(x, **{name: aligned(name, array) for name, array in named.items()})


def _names(call: Operation) -> tuple[str, ...]:
    return tuple(call.inner[0].debug_info.arg_names or ())


def is_interpolation(call: Operation) -> bool:
    """Whether it is `jnp.interp` of a varying x. A trial shows if `Table` has its axes right."""
    if call.name != "jit" or name_in_jax(call) != "_interp" or not call.inputs[0].varies:
        return False
    names, result = _names(call), call.outputs[0]
    if len(names) != len(call.inputs) or not set(names) <= set(Table._fields):
        return False
    if result.dtype.kind != "f" or not result.size or call.inputs[1].shape[-1] < 2:
        return False
    random = np.random.default_rng(0)
    operands = [random.uniform(1, 9, value.shape) for value in call.inputs]
    operands[0] *= operands[1].shape[-1] / 2
    operands[1] = np.cumsum(operands[1], axis=-1)
    operands = [np.asarray(a, value.dtype) for a, value in zip(operands, call.inputs, strict=True)]
    with jax.core.eval_context():
        (theirs,) = call.bind(*operands)
    try:
        x, knots, values, left, right = Table.of(call, operands)
        shares = np.clip((x - knots[..., :-1]) / np.diff(knots), 0, 1)
        ours = values[..., :1] + np.sum(shares * np.diff(values), axis=-1, keepdims=True)
        ours = ours if left is None else np.where(x < knots[..., :1], left, ours)
        ours = ours if right is None else np.where(x > knots[..., -1:], right, ours)
    except ValueError:
        return False
    return ours.shape[:-1] == result.shape and np.allclose(ours[..., 0], theirs, rtol=1e-3)
