"""Which leaves of a pytree are numbers, and where each lies in a flat vector."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcon._arrays import PyTree, concatenate


@dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a pytree of arrays.

    In the vector, a complex leaf has its real parts, and then its imaginary ones.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: frozenset[int] = frozenset()

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        complex_leaves = frozenset(i for i, leaf in enumerate(leaves) if _is_complex(leaf))
        return cls(structure, tuple(jnp.shape(leaf) for leaf in leaves), complex_leaves)

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(s) << (i in self.complex_leaves) for i, s in enumerate(self.shapes)]

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def flatten(self, tree: PyTree, dtype: DTypeLike) -> Array:
        parts = []
        for index, leaf in enumerate(map(jnp.asarray, jax.tree.leaves(tree))):
            parts += [leaf.real, leaf.imag] if index in self.complex_leaves else [leaf]
        return concatenate([a.ravel().astype(dtype) for a in parts] or [jnp.zeros(0, dtype)])

    def spread(self, leaves: list[Any], dtype: DTypeLike) -> Array:
        """From real leaves, a vector in which both parts of a complex entry have that value."""
        twice = [[leaf] * (1 + (i in self.complex_leaves)) for i, leaf in enumerate(leaves)]
        return Layout.of(twice).flatten(twice, dtype)

    def unflatten(
        self, vector: Array, join: Callable[[Array, Array], Array] = lax.complex
    ) -> PyTree:
        ends = list(accumulate(self._sizes))
        pieces = list(jnp.split(vector, ends[:-1])) if ends else []
        for index in self.complex_leaves:
            pieces[index] = join(*jnp.split(pieces[index], 2))
        return self.structure.unflatten(map(jnp.reshape, pieces, self.shapes))


def _is_complex(leaf: Any) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, complex) or (isinstance(dtype, np.dtype) and dtype.kind == "c")


def is_number(value: object) -> bool:
    """Whether a value is a Python or NumPy scalar."""
    return isinstance(value, int | float | np.number)


def _is_scalar(value: object) -> bool:
    return is_number(value) or isinstance(value, complex)


def is_number_list(value: object) -> bool:
    """Whether a value is a list, perhaps nested, that spells out an array."""
    if type(value) is not list or not value:
        return False
    if all(map(_is_scalar, value)):
        return True
    return all(map(is_number_list, value)) and len({np.shape(row) for row in value}) == 1


def plain(value: Any, name: str) -> Any:
    """A pandas object as an array. A masked array is refused, since its mask would be lost."""
    if np.ma.is_masked(value):
        raise TypeError(
            f"{name} holds a NumPy masked array, whose hidden entries JAX would read. Pass "
            "`array.filled(0)`, and to `jaxcon.least_squares` also `mask=~array.mask`."
        )
    return np.asarray(value) if hasattr(value, "iloc") or np.ma.isMaskedArray(value) else value


def as_variables(x0: PyTree) -> PyTree:
    """x0 with each variable as a real or complex array, all of one precision and at least float32.

    Inside an Equinox module only float arrays are variables. Elsewhere, integer arrays, Python
    numbers and lists of numbers are too.
    """
    if type(x0) is tuple and all(map(_is_scalar, x0)):
        x0 = list(x0)
    x0 = jax.tree.map(lambda leaf: plain(leaf, "`x0`"), x0)

    def whole(node: object) -> bool:
        return isinstance(node, eqx.Module) or is_number_list(node)

    leaves = jax.tree.leaves(x0)
    given = [jnp.finfo(leaf.dtype).bits for leaf in leaves if _is_kind(leaf, jnp.inexact)]
    real = jax.dtypes.canonicalize_dtype(np.float64 if not given or 64 in given else np.float32)

    def cast(leaf: Any) -> Any:
        dtype = np.result_type(real, np.complex64) if np.iscomplexobj(leaf) else real
        if not isinstance(leaf, Array):
            return np.asarray(leaf, dtype)
        return leaf if leaf.dtype == dtype and not leaf.weak_type else leaf.astype(dtype)

    def convert(node: Any) -> Any:
        if isinstance(node, eqx.Module):
            return jax.tree.map(lambda v: cast(v) if eqx.is_inexact_array(v) else v, node)
        numeric = _is_scalar(node) or is_number_list(node) or _is_kind(node, jnp.number)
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
    prefix = plain(prefix, name)
    if prefix is None or is_number(prefix) or eqx.is_array(prefix) or eqx.is_array(tree):
        value = _as_array(prefix, default, name)
        return [_broadcast(value, target.shape, name) for target in targets]
    parts, structure = eqx.tree_flatten_one_level(prefix)
    subtrees, expected = eqx.tree_flatten_one_level(tree)
    sequences = {type(prefix), type(tree)} <= {list, tuple} and len(parts) == len(subtrees)
    if structure != expected and not sequences:
        raise ValueError(
            f"{name} has the structure {structure}, but what it applies to has {expected}. Give a "
            "scalar, or a pytree (or a prefix of one) like that, with None for a part left out."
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
    raise ValueError(f"{name} holds a {type(value).__name__}. Give None, a scalar or an array.")


def _broadcast(value: Any, shape: tuple[int, ...], name: str) -> Any:
    try:
        return (np if isinstance(value, np.ndarray) else jnp).broadcast_to(value, shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has shape {value.shape}, which does not broadcast to the shape {shape} "
            "that it applies to. Give a scalar or an array of that shape."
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
