"""The rates of a classifier's decisions, with the derivatives of its probabilities."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcon._arrays import ratio
from jaxcon.optim._ready_made import surrogate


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
