"""Running a solve to its end, alone or as a member of a batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import PyTree
from jaxcon._solvers.driver import State
from jaxcon._solvers.progress import Progress

Advance = Callable[[PyTree, State], State]


def run(
    advance: Advance, data: PyTree, state: State, chunk_size: int | None, progress: Progress | None
) -> State:
    """Advance until done. Under vmap, at most `chunk_size` unfinished members step at a time."""

    def alone(data: PyTree, state: State) -> State:
        def body(state: State) -> State:
            state = advance(data, state)
            if progress is not None:
                progress.show_one(state)
            return state

        return lax.while_loop(lambda state: ~state.done, body, state)

    if chunk_size is None and progress is None:
        return alone(data, state)
    solve = jax.custom_batching.custom_vmap(alone)

    @solve.def_vmap
    def batched(size: int, is_batched: PyTree, data: PyTree, states: State) -> tuple[State, State]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, is_batched[0])
        states = jax.tree.map(
            lambda leaf, flag: leaf if flag else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))),
            states,
            is_batched[1],
        )
        width = min(chunk_size or size, size)
        step = jax.vmap(lambda data, state: _unless_done(advance, data, state), in_axes=(axes, 0))

        def one_round(states: State) -> State:
            if width == size:
                states = step(data, states)
            else:
                states = _advance_chunk(step, data, is_batched[0], states, width)
            if progress is not None:
                progress.show_batch(states)
            return states

        states = lax.while_loop(lambda states: ~jnp.all(states.done), one_round, states)
        return states, jax.tree.map(lambda _: True, states)

    return solve(data, state)


def _unless_done(advance: Advance, data: PyTree, state: State) -> State:
    return jax.tree.map(
        lambda old, new: jnp.where(state.done, old, new), state, advance(data, state)
    )


def _advance_chunk(
    step: Advance, data: PyTree, is_batched: PyTree, states: State, width: int
) -> State:
    """Gather `width` unfinished members, and step them until a quarter of them have finished.

    A slow member then costs its steps times `width`, not times the batch, and a chunk's arrays
    stay in the processor's cache.
    """
    # Short of unfinished members, the chunk is filled with finished ones.
    waiting = ~states.done
    place = jnp.where(waiting, jnp.cumsum(waiting), waiting.sum() + jnp.cumsum(~waiting)) - 1
    members = jnp.zeros(width, place.dtype).at[place].set(jnp.arange(len(place)), mode="drop")

    def gather(leaf: Array, flag: bool = True) -> Array:
        return leaf.at[members].get(mode="promise_in_bounds") if flag else leaf

    own_data = jax.tree.map(gather, data, is_batched)
    enough = jnp.where(waiting.sum() > width, (3 * width) // 4, 0)
    chunk = lax.while_loop(
        lambda chunk: jnp.sum(~chunk.done) > enough,
        lambda chunk: step(own_data, chunk),
        jax.tree.map(gather, states),
    )
    return jax.tree.map(
        lambda whole, part: whole.at[members].set(
            part, unique_indices=True, mode="promise_in_bounds"
        ),
        states,
        chunk,
    )
