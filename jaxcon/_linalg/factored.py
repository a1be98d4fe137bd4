"""A Jacobian of per-example rows, with each weight matrix's part kept as its two factors.

One example's gradient in a dense layer is a short sum of outer products of activations and
cotangents. For an a × b layer that is a + b numbers a term in place of a b, and the Gram matrix is
an entrywise product of the factors' Gram matrices.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree, concatenate
from jaxcon._linalg.jacobian import Linear, Rows, Stored

_einsum = functools.partial(jnp.einsum, precision="highest")

# A product of thin matrices is bound by memory, and takes about this many times its arithmetic.
_THIN_PRODUCT_COST = 2
# Leaves with fewer entries than this, such as biases, share one matrix product.
_SMALL_LEAF = 256
# Products of fewer rows than a strip's are inefficient, and more strips slow compilation.
_STRIP, _MOST_STRIPS = 128, 3


class Outer(NamedTuple):
    """For each row, the matrix Σₖ left[k] right[k]ᵀ."""

    left: Array  # (rows, terms, a)
    right: Array  # (rows, terms, b)


Leaf: TypeAlias = Array | Outer | None  # None is zero.


class Block(NamedTuple):
    """Some rows: their values, and their derivatives in each leaf of the variables."""

    values: Array
    leaves: list[Leaf]


def entries(leaf: Array | Outer) -> Array:
    """The array that a leaf stands for."""
    if not isinstance(leaf, Outer):
        return leaf
    # Written entrywise, since a batch of tiny matrix products is slow.
    terms = range(leaf.left.shape[-2])
    products = [leaf.left[..., k, :, None] * leaf.right[..., k, None, :] for k in terms]
    return sum(products[1:], products[0])


def _times(leaf: Array | Outer, tangent: Array) -> Array:
    if isinstance(leaf, Outer):
        return jnp.sum(_einsum("mka,ab->mkb", leaf.left, tangent) * leaf.right, axis=(1, 2))
    return jnp.tensordot(leaf, tangent, tangent.ndim, precision="highest")


def _transpose_times(leaf: Array | Outer, cotangent: Array) -> Array:
    if isinstance(leaf, Outer):
        return _einsum("mka,mkb->ab", leaf.left, cotangent[:, None, None] * leaf.right)
    return jnp.tensordot(cotangent, leaf, 1, precision="highest")


def _squares(leaf: Array | Outer) -> Array:
    if isinstance(leaf, Outer):
        left, right = (jnp.sum(side[:, :, None] * side[:, None], axis=-1) for side in leaf)
        return jnp.maximum(jnp.sum(left * right, axis=(1, 2)), 0)
    return jnp.sum(leaf**2, axis=range(1, leaf.ndim))


def _matrix(leaf: Array | Outer) -> Array:
    whole = entries(leaf)
    return whole.reshape(len(whole), math.prod(whole.shape[1:]))


def _factors_pay(a: Outer, b: Outer) -> bool:
    height, width = a.left.shape[2], a.right.shape[2]
    pairs = a.left.shape[1] * b.left.shape[1]
    return _THIN_PRODUCT_COST * pairs * (height + width) < height * width


def _cross(first: Block, second: Block) -> Array:
    """One block times the other's transpose, each leaf in the form that takes less arithmetic."""
    inner = functools.partial(_einsum, "mp,np->mn")
    total, small = jnp.zeros((len(first.values), len(second.values)), first.values.dtype), []
    for a, b in zip(first.leaves, second.leaves, strict=True):
        if isinstance(a, Outer) and isinstance(b, Outer) and _factors_pay(a, b):
            for k, j in np.ndindex(a.left.shape[1], b.left.shape[1]):
                total += inner(a.left[:, k], b.left[:, j]) * inner(a.right[:, k], b.right[:, j])
        elif a is not None and b is not None:
            pair = _matrix(a), _matrix(b)
            if pair[0].shape[1] < _SMALL_LEAF:
                small.append(pair)
            else:
                total += inner(*pair)
    if small:
        total += inner(*(jnp.concatenate(side, axis=1) for side in zip(*small, strict=True)))
    return total


