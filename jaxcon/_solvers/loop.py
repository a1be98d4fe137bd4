"""Running a solve to its end, alone or as a member of a batch."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, select, take, while_loop
from jaxcon._solvers.driver import State
from jaxcon._solvers.progress import Progress
from jaxcon._tracing.lanes_last import map_lanes_last

Advance = Callable[[PyTree, State], State]


def run(
    advance: Advance,
    data: PyTree,
    state: State,
    chunk_size: int | None,
    progress: Progress | None,
    collective: bool,
    lanes_last: bool,
) -> State:
    """Advance until done. Under vmap, at most `chunk_size` unfinished members step at a time.

    `collective` says that the functions use a named axis, and `lanes_last` that a batch should be
    the last axis of every array.
    """

    def alone(data: PyTree, state: State) -> State:
        def body(state: State) -> State:
            state = advance(data, state)
            if progress is not None:
                progress.show_one(state)
            return state

        return while_loop(_goes_on, body, state, data)

    # The rule below maps the members afresh, and so cannot see the name of the caller's axis.
    if (chunk_size is None and progress is None) or collective:
        return alone(data, state)
    solve = jax.custom_batching.custom_vmap(alone)

    @solve.def_vmap
    def batched(size: int, is_batched: PyTree, data: PyTree, states: State) -> tuple[State, State]:
        states = jax.tree.map(
            lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))),
            states,
            is_batched[1],
        )
        if size == 0:
            return states, jax.tree.map(lambda _: True, states)
        whole = chunk_size is None or not isinstance(size, int) or size <= chunk_size
        flags = is_batched[0], jax.tree.map(lambda _: True, states)
        one, axis = functools.partial(_unless_done, advance), 0
        step: Advance = jax.vmap(one, jax.tree.map(lambda flag: 0 if flag else None, flags))
        if lanes_last and isinstance(size, int):
            step, axis = map_lanes_last(one, flags), -1

        def until(enough: Array | int, data: PyTree, states: State) -> State:
            """Step the members until no more than `enough` are unfinished."""

            def body(states: State) -> State:
                states = step(data, states)
                if progress is not None and whole:
                    progress.show_batch(states)
                return states

            data, states = jax.tree.map(
                lambda leaf, flag: jnp.moveaxis(leaf, 0, axis) if flag else leaf,
                (data, states),
                flags,
            )
            states = while_loop(
                lambda states: jnp.sum(_goes_on(states)) > enough, body, states, data
            )
            return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, axis, 0), states)

        if whole or chunk_size is None:
            return until(0, data, states), flags[1]
        return _in_chunks(until, data, flags[0], states, chunk_size, progress), flags[1]

    return solve(data, state)


def _goes_on(state: State) -> Array:
    # XLA takes a lone value that a condition reads for a counter, and copies the body to study it.
    return ~state.done & (state.steps >= -1)


def _unless_done(advance: Advance, data: PyTree, state: State) -> State:
    return select(state.done, state, advance(data, state))


class _Packing:
    """A batch of states as one matrix for each type, so that a chunk takes few gathers."""

    def __init__(self, states: State) -> None:
        self.leaves, self.structure = jax.tree.flatten(states)

    def pack(self, states: State) -> dict[str, Array]:
        groups = defaultdict(list)
        for leaf in jax.tree.leaves(states):
            groups[leaf.dtype.name].append(leaf.reshape(len(leaf), math.prod(leaf.shape[1:])))
        return {
            name: jnp.hstack([p for p in parts if p.size] or parts)
            for name, parts in groups.items()
        }

    def unpack(self, packed: dict[str, Array]) -> State:
        ends: dict[str, int] = defaultdict(int)
        leaves = []
        for leaf in self.leaves:
            name, start = leaf.dtype.name, ends[leaf.dtype.name]
            ends[name] += math.prod(leaf.shape[1:])
            part = packed[name][:, start : ends[name]]
            leaves.append(part.reshape(len(part), *leaf.shape[1:]))
        return jax.tree.unflatten(self.structure, leaves)


def _in_chunks(
    until: Callable[[Array, PyTree, State], State],
    data: PyTree,
    is_batched: PyTree,
    states: State,
    width: int,
    progress: Progress | None,
) -> State:
    """Gather `width` unfinished members, step them until a quarter have finished, and repeat.

    A slow member then costs its steps times `width`, not times the batch, and a chunk's arrays
    stay in the processor's cache.
    """
    packing = _Packing(states)

    def one_round(packed: dict[str, Array]) -> dict[str, Array]:
        # Short of unfinished members, the chunk is filled with finished ones.
        waiting = ~packing.unpack(packed).done
        place = jnp.where(waiting, jnp.cumsum(waiting), waiting.sum() + jnp.cumsum(~waiting)) - 1
        members = jnp.zeros(width, jnp.uint32)
        members = members.at[place].set(jnp.arange(len(place), dtype=jnp.uint32), mode="drop")

        def gather(leaf: Array, flag: bool = True) -> Array:
            return take(leaf, members) if flag else leaf

        enough = jnp.where(waiting.sum() > width, (3 * width) // 4, 0)
        chunk = packing.unpack(jax.tree.map(gather, packed))
        stepped = packing.pack(until(enough, jax.tree.map(gather, data, is_batched), chunk))
        packed = {
            name: whole.at[members].set(
                stepped[name], unique_indices=True, mode="promise_in_bounds"
            )
            for name, whole in packed.items()
        }
        if progress is not None:
            progress.show_batch(packing.unpack(packed))
        return packed

    return packing.unpack(
        while_loop(
            lambda p: ~jnp.all(packing.unpack(p).done), one_round, packing.pack(states), data
        )
    )
