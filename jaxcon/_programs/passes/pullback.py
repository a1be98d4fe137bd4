"""Backward passes in which one row's infinite derivative does not spoil the others."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree
from jaxcon._linalg.sharding import mesh_of, on_current_mesh

T = TypeVar("T")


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
