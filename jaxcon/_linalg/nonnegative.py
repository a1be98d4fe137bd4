"""Least squares with weights that are not negative, for a few dense columns."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import epsilon, ratio, while_loop
from jaxcon._linalg.cholesky import DIAGONAL_ULPS, cholesky, cholesky_solve
from jaxcon._linalg.matrix import product

_ROUNDS = 3  # For each column. The method seldom needs more than one for each that it uses.
_Carry = tuple[Array, Array, Array]


def nonnegative_least_squares(matrix: Array, target: Array) -> Array:
    """The weights that bring matrix @ weights nearest, by Lawson and Hanson's active sets."""
    lengths = ratio(1.0, jnp.linalg.norm(matrix, axis=0))
    columns, eps = matrix * lengths, DIAGONAL_ULPS * epsilon(matrix) * len(matrix)
    gram, index = product(columns.T, columns), jnp.arange(len(lengths))

    def pull(weights: Array) -> Array:
        return product(target - product(columns, weights), columns)

    def improve(carry: _Carry) -> _Carry:
        left, weights, settled = carry
        wanted = jnp.where(weights > 0, 0, pull(weights))
        free = (weights > 0) | (settled & (index == jnp.argmax(wanted)))
        face = jnp.where(free & free[:, None], gram, 0) + jnp.diag(jnp.where(free, eps, 1))
        step = cholesky_solve(cholesky(face), jnp.where(free, pull(weights), 0))
        rooms = ratio(weights, -step, jnp.inf)
        moved = jnp.where(
            rooms <= rooms.min().clip(max=1), 0, weights + rooms.min().clip(max=1) * step
        )
        return jnp.where(settled & (wanted.max() <= eps), 0, left - 1), moved, rooms.min() >= 1

    start = jnp.int32(_ROUNDS * len(index)), jnp.zeros_like(lengths), jnp.asarray(True)
    return while_loop(lambda carry: carry[0] > 0, improve, start, matrix)[1] * lengths
