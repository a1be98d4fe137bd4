"""Results that have no derivative. Theirs is NaN, since zero would be a plausible wrong answer."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcon._arrays import PyTree, varying_like


def spoiled(tangent: Array, where: Array) -> Array:
    """NaN where the condition holds and the tangent is not zero, and else zero; transposed too.

    A product with NaN would also spoil results that nobody asked for, whose cotangents are zero.
    """

    def mark(_: Any, values: Array) -> Array:
        return jnp.where(where & (values != 0), jnp.full_like(values, jnp.nan), 0)

    return lax.custom_linear_solve(lambda v: v, varying_like(tangent, where), mark, mark)


def without_derivative(results: PyTree, data: PyTree, where: Array | bool = True) -> PyTree:
    """The results, with a NaN derivative in the data where the condition holds, and else zero."""
    inputs = jax.tree.leaves(eqx.filter(data, eqx.is_inexact_array))

    def one(result: Any) -> Any:
        if not eqx.is_inexact_array(result):
            return result
        return _undefined(lax.stop_gradient(result), inputs, jnp.asarray(where))

    return jax.tree.map(one, results)


@jax.custom_jvp
def _undefined(result: Array, data: list[Array], where: Array) -> Array:
    return result


def _rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    result, _, where = primals
    changes = [change for change in tangents[1] if not isinstance(change, SymbolicZero)]
    # Marked before each sum, in either direction, so that no two changes cancel.
    total = sum(spoiled(change, where).sum().astype(result.dtype) for change in changes)
    return _undefined(*primals), spoiled(jnp.zeros_like(result) + total, where)


_undefined.defjvp(_rule, symbolic_zeros=True)
