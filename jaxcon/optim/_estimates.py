"""Running means of the values that minibatch constraints had, and how far off they may be."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import Scalar, ratio

# The means forget at these rates, so they span about 15, 50 and 500 steps.
_RECENT_RATE, _MEAN_RATE, _SLOW_RATE = 0.07, 0.02, 0.002
# Second moments are noisier, and span about 100.
_MOMENT_RATE = 0.01


class Estimates(NamedTuple):
    """For each row."""

    seen: Array  # The batches on which it was finite.
    presence: Array  # The same, with each counting for less as it ages.
    last: Array
    recent: Array  # For the controller. It follows more closely the less noise there is.
    mean: Array
    slow: Array  # It shows a lasting violation that the noise hides from `mean`.
    noise: Array  # The variance of one batch's value.
    drift: Array  # The mean square by which `mean` has trailed the true value.


def start(zeros: Array) -> Estimates:
    return Estimates._make(zeros for _ in Estimates._fields)


def blend(old: Array, new: Array, rate: Scalar, seen: Array, usable: Array) -> Array:
    """A running mean. It is a plain one at first, so that its start carries no bias."""
    return jnp.where(usable, old + jnp.maximum(rate, 1 / jnp.maximum(seen, 1)) * (new - old), old)


def observe(old: Estimates, values: Array, calm: Array) -> Estimates:
    """With a batch taken in. Rows that are not finite only grow older. `calm` slows `recent`."""
    usable = jnp.isfinite(values)
    seen, presence = old.seen + usable, (1 - _MEAN_RATE) * old.presence + usable
    later = usable & (old.seen > 0)
    # A batch's noise is independent of the past, so only real movement survives in this product.
    trailing = (values - old.mean) * (old.recent - old.mean)
    moving = ratio(jnp.maximum(old.drift, 0), old.noise) ** 2
    rate = jnp.maximum(_RECENT_RATE * calm, 1 - 1 / (1 + moving))
    return Estimates(
        seen=seen,
        presence=presence,
        last=jnp.where(usable, values, old.last),
        recent=blend(old.recent, values, rate, seen, usable),
        mean=blend(old.mean, values, 0.0, presence, usable),
        slow=blend(old.slow, values, _SLOW_RATE, seen, usable),
        noise=blend(old.noise, (values - old.last) ** 2 / 2, _MOMENT_RATE, old.seen, later),
        drift=blend(old.drift, trailing, _MOMENT_RATE, old.seen, later),
    )


def standard_error(estimates: Estimates) -> Array:
    """Of `mean`, as an estimate of the present value. Infinite until two batches are seen."""
    sampling = ratio(estimates.noise, estimates.presence, jnp.inf)
    return jnp.where(
        estimates.seen > 1, jnp.sqrt(sampling + jnp.maximum(estimates.drift, 0)), jnp.inf
    )


def slow_standard_error(estimates: Estimates) -> Array:
    """Of `slow`, if the value has not changed."""
    batches = jnp.minimum(estimates.seen, 1 / _SLOW_RATE)
    return standard_error(estimates) * jnp.sqrt(ratio(estimates.presence, batches, 1.0))
