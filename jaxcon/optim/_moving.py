"""Which parameters the inner optimizer moves. A projection must leave the others alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcon._arrays import PyTree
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

    def taken(self, step: PyTree) -> PyTree:
        """What may be taken of a step."""
        entries = jax.tree.map(lambda flags: flags is True or flags & self.active, self.entries)
        return self._replace(entries=entries).only(step)


EVERY = Moving()


def accumulating(state: PyTree) -> optax.MultiStepsState | None:
    """That of the `optax.MultiSteps` in an optimizer's state, if there is just one."""
    found = list(filter(_accumulates, jax.tree.leaves(state, is_leaf=_accumulates)))
    return found[0] if len(found) == 1 else None


def _accumulates(node: object) -> bool:
    return isinstance(node, optax.MultiStepsState)


def moved_by(inner: Inner, state: PyTree, x: PyTree, touched: list[bool]) -> Moving:
    """Found by giving the optimizer a gradient of ones, since a chain can freeze in many ways.

    Only the `touched` leaves are looked at. The others get the optimizer's own update.
    """
    ones, active = jax.tree.map(jnp.ones_like, x), True
    reached = [any(sets.flat) for sets in dependence(lambda given: inner(given)[0], ones)]
    if accumulating(state) is not None:
        state, active = _about_to_move(inner, state, ones)
    steps = zip(jax.tree.leaves(inner(ones, state)[0]), reached, touched, strict=True)
    flags = [(step != 0) & leaf if wanted else None for step, leaf, wanted in steps]
    # While nothing moves, as when a schedule has ended, the multipliers are still wanted.
    idle = ~jnp.any(jnp.array([jnp.any(own) for own in flags if own is not None], bool))
    entries = [own is None or (own | idle) & leaf for own, leaf in zip(flags, reached, strict=True)]
    like_x = functools.partial(jax.tree.unflatten, jax.tree.structure(x))
    return Moving(like_x(reached), like_x(entries), active & ~idle)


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
