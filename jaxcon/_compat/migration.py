"""Opening the states of minibatch constraints that earlier releases stored."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcon._arrays import PyTree, unwrapped
from jaxcon._compat.states import AdaGradMemory, Averages, Sampled, Tracked
from jaxcon._problem.layout import Layout


def migrate(load: Callable[[PyTree], PyTree], like: PyTree, params: PyTree) -> PyTree:
    """Open a checkpoint that an earlier release stored for `constrain`, `adic` or `adswitch` with
    minibatch constraints. Other states, and today's, open as they are, with or without this.

    The multipliers and all else are kept, but the rows' scales are measured again.

    Args:
        load: Reads the checkpoint, given a pytree in the shape that was stored.
        like: What you would give it today, such as `(params, tx.init(params))`.
        params: The parameters, for their shapes.
    """
    x = eqx.filter(params, eqx.is_inexact_array)
    for stored_as in (_format_2, _format_3):
        shaped = _map_states(lambda state, form=stored_as: _in_format(form, state, x), like)
        try:
            stored = load(shaped)
            break
        except Exception:  # Each library has its own errors for a file of another shape.
            continue
    else:
        return load(like)
    fresh = iter(filter(_is_state, jax.tree.leaves(like, is_leaf=_is_state)))
    return _map_states(lambda state: upgraded(state, next(fresh)), stored)


def _is_state(node: object) -> bool:
    return getattr(node, "_fields", None) == ("diagnostics", "inner_state", "memory")


def _map_states(function: Callable[..., Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda n: function(n) if _is_state(n) else n, tree, is_leaf=_is_state)


def _averages(state: Any) -> Any:
    return getattr(getattr(state.memory, "projection", state.memory), "averages", None)


def _with_averages(state: Any, averages: Any) -> Any:
    memory = state.memory
    if not isinstance(memory, AdaGradMemory):
        return state._replace(memory=memory._replace(averages=averages))
    projection = memory.projection._replace(averages=averages)
    return state._replace(memory=memory._replace(projection=projection))


def _in_format(form: Callable[..., Any], state: Any, x: PyTree) -> Any:
    scalar = state.diagnostics.violation

    def zeros(*shape: int) -> Any:  # Through `scalar`, so that Flax NNX's wrapper is kept.
        return jax.tree.map(lambda leaf: jnp.zeros(shape, leaf.dtype), scalar)

    def copies(*count: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((*count, *leaf.shape), scalar.dtype), x)

    return state if _averages(state) is None else _with_averages(state, form(state, zeros, copies))


def _format_2(state: Any, zeros: Callable[..., Any], copies: Callable[..., Any]) -> Any:
    rows = Layout.of(state.diagnostics.multipliers).size
    old = Averages(zeros(rows), zeros(rows), copies(rows), zeros(rows), zeros(rows, rows))
    return Tracked(*old, zeros(rows), copies()) if isinstance(state.memory, AdaGradMemory) else old


def _format_3(state: Any, zeros: Callable[..., Any], copies: Callable[..., Any]) -> Sampled:
    today = _averages(state)
    force = copies() if isinstance(state.memory, AdaGradMemory) and today.examples is None else None
    if today.positions is None:
        return Sampled(None, None, None, force)  # type: ignore[arg-type]
    size = Sampled.size(Layout.of(today.positions).size, len(jax.tree.leaves(copies())))
    return Sampled(today.positions, zeros(size), today.examples or (), force)


def is_outdated(state: object) -> bool:
    return _is_state(state) and isinstance(_averages(state), Averages | Tracked | Sampled)


def upgraded(state: Any, fresh: Any) -> Any:
    """The state, with the memory of a fresh one that goes on from what it had learned."""
    if not is_outdated(state):
        return state
    old, memory = unwrapped(_averages(state)), unwrapped(_averages(fresh))
    if memory is not None and memory.positions is not None:
        if isinstance(old, Sampled):
            memory = memory.resumed(old.by_name(), old.examples)
        else:
            named = state.diagnostics.multipliers
            kept = Layout.of(named).flatten(named, memory.packed.dtype)[memory.positions]
            memory = memory.resumed({"multipliers": kept, "integral": kept}, ())
    wrapped = jax.tree.unflatten(jax.tree.structure(_averages(fresh)), jax.tree.leaves(memory))
    return _with_averages(state, wrapped)
