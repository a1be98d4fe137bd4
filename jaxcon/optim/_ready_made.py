"""Residuals for common constraints. Call them inside your own constraint function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcon._arrays import PyTree, dot, ratio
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


def decisions(logits: Array) -> Array:
    """1 where a logit is positive and 0 elsewhere, with the sigmoid's derivative.

    `group_gap(decisions(logits), group)` is the gap in the rates of positive decisions.
    """
    return surrogate(logits > 0, jax.nn.sigmoid(logits))


def false_positive_rate(logits: Array, labels: ArrayLike) -> Array:
    """The share of negative examples that get a positive `decisions`; NaN if there are none.

    Labels are booleans, 0 and 1, or -1 and 1. A smoothed one is positive above 0.5.
    """
    return _mean(decisions(logits), ~_positive("labels", labels, logits))


def recall(logits: Array, labels: ArrayLike) -> Array:
    """The share of positive examples that get a positive `decisions`; NaN if there are none."""
    return _mean(decisions(logits), _positive("labels", labels, logits))


def precision(logits: Array, labels: ArrayLike) -> Array:
    """The share of positive `decisions` that are right; NaN if there are none.

    As a constraint, this holds the mean of the batches' shares. Small batches bias that.
    """
    right = _positive("labels", labels, logits)
    return _quotient(lambda d: (_mean(jnp.where(right, d, 0), True), _mean(d, True)), logits)


def rate_ratio(logits: Array, group: ArrayLike) -> Array:
    """The rate of positive `decisions` inside a group, over that outside it.

    The four-fifths rule is `0.8 - rate_ratio(logits, group) ≤ 0`. The ratio is NaN if either side
    is empty, or none outside is positive. As with `precision`, small batches bias it.
    """
    inside = _positive("group", group, logits)
    return _quotient(lambda d: (_mean(d, inside), _mean(d, ~inside)), logits)


def _quotient(rates: Callable[[Array], tuple[Array, Array]], logits: Array) -> Array:
    """That of the decisions, with the probabilities' derivative, whose divisor is never 0."""
    hard, soft = rates(decisions(logits)), rates(jax.nn.sigmoid(logits))
    return surrogate(ratio(*hard, jnp.nan), ratio(*map(jnp.nan_to_num, soft)))


def churn(logits: Array, previous: ArrayLike) -> Array:
    """The share of `decisions` that differ from an earlier model's decisions or logits."""
    new = decisions(logits)
    return _mean(jnp.where(_positive("previous", previous, logits), 1 - new, new), True)


def _positive(name: str, given: ArrayLike, logits: Array) -> Array:
    if jnp.shape(given) != jnp.shape(logits):
        raise ValueError(
            f"`logits` and `{name}` need one shape, not {jnp.shape(logits)} and "
            f"{jnp.shape(given)}. For two classes' logits, pass their difference."
        )
    return jnp.asarray(given) > (0 if name == "previous" else 0.5)


def _mean(values: Array, where: Array | bool) -> Array:
    """In at least float32, since bfloat16 cannot count. With no example, its derivative is zero."""
    values = values.astype(jnp.promote_types(values.dtype, jnp.float32))
    count = jnp.sum(jnp.broadcast_to(where, values.shape), dtype=values.dtype)
    return jnp.where(count > 0, jnp.sum(values, where=where) / jnp.maximum(count, 1), jnp.nan)
