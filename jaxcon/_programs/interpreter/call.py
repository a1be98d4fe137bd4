"""An interpreted program as an operation of JAX's, so that `grad` and `vmap` apply to it.

Each rule transforms the program by JAX's own means, and calls the result in the same way.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcon._programs.interpreter.routines import interpreted
from jaxcon._programs.interpreter.sequence import to_numpy
from jaxcon._programs.program import setting
from jaxcon._programs.values import Value

_MOST_DERIVED = 16  # Transformed programs that are kept, such as those of several sizes of batch.


class Interpretation:
    """A program, with the work counted so far and what has been compiled of it."""

    def __init__(self, jaxpr: Any, may_compile: bool) -> None:
        self.jaxpr, self.may_compile, self._x64 = jaxpr, may_compile, setting("jax_enable_x64")
        self.function = core.jaxpr_as_fun(jaxpr)
        self._routine, self._compiled = interpreted(jaxpr, may_compile), jax.jit(self.function)
        self._inputs = list(map(Value.typed, jaxpr.in_avals))
        self._derived: dict[Any, Any] = {}

    def __call__(self, *arrays: Any) -> list[Any]:
        return _call.bind(*arrays, program=self)

    def run(self, *arrays: Any) -> list[Any]:
        with jax.enable_x64(self._x64):
            if not all(map(_is_local, arrays)):  # As a batch that is sharded may be.
                return self._compiled(*arrays)
            results = self._routine(*to_numpy(arrays, self._inputs))
            # Copies, since a result may be a view of an array that the caller writes into.
            return jax.device_put([a if isinstance(a, jax.Array) else np.array(a) for a in results])

    def derived(self, transform: Callable[..., Any], *options: Any) -> Any:
        key = transform, options
        found = self._derived.pop(key, None) or transform(self, *options)
        self._derived = dict([*self._derived.items(), (key, found)][-_MOST_DERIVED:])
        return found

    def like(self, function: Callable[..., Any], *avals: Any) -> "Interpretation":
        return Interpretation(jax.make_jaxpr(function)(*avals), self.may_compile)


def _is_local(array: Any) -> bool:
    return not isinstance(array, jax.Array) or array.devices() == {jax.local_devices()[0]}


def _replaced(whole: Sequence[Any], chosen: Sequence[bool], parts: Sequence[Any]) -> list[Any]:
    supply = iter(parts)
    return [next(supply) if flag else old for old, flag in zip(whole, chosen, strict=True)]


def _is_inexact(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _batched(
    program: Interpretation, axes: tuple[int | None, ...], avals: tuple[Any, ...]
) -> tuple[Interpretation, list[bool]]:
    """And which results have the batch. The others are not copied for each member."""
    flags = [False] * len(program.jaxpr.out_avals)
    noted: Any = jax.custom_batching.custom_vmap(lambda results: results)

    @noted.def_vmap
    def note(_: int, has_batch: list[list[bool]], results: list[Any]) -> Any:
        flags[:] = has_batch[0]
        return results, flags

    def member(*arrays: Any) -> tuple[list[Any], list[Any]]:
        noted(results := list(program.function(*arrays)))
        return list(compress(results, flags)), _replaced(results, flags, [None] * len(flags))

    def mapped(*arrays: Any) -> list[Any]:
        own, shared = jax.vmap(member, axes, (0, None))(*arrays)
        return _replaced(shared, flags, own)

    return program.like(mapped, *avals), flags


def _batching_rule(arrays: Any, axes: Any, *, program: Interpretation) -> Any:
    mapped, flags = program.derived(_batched, tuple(axes), tuple(map(jax.typeof, arrays)))
    return mapped(*arrays), [0 if flag else None for flag in flags]


def _linearized(
    program: Interpretation, moving: tuple[bool, ...]
) -> tuple[Interpretation, Interpretation]:
    """A program that gives the results and what to keep; and one of that and of the tangents."""
    inexact, structures = list(map(_is_inexact, program.jaxpr.out_avals)), []

    def forward(*arrays: Any) -> list[Any]:
        def of_moving(*moved: Any) -> tuple[list[Any], list[Any]]:
            results = program.function(*_replaced(arrays, moving, moved))
            return list(compress(results, inexact)), results

        _, push, results = jax.linearize(of_moving, *compress(arrays, moving), has_aux=True)
        kept, structure = jax.tree.flatten(push)
        structures.append(structure)
        return [*results, *kept]

    def linear(kept: list[Any], tangents: list[Any]) -> list[Any]:
        return jax.tree.unflatten(structures[0], kept)(*tangents)

    first = program.like(forward, *program.jaxpr.in_avals)
    given = first.jaxpr.out_avals[len(inexact) :], list(compress(program.jaxpr.in_avals, moving))
    return first, program.like(linear, *given)


def _jvp_rule(primals: Any, tangents: Any, *, program: Interpretation) -> Any:
    pairs = zip(tangents, program.jaxpr.in_avals, strict=True)
    moving = tuple(not isinstance(tangent, ad.Zero) and _is_inexact(a) for tangent, a in pairs)
    forward, linear = program.derived(_linearized, moving)
    avals, results = program.jaxpr.out_avals, forward(*primals)
    changes = linear(*results[len(avals) :], *compress(tangents, moving))
    zeros = [ad.Zero(_strong(aval).to_tangent_aval()) for aval in avals]
    return results[: len(avals)], _replaced(zeros, list(map(_is_inexact, avals)), changes)


def _transposed(
    program: Interpretation, linear: tuple[bool, ...], used: tuple[bool, ...]
) -> Interpretation:
    """An unused result gets no cotangent at all, since zero times its derivative may be NaN."""
    avals = program.jaxpr.in_avals

    def transposed(arrays: list[Any], cotangents: list[Any]) -> Any:
        def of_linear(*tangents: Any) -> list[Any]:
            return list(compress(program.function(*_replaced(arrays, linear, tangents)), used))

        return jax.linear_transpose(of_linear, *compress(avals, linear))(cotangents)

    others = _replaced(avals, linear, [None] * len(avals))
    return program.like(transposed, others, list(compress(program.jaxpr.out_avals, used)))


def _transpose_rule(cotangents: Any, *arrays: Any, program: Interpretation) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arrays))
    used = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(used):
        return [None] * len(arrays)
    others = (array for array, flag in zip(arrays, linear, strict=True) if not flag)
    results = program.derived(_transposed, linear, used)(*others, *compress(cotangents, used))
    return _replaced([None] * len(arrays), linear, results)


def _strong(aval: Any) -> Any:
    return aval.update(weak_type=False)


def _types(*_: Any, program: Interpretation) -> Any:
    return list(map(_strong, program.jaxpr.out_avals)), program.jaxpr.effects


_call = core.Primitive("jaxcon_call")
_call.multiple_results = True
_call.def_impl(lambda *arrays, program: program.run(*arrays))
_call.def_effectful_abstract_eval(_types)
batching.primitive_batchers[_call] = _batching_rule
ad.primitive_jvps[_call] = _jvp_rule
ad.primitive_transposes[_call] = _transpose_rule
# The function that `jax.vjp` returns may yet be jitted.
mlir.register_lowering(_call, mlir.lower_fun(lambda *arrays, program: program.function(*arrays)))
