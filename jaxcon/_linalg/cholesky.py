"""Cholesky factorisation that is quick on batches of tiny matrices too."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import epsilon, stack

# Up to the first order the arithmetic is written out. Up to the second, it is in a batch with its
# members along the last axis, where it becomes elementwise operations.
UNROLLED, UNROLLED_IN_BATCH = 5, 10
# Adding this many ulps to a diagonal keeps rounding from passing for negative curvature.
DIAGONAL_ULPS = 4


def with_diagonal(matrices: Array, added: Array) -> Array:
    """With this on their diagonals, and a few ulps more."""
    raised = matrices + DIAGONAL_ULPS * epsilon(added) * jnp.abs(matrices) + added[..., None, :]
    return jnp.where(jnp.eye(added.shape[-1], dtype=bool), raised, matrices)


def cholesky(matrix: Array) -> Array:
    """The lower factor, with NaN in its last pivot unless the matrix is positive definite."""
    order = len(matrix)
    if order > UNROLLED or order == 0:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    return unrolled_cholesky(matrix)


def unrolled_cholesky(matrix: Array) -> Array:
    index, columns = jnp.arange(len(matrix)), []
    for j in range(len(matrix)):
        pivot = jnp.where(matrix[j, j] > 0, matrix[j, j], jnp.nan)
        columns.append(jnp.where(index >= j, matrix[:, j] * lax.rsqrt(pivot), 0))
        matrix = matrix - jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def succeeded(factor: Array) -> Array:
    """Whether `cholesky` gave a usable factor."""
    return jnp.isfinite(jnp.sum(factor[-1:, -1:]))


def cholesky_solve(factor: Array, vector: Array) -> Array:
    """Solve factor @ factor.T @ result = vector."""
    order = len(factor)
    if order == 0:
        return vector
    if order > UNROLLED:
        half = lax.linalg.triangular_solve(factor, vector, left_side=True, lower=True)
        return lax.linalg.triangular_solve(
            factor, half, left_side=True, lower=True, transpose_a=True
        )
    return unrolled_substitution(factor, unrolled_substitution(factor, vector, False), True)


def unrolled_substitution(lower: Array, right: Array, transposed: bool) -> Array:
    """Solve with a lower triangle, or with its transpose."""
    found: dict[int, Array] = {}
    for i in range(len(lower))[:: -1 if transposed else 1]:
        known = sum((lower[j, i] if transposed else lower[i, j]) * found[j] for j in sorted(found))
        found[i] = (right[i] - known) / lower[i, i]
    return stack([found[i] for i in range(len(lower))])
