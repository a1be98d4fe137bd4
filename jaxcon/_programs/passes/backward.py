"""Rewriting a backward pass: with shared subexpressions, as outer products, and with no 0·∞.

A differential equation's residual runs the network again for each derivative. XLA merges those
forward passes, but not their backward ones, which by then have different cotangents.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._linalg.factored import Leaf, Outer, entries
from jaxcon._linalg.sharding import mesh_of, on_current_mesh
from jaxcon._programs.operations import Operation, read_as_written
from jaxcon._programs.values import Value

Terms: TypeAlias = list[tuple[Any, Any]]  # The two vectors of each product.
T = TypeVar("T")


def without_repeats(function: Callable[[PyTree], Array], x: PyTree) -> Array:
    """function(x), with operations that repeat an earlier one left out."""
    earlier: dict[Hashable, list[Any]] = {}

    def once(operation: Operation, operands: list[Any]) -> list[Any]:
        signature = _signature(operation, operands)
        if signature not in earlier:
            earlier[signature] = operation.bind(*operands)
        return earlier[signature]

    return read_as_written(jax.make_jaxpr(function)(x)).run(jax.tree.leaves(x), once)[0]


def _signature(operation: Operation, operands: list[Any]) -> Hashable:
    """Equal for two operations only if they have the same results. The operands must live on."""
    given = tuple(
        (jax.typeof(array), np.asarray(array).tobytes()) if value.literal else id(array)
        for value, array in zip(operation.inputs, operands, strict=True)
    )
    try:
        hash(operation.settings)
    except TypeError:
        return operation
    return (operation.settings, given) if operation.is_pure else operation


def factored_gradient(gradient: Callable[[Array], PyTree], cotangent: Array) -> list[Leaf]:
    """gradient(cotangent) as one row, with no leading axis."""
    body = read_as_written(jax.make_jaxpr(gradient)(cotangent))
    wanted = [None if _is_zero(out) else _terms(out) or out for out in body.outputs]
    values, structure = jax.tree.flatten(wanted)
    leaves = jax.tree.unflatten(structure, body._replace(outputs=values).run([cotangent]))
    return [_factored(leaf) if isinstance(leaf, list) else leaf for leaf in leaves]


def _factored(terms: Terms) -> Leaf:
    sides = zip(*terms, strict=True)
    left, right = (jnp.stack([on_current_mesh(a).ravel() for a in side]) for side in sides)
    smaller = left.size + right.size < left.shape[1] * right.shape[1]
    return Outer(left, right) if smaller else entries(Outer(left, right))


def _is_zero(value: Value) -> bool:
    if value.source is None or value.source.name != "broadcast_in_dim":
        return False
    return value.source.inputs[0].literal and not np.any(value.source.inputs[0].known)


def _terms(value: Value) -> Terms | None:
    """The pairs of vectors whose outer products sum to a matrix, if it was computed so."""
    if value.source is None or len(value.shape) != 2:
        return None
    name, params, operands = value.source.name, value.source.params, value.source.inputs
    if name == "reshard":
        return _terms(operands[0])
    if name == "add_any":
        first, second = map(_terms, operands)
        return first and second and first + second
    if name == "transpose" and tuple(params["permutation"]) == (1, 0):
        terms = _terms(operands[0])
        return terms and [(right, left) for left, right in terms]
    if name == "dot_general" and all(v.dtype == value.dtype for v in operands):
        contracted, batch = params["dimension_numbers"]
        free = [len(v.shape) - len(axes) for v, axes in zip(operands, contracted, strict=True)]
        if free == [1, 1] and not batch[0] and tuple(v.size for v in operands) == value.shape:
            return [(operands[0], operands[1])]
    return None


def without_singularities(pull_back: T, variables: PyTree, wanted: Array | bool) -> T:
    """A pull-back from `jax.vjp` whose stored partial derivatives are zero where not finite.

    That of a square root at zero is one such. Every row's backward pass multiplies by it, and
    0 · ∞ is NaN. With zero in its place, a norm gets its subgradient. Unless `wanted`, all stay.
    """
    inputs = set(map(id, jax.tree.leaves(variables)))

    def finite(stored: Any) -> Any:
        if id(stored) in inputs or not eqx.is_inexact_array(stored):
            return stored
        with mesh_of(stored):
            return jnp.where(
                on_current_mesh(jnp.asarray(wanted)) & ~jnp.isfinite(stored), 0, stored
            )

    return jax.tree.map(finite, pull_back)
