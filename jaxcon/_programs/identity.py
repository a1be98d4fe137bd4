"""When two traced programs compute the same thing, so that one executable serves both."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable, Iterable
from itertools import chain, compress
from types import FunctionType, MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxcon._programs.operations import derivative_rule

# A derivative rule calls its own function, so it is followed only to the order that solvers use.
_RULE_DEPTH = 3
_VJP_PARAMS = ("fwd_jaxpr_thunk", "bwd", "out_trees")
_UNTRACED = "untraced"  # Noted among what is known, once a rule could not be traced alone.
_CALLS_BACK = "calls back"  # And this, once a callback was met.
_CALLBACK_DEPTH = 8  # Of closures within closures.


class Perishable(tuple):
    """A description that may cease to equal another, as a callback's variables move on."""


def describe(jaxpr: core.Jaxpr) -> Hashable:
    """Equal only for equal programs. What cannot be compared makes a program equal to no other."""
    known: dict[Any, Any] = {}
    description = _describe_jaxpr(jaxpr, _RULE_DEPTH, known)
    if _UNTRACED not in known:
        return Perishable([description]) if _CALLS_BACK in known else description
    # Some rule refuses a derivative in all its operands. So it is described where it is used.
    function, last = functools.partial(jax.core.eval_jaxpr, jaxpr, []), len(jaxpr.invars) - 1
    for first, forward in ((0, False), (last, False), (last, True)):
        if (closed := _derivative(function, jaxpr, first, forward)) is not None:
            return Perishable([description, _describe_jaxpr(closed, 1, known)])
    return object()


def digest(*arrays: Any) -> bytes:
    """Equal for arrays of equal shapes, types and entries."""
    state = hashlib.sha1(usedforsecurity=False)
    for array in map(np.asarray, arrays):
        state.update(f"{array.shape}{array.dtype}".encode())
        state.update(np.ascontiguousarray(array).ravel().view(np.uint8).data)
    return state.digest()


def _describe_jaxpr(jaxpr: Any, depth: int, known: dict[Any, Any]) -> Hashable:
    if (id(jaxpr), depth) in known:
        return known[id(jaxpr), depth][0]
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    inputs = [*inner.constvars, *inner.invars]
    numbers = {id(variable): index for index, variable in enumerate(inputs)}

    def atom(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, describe_array(atom.val)
        return numbers[id(atom)]

    parts: list[Hashable] = [tuple(variable.aval for variable in inputs)]
    parts += map(describe_array, getattr(jaxpr, "consts", ()))
    for eqn in inner.eqns:
        params = eqn.params | _describe_rules(eqn, depth, known)
        settings = tuple((k, _describe_setting(k, v, depth, known)) for k, v in params.items())
        parts.append((eqn.primitive, eqn.ctx, settings, *map(atom, eqn.invars)))
        for variable in eqn.outvars:
            numbers[id(variable)] = len(numbers)
    description = (*parts, *map(atom, inner.outvars))
    known[id(jaxpr), depth] = description, jaxpr  # Held, so that its id is not used again.
    return description


def describe_array(array: Any) -> Hashable:
    try:
        return digest(array)
    except (TypeError, ValueError):  # A tracer or a random key equals nothing else.
        return object()


def _describe_setting(name: str, value: Any, depth: int, known: dict[Any, Any]) -> Hashable:
    if hasattr(value, "eqns"):
        return _describe_jaxpr(value, depth, known)
    if isinstance(value, tuple | list):
        return tuple(_describe_setting(name, part, depth, known) for part in value)
    if name in ("callback", "policy"):
        known[_CALLS_BACK] = True
        return _describe_callback(value, _CALLBACK_DEPTH)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _describe_rules(eqn: core.JaxprEqn, depth: int, known: dict[Any, Any]) -> dict[str, Any]:
    """What stands for the parameters that hold a derivative rule: what that rule computes.

    Each trace wraps a rule afresh, and it may read data that the function itself does not.
    """
    blank = dict.fromkeys(name for name in ("jvp_jaxpr_fun", *_VJP_PARAMS) if name in eqn.params)
    if not (blank and depth):
        return blank

    def call(*inputs: Any) -> Any:
        return eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))

    if "jvp_jaxpr_fun" in blank:
        rule, constants = derivative_rule(eqn) or (None, ())
    else:
        rule, constants = _derivative(call, eqn, eqn.params.get("num_consts", 0)), ()
    if rule is None:
        known[_UNTRACED] = True
        return blank
    found = _describe_jaxpr(rule, depth - 1, known), *map(describe_array, constants)
    return blank | {"rule": frozenset([found])}  # A set is not walked again.


