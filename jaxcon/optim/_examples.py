"""A multiplier for each example of a data set, read and written a batch at a time.

An example is seen once an epoch, and its value then has no sampling noise. So its multiplier takes
a long step of dual ascent at each visit, and that visit's gradient already uses it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import ratio
from jaxcon.optim._estimates import blend
from jaxcon.optim._terms import Indexed

# A value of one root mean square adds this many units to a multiplier, and this share of itself.
_UNIT_GAIN, _OWN_GAIN = 1.0, 0.5
# An inequality is held this many root mean squares inside its limit, as it drifts between visits.
_MARGIN = 0.05
_OUTLIER = 3.0  # One visit counts for at most this many root mean squares.
_SQUARE_RATE = 0.02  # The mean square spans about 50 batches.
# No example outweighs this many average ones. One that cannot be met would otherwise take over.
_MOST_UNITS = 100.0


class Examples(NamedTuple):
    """The examples of one `indexed` constraint.

    Attributes:
        multipliers: For each example, the weight that its constraint has beside its loss.
        violations: For each example, its violation when it was last drawn, or NaN.
    """

    multipliers: Array
    violations: Array
    square: Array  # The values' mean square over the last batches.

    @property
    def violation(self) -> Array:
        return jnp.nanmax(self.violations, initial=0)

    def hardest(self, count: int = 10) -> Array:
        """The positions of the examples with the largest multipliers, the hardest first."""
        sizes = jnp.abs(self.multipliers).reshape(len(self.multipliers), -1).max(axis=1)
        return lax.top_k(sizes, min(count, len(sizes)))[1]


def start(rows: Indexed, zero: Array) -> Examples:
    shape = (rows.size, *rows.values.shape[1:])
    return Examples(jnp.full(shape, zero), jnp.full(shape, zero + jnp.nan), jnp.copy(zero))


def in_range(rows: Indexed) -> Array:
    return jnp.all((rows.indices >= 0) & (rows.indices < rows.size))


def multipliers(old: Examples, rows: Indexed, unit: Array, free: bool) -> Array:
    """The batch's new ones. `free` says that they are an equality's."""
    own = old.multipliers.at[rows.indices].get(mode="clip")
    values = jnp.where(jnp.isfinite(rows.values), rows.values, 0).astype(own.dtype)
    error = ratio(values, jnp.sqrt(old.square)) + (0 if free else _MARGIN)
    size = _UNIT_GAIN * unit + _OWN_GAIN * jnp.abs(own)
    most = _MOST_UNITS * unit
    new = jnp.clip(own + size * jnp.clip(error, -_OUTLIER, _OUTLIER), -most if free else 0, most)
    return jnp.where(jnp.isfinite(rows.values), new, own)


def write(
    old: Examples, rows: Indexed, free: bool, new: Array, seen: Array, taken: Array
) -> Examples:
    """With the batch stored, if its step is `taken`. No other example's entry is touched."""
    values = rows.values.astype(new.dtype)
    at = jnp.where(taken, rows.indices, rows.size)
    outside = jnp.abs(values) if free else jnp.maximum(values, 0)
    known = jnp.where(jnp.isnan(values), old.violations.at[at].get(mode="clip"), outside)
    square = rows.mean(values**2)
    return Examples(
        old.multipliers.at[at].set(new, mode="drop"),
        old.violations.at[at].set(known, mode="drop"),
        blend(old.square, square, _SQUARE_RATE, seen, taken & jnp.isfinite(square)),
    )
