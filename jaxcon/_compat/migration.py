"""States in the forms that releases stored, which pickles name, and opening them today."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, unwrapped
from jaxcon._problem.layout import Layout
from jaxcon._steps.adagrad import ScaleByAdaGradState
from jaxcon._steps.switching import SwitchedState


class Averages(NamedTuple):
    """The minibatch constraints of `constrain`, in formats 1 and 2."""

    seen: Array
    values: Array
    rows: PyTree  # A mean Jacobian.
    pull: Array
    gram: Array


class Tracked(NamedTuple):
    """Those of `adic` and `adswitch`, in format 2."""

    seen: Array
    values: Array
    rows: PyTree
    pull: Array
    gram: Array
    variance: Array
    last_step: PyTree


class Sampled(NamedTuple):
    """Minibatch constraints in format 3."""

    positions: Array
    # A stretch for each of `_BY_ROW`, two with one more entry, one for the leaves, and two scalars.
    packed: Array
    examples: tuple[PyTree, ...]
    force: PyTree

    @staticmethod
    def size(rows: int, leaves: int) -> int:
        return len(_BY_ROW) * rows + 2 * (rows + 1) + leaves + 2

    def by_name(self) -> dict[str, Array]:
        rows = self.positions.shape[-1]
        return {name: self.packed[..., k * rows :][..., :rows] for k, name in enumerate(_BY_ROW)}


_BY_ROW = (
    *("multipliers", "units", "sum", "count"),
    *("seen", "presence", "last", "recent", "mean", "slow", "noise", "drift"),
    *("integral", "square", "run_square"),
)


class AdaGradState(NamedTuple):
    accumulator: PyTree
    momentum: PyTree
    last_tangential: Array  # The number of updates up to the last that had a tangential step.


class AdaGradMemory(NamedTuple):
    adagrad: AdaGradState
    projection: PyTree


def in_released_layout(composed: Any) -> optax.GradientTransformationExtraArgs:
    """A `compose` of AdaGrad and a switch, with its state laid out as `adic`'s checkpoints are.

    Those have no count of their own, so AdaGrad counts all updates, not just the tangential ones.
    """

    def stored(state: Any) -> Any:
        (_, accumulator, momentum), waited = state.inner_state
        adagrad = AdaGradState(accumulator, momentum, state.diagnostics.steps - jnp.int32(waited))
        return state._replace(inner_state=(), memory=AdaGradMemory(adagrad, state.memory))

    def init(params: PyTree) -> Any:
        return stored(composed.init(params))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra: Any) -> Any:
        ((accumulator, momentum, last), memory), steps = state.memory, state.diagnostics.steps
        inner = SwitchedState(ScaleByAdaGradState(steps, accumulator, momentum), last < steps)
        opened = state._replace(inner_state=inner, memory=memory)
        updates, new = composed.update(updates, opened, params, **extra)
        return updates, stored(new)

    vars(init).update(vars(composed.init))
    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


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
