"""The inner optimizer's P, for which its update is about −P g, as one number for each leaf.

It is found by watching a few entries of the gradients that go in and the updates that come out, so
it needs no knowledge of the optimizer, and follows its schedule.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, ratio
from jaxcon._linalg.sharding import is_sharded

_ENTRIES = 64  # Of each leaf. Cosines between rows are then right to about an eighth.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples spread evenly over the rows and columns of any shape.
# Both are averaged over about 15 steps, which is longer than a momentum's lag.
_RATE = 0.07


class Preconditioner(NamedTuple):
    means: Array  # Of the sampled gradient and update: (2, leaves, entries).
    products: Array  # The means of |g·u| and of g·g for those: (2, leaves).

    @property
    def by_leaf(self) -> Array:
        return ratio(self.products[0], self.products[1])


def sample(tree: PyTree) -> Array:
    """The same entries of each leaf at every call, as a matrix with a row for each leaf."""
    leaves = jax.tree.leaves(tree)
    width = min(_ENTRIES, max(leaf.size for leaf in leaves))

    def one(leaf: Array) -> Array:
        if leaf.size <= width and not is_sharded(leaf):
            return jnp.pad(leaf.ravel(), (0, width - leaf.size))
        spread = np.sort(np.arange(width) * _GOLDEN % 1 * leaf.size).astype(int)
        # An index for each axis, since flattening a sharded leaf would gather all of it.
        at = np.unravel_index(spread if leaf.size > width else np.arange(leaf.size), leaf.shape)
        whole = jax.P() if is_sharded(leaf) else None
        return jnp.pad(leaf.at[at].get(out_sharding=whole), (0, width - len(at[0])))

    return jnp.stack([one(leaf) for leaf in leaves])


def start(x: PyTree, dtype: jnp.dtype) -> Preconditioner:
    shape = jax.eval_shape(sample, x).shape
    return Preconditioner(jnp.zeros((2, *shape), dtype), jnp.zeros((2, shape[0]), dtype))


def observe(
    old: Preconditioner, gradient: PyTree, update: PyTree, batches: Array
) -> Preconditioner:
    """`batches` is the number of gradients behind this update; 0 while `MultiSteps` gathers."""
    rate = jnp.where(batches > 0, _RATE, 0).astype(old.means.dtype)
    means = (1 - rate) * old.means + _RATE * jnp.stack([sample(gradient), sample(update)])
    products = jnp.stack([batches * abs(means[0] * means[1]), means[0] ** 2]).sum(axis=2)
    # A gradient that has died away says nothing, and its square would soon underflow.
    rate *= products[1] > jnp.finfo(rate.dtype).tiny / jnp.finfo(rate.dtype).eps
    return Preconditioner(means, old.products + rate * (products - old.products))
