"""Finding the outer products that a backward pass sums to a weight matrix's gradient."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._linalg.factored import Leaf, Outer, entries
from jaxcon._linalg.sharding import on_current_mesh
from jaxcon._programs.operations import read_as_written
from jaxcon._programs.values import Value

Terms: TypeAlias = list[tuple[Any, Any]]  # The two vectors of each product.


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
