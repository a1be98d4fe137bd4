"""Array and control-flow helpers that every layer uses."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

PyTree: TypeAlias = Any
Scalar: TypeAlias = Array | float
T = TypeVar("T")


def largest(values: Array) -> Array:
    """The infinity norm: 0 for an empty array, and NaN if any entry is NaN."""
    # XLA's vectorised max reductions may drop a NaN, so it is carried by a sum.
    size = jnp.abs(values)
    return jnp.where(jnp.isnan(size.sum()), jnp.nan, jnp.max(size, initial=0.0))


def dot(a: PyTree, b: PyTree) -> Array:
    """The inner product of two pytrees, at full precision on every device."""

    def one(u: Array, v: Array) -> Array:
        if jnp.size(u) < 4096:  # A small sum fuses with its neighbours; a large one is slow.
            return jnp.sum(u * v)
        return jnp.tensordot(u, v, u.ndim, precision="highest")

    return jax.tree.reduce(operator.add, jax.tree.map(one, a, b))


def norm(tree: PyTree) -> Array:
    """The Euclidean norm of a pytree."""
    return jnp.sqrt(dot(tree, tree))


def add(a: PyTree, b: PyTree, weight: Scalar = 1.0) -> PyTree:
    """The pytree a + weight * b."""
    return jax.tree.map(lambda u, v: u + weight * v, a, b)


def scale(tree: PyTree, weight: Scalar) -> PyTree:
    """The pytree weight * tree."""
    return jax.tree.map(lambda u: weight * u, tree)


def all_finite(*trees: PyTree) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return jnp.isfinite(sum(jnp.sum(leaf * 0) for leaf in jax.tree.leaves(trees)))


def finite_or(values: Array, fallback: Scalar) -> Array:
    """The values, with each NaN or infinity replaced."""
    return jnp.where(jnp.isfinite(values), values, fallback)


def ratio(numerator: Scalar, denominator: Array, fallback: Scalar = 0.0) -> Array:
    """numerator / denominator where the denominator is positive, else the fallback."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), fallback)


def concatenate(vectors: Sequence[Array]) -> Array:
    """`jnp.concatenate` without the empty parts.

    With them, jaxlib 0.10 can fail to convert a large program's LAPACK calls, and will not compile.
    """
    return jnp.concatenate([vector for vector in vectors if len(vector)] or vectors[:1])


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees. Leaves that are the same object cost nothing."""

    def one(a: Array, b: Array) -> Array:
        return a if a is b else lax.select(jnp.broadcast_to(condition, jnp.shape(a)), a, b)

    return jax.tree.map(one, if_true, if_false)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """update(value) if the condition holds, else value.

    Under vmap, `lax.cond` always runs its branch. This runs it only if some member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, value),
    )[1]


def epsilon(like: Array) -> float:
    """The machine epsilon of an array's precision."""
    return float(jnp.finfo(like.dtype).eps)


def is_double(like: Array) -> bool:
    """Whether an array is in float64."""
    return like.dtype == jnp.float64


def scatter_pattern(like: Array, seed: Scalar = 0.0) -> Array:
    """A fixed vector in [-1, 1] with no symmetry between its entries, for breaking ties."""
    index = jnp.arange(1, like.size + 1, dtype=like.dtype)
    return jnp.sin(index * (2.399963 + 0.618034 * (index % 7)) + seed * (1.7 + index % 5))
