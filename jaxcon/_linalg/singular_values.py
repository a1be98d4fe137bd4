"""Shrinking and clipping spectra, with derivatives that survive ties and zeros."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import ratio
from jaxcon._linalg.matrix import product


@jax.custom_jvp
def shrink_singular_values(matrix: Array, threshold: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return product(left * jnp.maximum(values - threshold, 0), right)


@shrink_singular_values.defjvp
def _derivative(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By divided differences: JAX's rule for the SVD divides by the gaps between values."""
    (matrix, threshold), (change, threshold_change) = primals, tangents
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept = (values >= threshold).astype(values.dtype)
    shrunk = kept * (values - threshold)
    rows, columns = product(left.T, change), product(change, right.T)
    core = product(rows, right.T)

    straddles = kept[:, None] != kept
    gaps = jnp.where(straddles, jnp.abs(values[:, None] - values), 0)
    symmetric = ratio(shrunk[:, None] + shrunk, gaps, kept)
    skew = ratio(shrunk[:, None] + shrunk, values[:, None] + values, kept)
    inner = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2
    inner -= jnp.diag(kept * threshold_change)
    gain = ratio(shrunk, values, kept)
    outside = (columns - product(left, core)) * gain + product(left, inner)
    beside = product(left * gain, rows - product(core, right))
    return shrink_singular_values(matrix, threshold), product(outside, right) + beside


@jax.custom_jvp
def clip_singular_values(matrix: Array, most: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return jnp.where(values[0] <= most, matrix, product(left * jnp.minimum(values, most), right))


@clip_singular_values.defjvp
def _clip_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """By Moreau's identity, clipping and shrinking add up to the matrix."""
    return clip_singular_values(*primals), tangents[0] - _derivative(primals, tangents)[1]


@jax.custom_jvp
def positive_part(hermitian: Array) -> Array:
    values, vectors = jnp.linalg.eigh(hermitian)
    return product(vectors * jnp.maximum(values, 0).astype(vectors.dtype), vectors.conj().T)


@positive_part.defjvp
def _positive_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Daleckii and Krein's divided differences, which for max(0, ·) divide by no gap."""
    values, vectors = jnp.linalg.eigh(*primals)
    kept, sizes, back = jnp.maximum(values, 0), jnp.abs(values), vectors.conj().T
    shares = ratio(kept[:, None] + kept, sizes[:, None] + sizes).astype(vectors.dtype)
    core = shares * product(product(back, tangents[0]), vectors)
    return positive_part(*primals), product(product(vectors, core), back)
