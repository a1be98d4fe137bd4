"""Running a solve to its end, alone or as a member of a batch."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, select, take, while_loop
from jaxcon._programs.passes.lanes_last import map_lanes_last
from jaxcon._programs.program import own_settings
from jaxcon._solvers.driver import SolverState

Advance = Callable[[PyTree, SolverState], SolverState]


class Progress:
    """Counts the steps of one solve, or the finished members of a batch."""

    def __init__(self, max_steps: int) -> None:
        self.max_steps = max_steps
        self.bar: Any = None

    def show_one(self, state: SolverState) -> None:
        figures = (state.steps, state.done, state.violation, state.stationarity)
        jax.debug.callback(lambda *now: self._draw(self.max_steps, "step", *now), *figures)

    def show_batch(self, states: SolverState) -> None:
        worst = jnp.nanmax(states.violation), jnp.nanmax(states.stationarity)
        figures = (states.done.sum(), states.done.all(), *worst)
        total = len(states.steps)
        jax.debug.callback(lambda *now: self._draw(total, "solve", *now), *figures)

    def _draw(
        self, total: int, unit: str, count: Any, done: Any, violation: Any, stationarity: Any
    ) -> None:
        from tqdm import tqdm

        if self.bar is None:
            self.bar = tqdm(total=total, unit=unit, desc="jaxcon")
        figures = np.asarray(violation), np.asarray(stationarity)
        text = "violation {:.1e}, stationarity {:.1e}".format(*figures)
        self.bar.set_postfix_str(text, refresh=False)
        self.bar.update(int(count) - self.bar.n)
        if done:
            self.bar.close()
            self.bar = None


def run(
    advance: Advance,
    data: PyTree,
    state: SolverState,
    chunk_size: int | None,
    progress: Progress | None,
    collective: bool,
    lanes_last: bool,
    most_whole: int = 0,
) -> SolverState:
    """Advance until done. Under vmap, at most `chunk_size` unfinished members step at a time.

    `collective` says that the functions use a named axis, and `lanes_last` that a batch should be
    the last axis of every array. Up to `most_whole` members step together in any case.
    """

    def alone(data: PyTree, state: SolverState) -> SolverState:
        def body(state: SolverState) -> SolverState:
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
    @own_settings()
    def batched(
        size: int, is_batched: PyTree, data: PyTree, states: SolverState
    ) -> tuple[SolverState, SolverState]:
        states = jax.tree.map(
            lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))),
            states,
            is_batched[1],
        )
        if size == 0:
            return states, jax.tree.map(lambda _: True, states)
        whole = (
            chunk_size is None or not isinstance(size, int) or size <= max(chunk_size, most_whole)
        )
        flags = is_batched[0], jax.tree.map(lambda _: True, states)
        one, axis = functools.partial(_unless_done, advance), 0
        step: Advance = jax.vmap(one, jax.tree.map(lambda flag: 0 if flag else None, flags))
        if lanes_last and isinstance(size, int):
            step, axis = map_lanes_last(one, flags), -1

        def until(enough: Array | int, data: PyTree, states: SolverState) -> SolverState:
            """Step the members until no more than `enough` are unfinished."""

            def body(states: SolverState) -> SolverState:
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


def _goes_on(state: SolverState) -> Array:
    # XLA takes a lone value that a condition reads for a counter, and copies the body to study it.
    return ~state.done & (state.steps >= -1)


def _unless_done(advance: Advance, data: PyTree, state: SolverState) -> SolverState:
    return select(state.done, state, advance(data, state))


class _Packing:
    """A batch of states as one matrix for each type, so that a chunk takes few gathers."""

    def __init__(self, states: SolverState) -> None:
        self.leaves, self.structure = jax.tree.flatten(states)

    def pack(self, states: SolverState) -> dict[str, Array]:
        groups = defaultdict(list)
        for leaf in jax.tree.leaves(states):
            groups[leaf.dtype.name].append(leaf.reshape(len(leaf), math.prod(leaf.shape[1:])))
        return {
            name: jnp.hstack([p for p in parts if p.size] or parts)
            for name, parts in groups.items()
        }

    def unpack(self, packed: dict[str, Array]) -> SolverState:
        ends: dict[str, int] = defaultdict(int)
        leaves = []
        for leaf in self.leaves:
            name, start = leaf.dtype.name, ends[leaf.dtype.name]
            ends[name] += math.prod(leaf.shape[1:])
            part = packed[name][:, start : ends[name]]
            leaves.append(part.reshape(len(part), *leaf.shape[1:]))
        return jax.tree.unflatten(self.structure, leaves)


class _Queue(NamedTuple):
    packed: dict[str, Array]
    members: Array  # Those of the chunk.
    following: Array  # The first that has not had a place.
    busy: Array


def _in_chunks(
    until: Callable[[Array, PyTree, SolverState], SolverState],
    data: PyTree,
    is_batched: PyTree,
    states: SolverState,
    width: int,
    progress: Progress | None,
) -> SolverState:
    """Step `width` members until a quarter have finished, put the next in their places, and repeat.

    A slow member then holds one place, and a chunk's arrays stay in the processor's cache.
    """
    packing, size = _Packing(states), len(states.steps)

    def one_round(queue: _Queue) -> _Queue:
        def gather(leaf: Array, flag: bool = True) -> Array:
            return take(leaf, queue.members) if flag else leaf

        enough = jnp.where(queue.following < size, (3 * width) // 4, 0)
        chunk = packing.unpack(jax.tree.map(gather, queue.packed))
        chunk = until(enough, jax.tree.map(gather, data, is_batched), chunk)
        packed = {
            name: queue.packed[name]
            .at[queue.members]
            .set(stepped, unique_indices=True, mode="promise_in_bounds")
            for name, stepped in packing.pack(chunk).items()
        }
        if progress is not None:
            progress.show_batch(packing.unpack(packed))
        turns = queue.following + jnp.cumsum(chunk.done, dtype=jnp.uint32) - 1
        enters = chunk.done & (turns < size)
        members = jnp.where(enters, turns, queue.members)
        following = queue.following + jnp.sum(enters, dtype=jnp.uint32)
        return _Queue(packed, members, following, jnp.any(enters | ~chunk.done))

    first = jnp.arange(width, dtype=jnp.uint32), jnp.uint32(width), jnp.asarray(True)
    last = while_loop(lambda q: q.busy, one_round, _Queue(packing.pack(states), *first), data)
    return packing.unpack(last.packed)
