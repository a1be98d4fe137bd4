"""Array and control-flow helpers that every layer uses."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PyTree: TypeAlias = Any
Scalar: TypeAlias = Array | float
T = TypeVar("T")

_FUSED_SUM = 4096  # A sum of fewer terms fuses with its neighbours; a longer one is slow.


# A solve calls these helpers hundreds of times. JAX then traces each once for a shape.
_traced_once: Any = functools.partial(jax.jit, inline=True)


@_traced_once
@jax.custom_jvp
def largest(values: Array) -> Array:
    """The infinity norm: 0 for an empty array, and NaN if any entry is NaN."""
    # XLA's max may drop a NaN. As integers, magnitudes keep their order, and NaN is above them all.
    bits = lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    return lax.bitcast_convert_type(jnp.max(bits, initial=0), values.dtype)


@largest.__wrapped__.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    change = jax.jvp(lambda values: jnp.max(jnp.abs(values), initial=0.0), primals, tangents)[1]
    return largest(*primals), change


def dot(a: PyTree, b: PyTree) -> Array:
    """The inner product of two pytrees, at full precision on every device."""

    def one(u: Array, v: Array) -> Array:
        if jnp.size(u) < _FUSED_SUM:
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


def nodes_of(kind: Any, tree: PyTree) -> list[Any]:
    """The outermost nodes of a pytree that have this type."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def unwrapped(tree: PyTree) -> PyTree:
    """With each array out of the variable that Flax NNX wraps it in."""
    return jax.tree.map(lambda node: node[...], tree, is_leaf=lambda n: hasattr(n, "get_metadata"))


def all_finite(*trees: PyTree) -> Array:
    """Whether no leaf holds a NaN or an infinity."""
    return jnp.isfinite(sum(jnp.sum(leaf * 0) for leaf in jax.tree.leaves(trees)))


@_traced_once
def finite_or(values: Array, fallback: Scalar) -> Array:
    """The values, with each NaN or infinity replaced."""
    return jnp.where(jnp.isfinite(values), values, fallback)


@_traced_once
def ratio(numerator: Scalar, denominator: Array, fallback: Scalar = 0.0) -> Array:
    """numerator / denominator where the denominator is positive, else the fallback."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), fallback)


def concatenate(vectors: Sequence[Array]) -> Array:
    """`jnp.concatenate` without the empty parts.

    With them, jaxlib 0.10 can fail to convert a large program's LAPACK calls, and will not compile.
    """
    return jnp.concatenate([vector for vector in vectors if len(vector)] or vectors[:1])


def stack(arrays: Sequence[Array]) -> Array:
    """`jnp.stack` fails under a sharded `vmap` if only some of the arrays have the batch."""
    return jnp.concatenate([array[None] for array in arrays])


def type_like(array: Any, shape: tuple[int, ...]) -> Any:
    """The type of an array of another shape, on the same mesh."""
    kind: Any = array if isinstance(array, jax.core.ShapedArray) else jax.typeof(array)
    return kind.update(shape=shape, sharding=kind.sharding.update(spec=jax.P()), weak_type=False)


@_traced_once
def computed_once(condition: Array) -> Array:
    """The condition, which XLA will not work out again for each entry that it selects.

    XLA copies cheap operations into every kernel that reads them, and holds a remainder to be dear.
    """
    return lax.rem(jnp.asarray(condition, jnp.int32), jnp.int32(3)) > 0


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees. Leaves that are the same object cost nothing."""
    condition = computed_once(condition)

    def one(a: Array, b: Array) -> Array:
        return a if a is b else lax.select(jnp.broadcast_to(condition, jnp.shape(a)), a, b)

    return jax.tree.map(one, if_true, if_false)


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """update(value) if the condition holds, else value.

    Under vmap, `lax.cond` always runs its branch. This runs it only if some member needs it.
    """
    first = condition, value
    return while_loop(lambda c: c[0], lambda c: (jnp.zeros_like(c[0]), update(c[1])), first)[1]


def epsilon(like: Array) -> float:
    """The machine epsilon of an array's precision."""
    return float(jnp.finfo(like.dtype).eps)


def is_double(like: Array) -> bool:
    """Whether an array is in float64."""
    return like.dtype == jnp.float64


@_traced_once
def jitter(like: Array, seed: Scalar = 0.0) -> Array:
    """A fixed vector in [-1, 1] with no symmetry between its entries, for breaking ties."""
    index = jnp.arange(1, like.size + 1, dtype=like.dtype)
    return jnp.sin(index * (2.399963 + 0.618034 * (index % 7)) + seed * (1.7 + index % 5))


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The manual mesh axes over which any leaf differs between devices."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    return frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in arrays))


def varying_like(tree: T, *others: PyTree) -> T:
    """Under `shard_map`, the tree typed as varying over all axes that any of the others does."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.explicit_axes:  # A constant lies on no mesh, and `vmap` could not shard a batch of it.
        tree = jax.tree.map(
            lambda a: jax.sharding.reshard(a, jax.P()) if jax.typeof(a).sharding.mesh.empty else a,
            tree,
        )
    if not mesh.manual_axes:
        return tree
    axes = varying_axes(others)

    def one(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(one, tree)


def while_loop(
    condition: Callable[[T], Array], body: Callable[[T], T], start: T, *read: PyTree
) -> T:
    """`lax.while_loop`, with the whole carry varying as its start and the values in `read` do."""
    like = (start, read)
    return lax.while_loop(
        condition, lambda carry: varying_like(body(carry), like), varying_like(start, like)
    )


def _as_indices(indices: Any) -> Any:
    """Unsigned, so that JAX adds no arithmetic for negative ones."""
    return indices.astype(np.uint32) if isinstance(indices, np.ndarray) else indices


def take(array: Array, indices: Any) -> Array:
    """array[indices], for indices that are in bounds."""
    return jnp.asarray(array).at[_as_indices(indices)].get(mode="promise_in_bounds")


def add_at(base: Array | int, indices: np.ndarray, terms: Array) -> Array:
    """The base, or that many zeros, with each term added at its index."""
    if not isinstance(base, Array):
        base = jnp.zeros_like(terms, shape=(base, *terms.shape[1:]))
    return base.at[_as_indices(indices)].add(terms, mode="promise_in_bounds")
