"""Which parameters the inner optimizer moves. A projection must leave the others alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._tracing.leaf_dependence import dependence


class Moving(NamedTuple):
    """The parameters that a step may change. By default, all."""

    leaves: PyTree = None  # For each leaf, a Python bool: False if no gradient reaches its update.
    # For each leaf, flags of the entries that this step moves; or True if nothing would move them.
    entries: PyTree = None
    active: Array | bool = True  # False if it moves none, as between `MultiSteps`' updates.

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


def moved_by(inner: Callable[[PyTree], Any], x: PyTree, touched: list[bool]) -> Moving:
    """Found by giving the optimizer a gradient of ones, since a chain can freeze in many ways.

    Only the `touched` leaves are looked at. The others get the optimizer's own update.
    """
    ones, structure = jax.tree.map(jnp.ones_like, x), jax.tree.structure(x)
    reached = [any(sets.flat) for sets in dependence(lambda given: inner(given)[0], ones)]
    steps = zip(jax.tree.leaves(inner(ones)[0]), reached, touched, strict=True)
    flags = [(step != 0) & leaf if wanted else None for step, leaf, wanted in steps]
    active = jnp.any(jnp.array([jnp.any(own) for own in flags if own is not None]))
    # While none moves, gradients may be piling up for later, so they are still projected.
    entries = [
        own is None or leaf & (own | ~active) for own, leaf in zip(flags, reached, strict=True)
    ]
    return Moving(
        jax.tree.unflatten(structure, reached), jax.tree.unflatten(structure, entries), active
    )
