"""Which parameters the inner optimizer moves. A projection must leave the others alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree, nodes_of, scale, when
from jaxcon._programs.passes.leaf_dependence import dependence

# From a gradient, and a state other than its own if one is given, to an update and the next state.
Inner = Callable[..., tuple[PyTree, PyTree]]


class Moving(NamedTuple):
    """The parameters that a step may change. By default, all."""

    leaves: PyTree = None  # For each leaf, a Python bool: False if no gradient reaches its update.
    # For each leaf, flags of the entries that this step moves; or True if nothing would move them.
    entries: PyTree = None
    active: Array | bool = True  # False at a rate of zero, and between `MultiSteps`' updates.

    def held(self, tree: PyTree, fixed: PyTree) -> PyTree:
        """The tree, but with `fixed` wherever nothing moves. Its leaves may have leading axes."""

        def one(flags: Array | bool, leaf: Array, fixed: Array) -> Array:
            return leaf if flags is True else jnp.where(flags, leaf, fixed)

        return tree if self.entries is None else jax.tree.map(one, self.entries, tree, fixed)

    def only(self, tree: PyTree) -> PyTree:
        return self.held(tree, jax.tree.map(lambda _: 0, tree))

    def taken(self, step: PyTree, update: PyTree) -> PyTree:
        """What may be taken of a step, for which the inner optimizer gave this update."""

        def one(flags: Array | bool, step: Array, update: Array) -> Array:
            return (
                step if flags is True else jnp.where(flags & self.active | (update != 0), step, 0)
            )

        return step if self.entries is None else jax.tree.map(one, self.entries, step, update)


EVERY = Moving()


def accumulating(state: PyTree) -> optax.MultiStepsState | None:
    """That of the `optax.MultiSteps` in an optimizer's state, if there is just one."""
    found = nodes_of(optax.MultiStepsState, state)
    return found[0] if len(found) == 1 else None


def _accumulates(node: object) -> bool:
    return isinstance(node, optax.MultiStepsState)


def moved_by(inner: Inner, state: PyTree, x: PyTree, touched: list[bool]) -> Moving:
    """Found by trying the optimizer on a copy of its state, since a chain can freeze in many ways.

    The trial gradient has uneven entries, which centring leaves alone, and either sign, since a
    limit may stop one of them. Only the `touched` leaves are looked at.
    """
    trial, active = jax.tree.map(_uneven, x), True
    reached = [any(sets.flat) for sets in dependence(lambda given: inner(given)[0], trial)]
    if accumulating(state) is not None:
        state, active = _about_to_move(inner, state, trial)

    def moved(sign: float) -> list[Any]:
        steps = jax.tree.leaves(inner(scale(jax.tree.map(_uneven, x), sign), state)[0])
        leaves = zip(steps, reached, touched, strict=True)
        return [step != 0 if leaf and wanted else None for step, leaf, wanted in leaves]

    first = moved(-1.0)
    still = ~jnp.all(jnp.array([own.all() for own in jax.tree.leaves(first)], bool))
    either = when(still, lambda flags: jax.tree.map(jnp.logical_or, flags, moved(1.0)), first)
    flags = [
        jnp.asarray(False) if wanted and not leaf else own
        for own, leaf, wanted in zip(either, reached, touched, strict=True)
    ]
    # While nothing moves, as when a schedule has ended, the multipliers are still wanted.
    idle = ~jnp.any(jnp.array([jnp.any(own) for own in flags if own is not None], bool))
    entries = [own is None or (own | idle) & leaf for own, leaf in zip(flags, reached, strict=True)]
    like_x = functools.partial(jax.tree.unflatten, jax.tree.structure(x))
    return Moving(like_x(reached), like_x(entries), active & ~idle)


def _uneven(like: Array) -> Array:
    """Entries between 1 and 2, of which none is the mean along any axis."""
    turns = sum(jnp.indices(like.shape, like.dtype, sparse=True), 1) * (5**0.5 - 1) / 2
    return jnp.ones_like(like) + (turns - jnp.floor(turns)) ** 2


def _about_to_move(inner: Inner, state: PyTree, gradient: PyTree) -> tuple[PyTree, Any]:
    """The state at the last microbatch of its group, and whether it is there already."""

    def at(count: Array) -> PyTree:
        return jax.tree.map(
            lambda node: node._replace(mini_step=count) if _accumulates(node) else node,
            state,
            is_leaf=_accumulates,
        )

    def counter(state: PyTree) -> Array:
        return cast(optax.MultiStepsState, accumulating(state)).mini_step

    def goes_on(count: Array) -> Array:
        return counter(inner(gradient, at(count))[1]) > count

    last = jax.lax.while_loop(goes_on, lambda count: count + 1, counter(state))
    return at(last), last == counter(state)
