"""Opening states from the releases that kept a mean Jacobian for minibatch constraints."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcon._arrays import PyTree
from jaxcon._problem.layout import Layout
from jaxcon.optim._averaging import Averages, Tracked
from jaxcon.optim._memory import Sampled
from jaxcon.optim._state import ConstrainedState


def migrate(load: Callable[[PyTree], PyTree], like: PyTree, params: PyTree) -> PyTree:
    """Open a checkpoint of the first two releases' `constrain`, `adic` or `adswitch` with
    `stochastic=True`. Other states, and today's, open as they are, with or without this.

    All is kept but the running means, which fill again from the next batches.

    Args:
        load: Reads the checkpoint, given a pytree in the shape that was stored.
        like: What you would give it today, such as `(params, tx.init(params))`.
        params: The parameters, for their shapes.
    """
    x = eqx.filter(params, eqx.is_inexact_array)
    try:
        stored = load(jax.tree.map(lambda node: _as_stored(node, x), like, is_leaf=_is_state))
    except Exception:  # Each library has its own errors for a file of another shape.
        with contextlib.suppress(Exception):
            return load(like)
        raise
    fresh = iter(filter(_is_state, jax.tree.leaves(like, is_leaf=_is_state)))
    return jax.tree.map(
        lambda node: upgraded(node, next(fresh)) if _is_state(node) else node,
        stored,
        is_leaf=_is_state,
    )


def _is_state(node: object) -> bool:
    return isinstance(node, ConstrainedState)


def _averages(state: ConstrainedState) -> Any:
    return getattr(getattr(state.memory, "projection", state.memory), "averages", None)


def _with_averages(state: ConstrainedState, averages: Any) -> ConstrainedState:
    memory = state.memory
    if not hasattr(memory, "projection"):
        return state._replace(memory=memory._replace(averages=averages))
    projection = memory.projection._replace(averages=averages)
    return state._replace(memory=memory._replace(projection=projection))


def _as_stored(node: Any, x: PyTree) -> Any:
    if not _is_state(node) or _averages(node) is None:
        return node
    rows, scalar = Layout.of(node.diagnostics.multipliers).size, node.diagnostics.violation

    def zeros(*shape: int) -> Any:  # Through `scalar`, so that Flax NNX's wrapper is kept.
        return jax.tree.map(lambda leaf: jnp.zeros(shape, leaf.dtype), scalar)

    def copies(*count: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((*count, *leaf.shape), scalar.dtype), x)

    old = Averages(zeros(rows), zeros(rows), copies(rows), zeros(rows), zeros(rows, rows))
    tracks = hasattr(node.memory, "projection")
    return _with_averages(node, Tracked(*old, zeros(rows), copies()) if tracks else old)


def is_outdated(state: object) -> bool:
    return isinstance(state, ConstrainedState) and isinstance(_averages(state), Averages | Tracked)


def upgraded(state: ConstrainedState, fresh: ConstrainedState) -> ConstrainedState:
    """The state, with the memory of a fresh one that starts from its multipliers."""
    if not is_outdated(state):
        return state
    memory, named = _averages(fresh), state.diagnostics.multipliers
    if memory is not None and memory.positions is not None:
        plain = Sampled._make([*jax.tree.leaves(memory[:2]), (), None])
        blank = plain.unpacked()
        kept = Layout.of(named).flatten(named, plain.packed.dtype)[plain.positions]
        begun = blank._replace(
            multipliers=kept, controller=blank.controller._replace(integral=kept)
        )
        packed = plain.holding(begun).packed
        memory = memory._replace(packed=jax.tree.map(lambda _: packed, memory.packed))
    return _with_averages(state, memory)
