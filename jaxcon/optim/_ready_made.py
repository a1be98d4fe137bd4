"""Residuals for common constraints. Call them inside your own constraint function."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcon._arrays import PyTree, dot
from jaxcon._linalg.matrix import product

ORTHOGONALITY = "jaxcon_orthogonality"  # Optimizers know those rows by their function's name.


def norm_excess(
    weights: PyTree, radius: ArrayLike = 1.0, axis: int | tuple[int, ...] | None = None
) -> Array:
    """‖weights‖₂ − radius, over an array or a whole pytree. Its derivative at zero is zero.

    As an equality it fixes a layer's norm, and as an inequality it caps it. With `axis`, it is an
    array's norms along those axes: 0 for each unit of a dense layer, (0, 1, 2) for each filter.
    """
    square = dot(weights, weights) if axis is None else jnp.sum(jnp.square(weights), axis)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square))) - radius


def orthogonality(matrix: Array) -> Array:
    """The upper triangle of WᵀW − I, or of WWᵀ − I for a wide W: each independent row once.

    Leading axes, as of a convolution kernel, are merged. For a stack, use `vmap` of this.
    """
    if jnp.ndim(matrix) < 2:
        raise ValueError(f"`orthogonality` needs a matrix, not shape {jnp.shape(matrix)}.")
    return jaxcon_orthogonality(jnp.asarray(matrix))


@jax.jit
def jaxcon_orthogonality(matrix: Array) -> Array:
    tall = as_tall(matrix)
    size = tall.shape[1]
    return (product(tall.T, tall) - jnp.eye(size, dtype=tall.dtype))[np.triu_indices(size)]


def as_tall(weights: Array) -> Array:
    matrix = jnp.reshape(weights, (-1, weights.shape[-1]))
    return matrix if len(matrix) >= matrix.shape[1] else matrix.T


def group_gap(scores: Array, group: ArrayLike, where: ArrayLike | None = None) -> Array:
    """The mean score inside a group, minus the mean outside it.

    If either side is empty the gap is NaN, which `stochastic=True` leaves out, but its derivative
    is zero, so other rows are not spoiled.

    Args:
        scores: One for each example, such as its predicted probability.
        group: Whether each example is in the group: booleans, or 0 and 1.
        where: Which examples count, such as those of one label for equalised odds. None is all.
    """
    inside = jnp.asarray(group, bool)
    counted = jnp.ones_like(inside) if where is None else jnp.asarray(where, bool)
    if not jnp.shape(scores) == inside.shape == counted.shape:
        raise ValueError(
            f"`scores`, `group` and `where` need one shape, not {jnp.shape(scores)}, "
            f"{inside.shape} and {counted.shape}."
        )
    sides = jnp.stack([counted & inside, counted & ~inside]).reshape(2, -1)
    scores = jnp.asarray(scores, jnp.promote_types(jnp.result_type(scores), jnp.float32))
    counts = sides.sum(axis=1).astype(scores.dtype)
    means = jnp.where(sides, scores.ravel(), 0).sum(axis=1) / jnp.maximum(counts, 1)
    return jnp.where(jnp.all(counts > 0), means[0] - means[1], jnp.nan)


def surrogate(measured: ArrayLike, smooth: Array) -> Array:
    """The value of `measured`, with the derivative of `smooth`.

    In a minibatch constraint, the measured value decides whether the limit holds, and the smooth
    one gives the direction. It should rise when the measured one does; and work best in like units.
    """
    if jnp.shape(measured) != jnp.shape(smooth):
        raise ValueError(
            f"`measured` and `smooth` need one shape, not {jnp.shape(measured)} and "
            f"{jnp.shape(smooth)}."
        )
    return jnp.add(jax.lax.stop_gradient(measured), smooth - jax.lax.stop_gradient(smooth))
