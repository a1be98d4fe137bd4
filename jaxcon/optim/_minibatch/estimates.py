"""Running means of the values that minibatch constraints had, and how far off they may be.

All of them fade, and a value is clipped before it enters any, so one wild batch moves none far.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import Scalar, ratio

# The means forget at these rates, so they span about 15, 50 and 500 steps.
_RECENT_RATE, MEAN_RATE, SLOW_RATE = 0.07, 0.02, 0.002
_NOISE_RATE, _DRIFT_RATE = 0.04, 0.01
# A value may lie this many standard deviations from the recent mean, or this many times as far as
# any did lately. So a lasting jump gets through in a few steps, and a rare cost after a few visits.
_OUTLIER, _WIDENING, _NARROWING = 6.0, 4.0, 0.99
_WARM_UP = 3  # The means start again from the median of so many values, in case one was wild.
_INFINITE_STEPS = 50  # An infinite value spoils the mean for as long as that spans.
_LEAST_PRESENCE = 1e-4  # What is left of one batch after about 500 steps.


class Estimates(NamedTuple):
    """For each row."""

    seen: Array  # The batches on which it was finite.
    presence: Array  # The same, with each counting for less as it ages.
    last: Array
    recent: Array
    mean: Array
    slow: Array  # It shows a lasting violation that the noise hides from `mean`.
    noise: Array  # The variance of one batch's value.
    drift: Array  # The mean square by which `mean` has trailed the true value.
    widest: Array  # The largest distance from `recent` that a value has lately had.
    size: Array  # The largest magnitude that a value has lately had.
    infinite: Array  # The steps for which an infinite value still counts.
    streak: Array  # The batches in a row on which it has kept its sign.

    @property
    def ready(self) -> Array:
        return self.seen >= _WARM_UP

    @property
    def measured(self) -> Array:
        return (self.presence > _LEAST_PRESENCE) | (self.infinite > 0)


def blend(old: Array, new: Array, rate: Scalar, seen: Array, usable: Array) -> Array:
    """A running mean. It is a plain one at first, so that its start carries no bias."""
    return jnp.where(usable, old + jnp.maximum(rate, 1 / jnp.maximum(seen, 1)) * (new - old), old)


def tamed(old: Estimates, values: Array) -> Array:
    """The values with the wild ones clipped, and NaN where they are not finite."""
    most = jnp.maximum(_WIDENING * old.widest, _OUTLIER * jnp.sqrt(old.noise) + abs(old.recent))
    most = jnp.where(old.ready & (most > 0), most, jnp.inf)
    clipped = jnp.clip(values, old.recent - most, old.recent + most)
    # Until then, `recent` and `last` hold the first two values.
    median = jnp.clip(values, jnp.minimum(old.recent, old.last), jnp.maximum(old.recent, old.last))
    found = jnp.where(old.seen == _WARM_UP - 1, median, clipped)
    return jnp.where(jnp.isfinite(values), found, jnp.nan)


def observe(old: Estimates, raw: Array, ages: Array | bool) -> Estimates:
    """With a batch taken in. Rows that are not finite only grow older, if the step `ages` them."""
    values = tamed(old, raw)
    usable = jnp.isfinite(values)
    seen, presence = old.seen + usable, (1 - MEAN_RATE * ages) * old.presence + usable
    restarts, later = usable & (seen == _WARM_UP), usable & old.ready
    count = jnp.where(seen < _WARM_UP, seen, seen - (_WARM_UP - 1))
    gaps = jnp.stack([raw - old.last, raw - old.recent, old.last - old.recent])
    change = jnp.where(restarts, jnp.min(gaps**2, axis=0), (values - old.last) ** 2 / 2)
    # A batch's noise is independent of the past, so only real movement survives in this product.
    trailing = (values - old.mean) * (old.recent - old.mean)

    def peak(before: Array, now: Array, kept: float) -> Array:
        return jnp.where(later, jnp.maximum(kept * before, now), before)

    return Estimates(
        seen=seen,
        presence=presence,
        last=jnp.where(usable, values, old.last),
        recent=blend(old.recent, values, _RECENT_RATE, count, usable & (seen != _WARM_UP - 1)),
        mean=blend(old.mean, values, 0.0, jnp.minimum(presence, count), usable),
        slow=blend(old.slow, values, SLOW_RATE, count, usable),
        noise=blend(old.noise, change, _NOISE_RATE, count, later | restarts),
        drift=blend(old.drift, trailing, _DRIFT_RATE, count, later),
        widest=peak(old.widest, abs(values - old.recent), _NARROWING),
        size=peak(old.size, abs(values), 1 - SLOW_RATE),
        infinite=jnp.where(jnp.isinf(raw), _INFINITE_STEPS, jnp.maximum(old.infinite - ages, 0)),
        streak=jnp.where(values * old.last <= 0, 0, old.streak + usable),
    )


def standard_error(estimates: Estimates) -> Array:
    """Of `mean`, as an estimate of the present value. Infinite until the noise is known."""
    sampling = ratio(estimates.noise, estimates.presence, jnp.inf)
    return jnp.where(estimates.ready, jnp.sqrt(sampling + jnp.maximum(estimates.drift, 0)), jnp.inf)


def slow_standard_error(estimates: Estimates) -> Array:
    """Of `slow`, if the value has not changed."""
    batches = jnp.minimum(estimates.seen, 1 / SLOW_RATE)
    return standard_error(estimates) * jnp.sqrt(ratio(estimates.presence, batches, 1.0))
