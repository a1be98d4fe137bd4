"""A multiplier for each example of a data set, read and written a batch at a time.

An example is seen once an epoch, and its value then has no sampling noise. So its multiplier takes
a long step at each visit, and that visit's gradient already uses it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import ratio
from jaxcon.optim._core.terms import Indexed
from jaxcon.optim._minibatch.estimates import blend

# Values are measured against the typical violation: the root mean square of those in about the
# last 1000 batches. One batch's counts as at most the second number of times that, so that a wild
# one hardly matters; and it is forgotten at the third rate while batches are that much smaller.
_SQUARE_RATE, _OUTLIER, _QUICK_RATE = 0.001, 10.0, 0.05
# A typical violation changes a multiplier by the first share of its size, and adds the second for
# this step alone, as a penalty would. The size is one unit, plus this share of its own.
_INTEGRAL_GAIN, _DAMPING_GAIN, _OWN_SHARE = 0.15, 0.5, 0.7
_EQUALITY_DAMPING = 2.0  # No clip at zero ends an equality's swings.
# A visit counts for at most this many typical violations, or this many of room. So multipliers fall
# slowly, and an example that was hard is not let go as soon as it holds.
_MOST_ERROR, _MOST_ROOM = 1.5, 0.5
_MARGIN = 0.8  # An inequality is held this many inside its limit, as it drifts between visits.
_SETTLING_EPOCHS = 100  # From about here on, the integral gain and the margin fall.
# No example outweighs this many average ones. One that cannot be met would otherwise take over.
_MOST_UNITS = 1000.0


class Examples(NamedTuple):
    """The examples of one `indexed` constraint.

    Attributes:
        multipliers: For each example, the weight that its constraint has beside its loss.
        violations: For each example, its violation when it was last drawn, or NaN.
    """

    multipliers: Array
    violations: Array
    square: Array  # Of the typical violation.

    @property
    def violation(self) -> Array:
        return jnp.nanmax(self.violations, initial=0)

    def hardest(self, count: int = 10) -> Array:
        """The positions of the examples with the largest multipliers, the hardest first."""
        sizes = jnp.abs(self.multipliers).reshape(len(self.multipliers), -1).max(axis=1)
        return lax.top_k(sizes, min(count, len(sizes)))[1]


def start(rows: Indexed, first: Array) -> Examples:
    shape = (rows.size, *rows.values.shape[1:])
    return Examples(jnp.full(shape, first), jnp.full(shape, first + jnp.nan), jnp.zeros_like(first))


def in_range(rows: Indexed) -> Array:
    return jnp.all((rows.indices >= 0) & (rows.indices < rows.size))


class Visit(NamedTuple):
    """The multipliers of a batch's examples."""

    kept: Array
    used: Array  # In this step's gradient.


def visit(old: Examples, rows: Indexed, free: bool, unit: Array, seen: Array, gain: Array) -> Visit:
    """`free` says that the constraint is an equality, and `seen` counts the batches so far."""
    shape = (rows.size, *rows.values.shape[1:])
    if shape != old.multipliers.shape:
        raise ValueError(
            f"An `indexed` constraint has the shape {shape} over its data set, but had "
            f"{old.multipliers.shape} in the `terms` that the optimizer was made with."
        )
    own, usable = old.multipliers.at[rows.indices].get(mode="clip"), jnp.isfinite(rows.values)
    epochs = seen * (len(rows.indices) / rows.size)
    settling = lax.rsqrt(1 + epochs / _SETTLING_EPOCHS)
    error = ratio(rows.values.astype(own.dtype), jnp.sqrt(old.square))
    least, margin = (-_MOST_ERROR, 0) if free else (-_MOST_ROOM, _MARGIN * settling)
    error = jnp.where(usable, jnp.clip(error + margin, least, _MOST_ERROR), 0)
    change = gain * (unit + _OWN_SHARE * jnp.abs(own)) * error
    most = jnp.maximum(_MOST_UNITS * unit, jnp.abs(own))
    kept = jnp.clip(own + _INTEGRAL_GAIN * settling * change, -most if free else 0, most)
    damping = _EQUALITY_DAMPING if free else _DAMPING_GAIN
    return Visit(kept, jnp.clip(kept + damping * change, -most if free else 0, most))


def write(
    old: Examples, rows: Indexed, free: bool, kept: Array, seen: Array, taken: Array
) -> Examples:
    """With the batch stored, if its step is `taken`. No other example's entry is touched."""
    values = rows.values.astype(kept.dtype)
    outside = jnp.abs(values) if free else jnp.maximum(values, 0)
    square = ratio(rows.mean(outside**2), rows.mean(outside > 0).astype(kept.dtype), jnp.nan)
    usable = taken & ~jnp.isnan(square)
    square = jnp.minimum(square, jnp.where(old.square > 0, _OUTLIER**2 * old.square, square))
    rate = jnp.where(_OUTLIER**4 * square < old.square, _QUICK_RATE, _SQUARE_RATE)
    count = jnp.where(old.square > 0, seen, 1)  # The first violation may come late.
    # Padding may repeat an index, so an entry that is NaN is written nowhere.
    first, *others = jnp.indices(values.shape, sparse=True)
    at = (jnp.where(taken & ~jnp.isnan(values), rows.indices[first], rows.size), *others)
    return Examples(
        old.multipliers.at[at].set(kept, mode="drop"),
        old.violations.at[at].set(outside, mode="drop"),
        blend(old.square, square, rate.astype(kept.dtype), count, usable & jnp.isfinite(square)),
    )