def _strips(block: Block) -> list[Block]:
    """A tall block in a few strips, so that symmetry saves part of its Gram matrix."""
    rows = len(block.values)
    count = min(max(rows // _STRIP, 1), _MOST_STRIPS)
    edges = [rows * index // count for index in range(count + 1)]
    return [jax.tree.map(itemgetter(slice(*ends)), block) for ends in pairwise(edges)]


class FactoredRows(Stored):
    """A `Jacobian` in consecutive blocks of rows, for variables like `like`."""

    def __init__(self, blocks: list[Block], like: PyTree) -> None:
        self.shapes, self.structure = jax.tree.flatten(like)
        empty = Block(jnp.zeros(0, jnp.result_type(*self.shapes)), [None] * len(self.shapes))
        self.blocks = [block for block in blocks if len(block.values)] or [empty]

    @property
    def values(self) -> Array:
        return concatenate([block.values for block in self.blocks])

    def _by_row(self, term: Callable[..., Array], *others: list[Array]) -> Array:
        """The sum over leaves of a number for each row."""

        def total(block: Block) -> Array:
            leaves = zip(block.leaves, *others, strict=True)
            terms = [term(*leaf) for leaf in leaves if leaf[0] is not None]
            return sum(terms, jnp.zeros_like(block.values))

        return concatenate(list(map(total, self.blocks)))

    def matvec(self, tangent: PyTree) -> Array:
        return self._by_row(_times, jax.tree.leaves(tangent))

    def squared_row_norms(self) -> Array:
        return self._by_row(_squares)

    def rmatvec(self, cotangent: Array) -> PyTree:
        ends = list(accumulate(len(block.values) for block in self.blocks))
        totals = list(map(jnp.zeros_like, self.shapes))
        for block, part in zip(self.blocks, jnp.split(cotangent, ends[:-1]), strict=True):
            for index, leaf in enumerate(block.leaves):
                if leaf is not None:
                    totals[index] += _transpose_times(leaf, part)
        return jax.tree.unflatten(self.structure, totals)

    def scaled(self, scales: Sequence[Leaf]) -> "FactoredRows":
        """With each column times its scale, if any. A matrix stays factored if its scales are."""

        def one(leaf: Leaf, scale: Leaf) -> Leaf:
            if leaf is None or scale is None:
                return leaf
            if isinstance(leaf, Outer) and isinstance(scale, Outer):
                return jax.tree.map(jnp.multiply, leaf, scale)
            return entries(leaf) * entries(scale)

        blocks = [Block(b.values, list(map(one, b.leaves, scales))) for b in self.blocks]
        return FactoredRows(blocks, jax.tree.unflatten(self.structure, self.shapes))

    def dense(self) -> Rows:
        def whole(block: Block, index: int) -> Array:
            leaf, like = block.leaves[index], self.shapes[index]
            shape = (len(block.values), *like.shape)
            return jnp.zeros(shape, like.dtype) if leaf is None else entries(leaf)

        leaves = [concatenate([whole(b, i) for b in self.blocks]) for i in range(len(self.shapes))]
        return Rows(jax.tree.unflatten(self.structure, leaves))

    def cross(self, other: "FactoredRows") -> Array:
        """This Jacobian times the other's transpose."""
        return jnp.block([[_cross(a, b) for b in other.blocks] for a in self.blocks])

    def gram(self, metric: Linear | None = None) -> Array:
        if metric is not None:
            return self.dense().gram(metric)
        blocks = [strip for block in self.blocks for strip in _strips(block)]
        count = range(len(blocks))
        lower = {(i, j): _cross(blocks[i], blocks[j]) for i in count for j in range(i + 1)}
        return jnp.block([[lower[i, j] if j <= i else lower[j, i].T for j in count] for i in count])
