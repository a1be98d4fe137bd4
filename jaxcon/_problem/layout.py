"""Which leaves of a pytree are numbers, and where each lies in a flat vector."""

import math
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcon._arrays import PyTree, concatenate


@dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a pytree of arrays."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, tree: PyTree, dtype: DTypeLike) -> Array:
        leaves = [jnp.ravel(jnp.asarray(leaf)).astype(dtype) for leaf in jax.tree.leaves(tree)]
        return concatenate(leaves) if leaves else jnp.zeros(0, dtype)

    def unflatten(self, vector: Array) -> PyTree:
        ends = list(accumulate(map(math.prod, self.shapes)))
        pieces = jnp.split(vector, ends[:-1]) if ends else []
        return self.structure.unflatten(map(jnp.reshape, pieces, self.shapes))


def is_number(value: object) -> bool:
    """Whether a value is a Python or NumPy scalar."""
    return isinstance(value, int | float | np.number)


def is_number_list(value: object) -> bool:
    """Whether a value is a list, perhaps nested, that spells out an array."""
    if type(value) is not list or not value:
        return False
    if all(map(is_number, value)):
        return True
    return all(map(is_number_list, value)) and len({np.shape(row) for row in value}) == 1


def as_variables(x0: PyTree) -> PyTree:
    """x0 with each variable as a float array, all of one precision and at least float32.

    Inside an Equinox module only float arrays are variables. Elsewhere, integer arrays, Python
    numbers and lists of numbers are too.
    """
    if type(x0) is tuple and all(map(is_number, x0)):
        x0 = list(x0)

    def whole(node: object) -> bool:
        return isinstance(node, eqx.Module) or is_number_list(node)

    leaves = jax.tree.leaves(x0)
    if any(isinstance(leaf, complex) or _is_kind(leaf, jnp.complexfloating) for leaf in leaves):
        raise TypeError("`x0` is complex. Pass its real and imaginary parts as separate leaves.")
    given = [leaf.dtype for leaf in leaves if _is_kind(leaf, jnp.floating)]
    double = not given or np.dtype("float64") in given
    dtype = jax.dtypes.canonicalize_dtype(np.float64 if double else np.float32)

    def cast(leaf: Any) -> Any:
        if not isinstance(leaf, Array):
            return np.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)

    def convert(node: Any) -> Any:
        if isinstance(node, eqx.Module):
            return jax.tree.map(lambda v: cast(v) if eqx.is_inexact_array(v) else v, node)
        numeric = is_number(node) or is_number_list(node) or _is_kind(node, jnp.number)
        return cast(node) if numeric else node

    x0 = jax.tree.map(convert, x0, is_leaf=whole)
    if not any(eqx.is_inexact_array(leaf) and leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError("`x0` holds no numbers to optimise. Pass an array or a pytree of arrays.")
    return x0


def _is_kind(leaf: Any, kind: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, kind)


def broadcast_prefix(prefix: PyTree, tree: PyTree, default: float, name: str) -> list[Any]:
    """One array for each float array of `tree`, of its shape, from a pytree prefix of it.

    None stands for the default. Values that are not traced stay NumPy arrays, so that they can
    be checked even under jit.
    """
    targets = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]
    if not targets:
        return []
    if prefix is None or is_number(prefix) or eqx.is_array(prefix) or eqx.is_array(tree):
        value = _as_array(prefix, default, name)
        return [_broadcast(value, target.shape, name) for target in targets]
    parts, structure = eqx.tree_flatten_one_level(prefix)
    subtrees, expected = eqx.tree_flatten_one_level(tree)
    sequences = {type(prefix), type(tree)} <= {list, tuple} and len(parts) == len(subtrees)
    if structure != expected and not sequences:
        raise ValueError(
            f"{name} has the structure {structure} where the variables have {expected}. "
            "Give None, a scalar, or a pytree (or a prefix of one) like the variables, with "
            "None for a part that you leave out."
        )
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    return [
        leaf
        for part, (path, subtree) in zip(parts, children, strict=True)
        for leaf in broadcast_prefix(part, subtree, default, name + jax.tree_util.keystr(path))
    ]


def _as_array(value: Any, default: float, name: str) -> Any:
    if value is None:
        return np.asarray(default)
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, list | tuple):
        rows = [_as_array(row, default, name) for row in value]
        traced = any(isinstance(row, jax.core.Tracer) for row in rows)
        return jnp.asarray(rows) if traced else np.asarray(rows, float)
    if is_number(value) or eqx.is_array(value):
        return np.asarray(value, float)
    raise ValueError(
        f"{name} holds a {type(value).__name__} where the variables hold an array. "
        "Give None, a scalar or an array there."
    )


def _broadcast(value: Any, shape: tuple[int, ...], name: str) -> Any:
    try:
        return (np if isinstance(value, np.ndarray) else jnp).broadcast_to(value, shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has shape {value.shape}, which does not broadcast to the shape {shape} of "
            "its variables. Give a scalar or an array of their shape."
        ) from None


def entry_names(name: str, tree: PyTree, positions: list[int]) -> list[str]:
    """Names such as `equality['mass'][2]` for positions in the flattened tree."""
    leaves = jax.tree.leaves_with_path(tree)
    ends = np.cumsum([np.size(leaf) for _, leaf in leaves])
    names = []
    for position in positions:
        which = int(np.searchsorted(ends, position, side="right"))
        path, leaf = leaves[which]
        index = np.unravel_index(position - ends[which] + np.size(leaf), np.shape(leaf))
        suffix = f"[{', '.join(map(str, index))}]" if index else ""
        names.append(name + jax.tree_util.keystr(path) + suffix)
    return names