def _derivative(function: Callable[..., Any], like: Any, first: int, forward: bool = False) -> Any:
    """Its program, in the inputs from `first` on, or None. `like` has the inputs and outputs."""

    def moves(atom: Any) -> bool:
        return jnp.issubdtype(atom.aval.dtype, jnp.inexact)

    def differentiated(inputs: list[Any], tangents: Any, cotangents: list[Any]) -> Any:
        def of_moved(moved: dict[int, Any]) -> list[Any]:
            outputs = function(*(moved.get(*pair) for pair in enumerate(inputs)))
            return list(compress(outputs, map(moves, like.outvars)))

        moved = {index: inputs[index] for index in tangents}
        if forward:
            return jax.jvp(of_moved, (moved,), (tangents,))
        outputs, pull_back = jax.vjp(of_moved, moved)
        return outputs, pull_back(cotangents)

    try:
        return jax.make_jaxpr(differentiated)(
            [atom.aval for atom in like.invars],
            {i: atom.aval for i, atom in enumerate(like.invars) if i >= first and moves(atom)},
            [atom.aval for atom in filter(moves, like.outvars)],
        )
    except Exception:  # Each of JAX's rules, and each library, refuses in its own way.
        return None


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


class _Unmoved:
    """Equal to any other while both closures still hold what they held when they were described."""

    def __init__(self, function: FunctionType) -> None:
        self.held = [(cell, cell.cell_contents) for cell in function.__closure__ or ()]

    def __eq__(self, other: Any) -> bool:
        with contextlib.suppress(AttributeError, ValueError):  # A cell may have been emptied.
            return all(cell.cell_contents is then for cell, then in self.held + other.held)
        return False

    def __hash__(self) -> int:
        return 0


def _describe_callback(value: Any, depth: int, made_by_jax: bool = True) -> Any:
    """A callback reads its data as it runs. So the same code round the same objects is the same.

    JAX wraps it afresh at each trace, in objects that count by their contents.
    """

    def each(parts: Iterable[Any], made_by_jax: bool) -> Hashable:
        return tuple(_describe_callback(part, depth - 1, made_by_jax) for part in parts)

    if depth and isinstance(value, FunctionType):
        with contextlib.suppress(ValueError):  # A cell may be empty.
            held = [cell.cell_contents for cell in value.__closure__ or ()]
            held += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
            is_jax = value.__globals__.get("__name__", "").startswith("jax.")
            code = _Same(value.__code__), _Same(value.__globals__)
            return code, _Unmoved(value), each(held, is_jax)
    if depth and isinstance(value, functools.partial):
        return each((value.func, *value.args, *chain(*value.keywords.items())), False)
    if depth and made_by_jax:
        if isinstance(value, jax.core.AbstractValue):
            return value
        if type(value).__module__.startswith("jax.") and dataclasses.is_dataclass(value):
            fields = dataclasses.fields(value)
            return type(value), each((getattr(value, field.name) for field in fields), True)
        if type(value) in (dict, list, tuple):
            return each(chain(*value.items()) if isinstance(value, dict) else value, False)
    by_value = isinstance(value, int | float | str | MethodType | jax.tree_util.PyTreeDef)
    return (type(value), value) if by_value else _Same(value)
