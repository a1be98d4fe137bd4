"""Multipliers for minibatch constraints, from a PI controller with no units.

A row's error is measured against its own root mean square, and changes its multiplier by a share
of the multiplier's own size. So the loop's gain is a pure number, the same for every problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import ratio
from jaxcon.optim._estimates import Estimates, blend

# The integral gains: one for noise, which falls as the run goes on, and one for an error that
# keeps its sign.
_NOISE_GAIN, _SIGNAL_GAIN = 0.014, 0.014
# The proportional gain damps the loop. An error that keeps its sign adds up to the second number
# of units at once, as a penalty would, so that a clear violation need not wait for the integral.
_DAMPING_GAIN, _PENALTY_GAIN = 0.5, 0.8
# After this many batches the gains stop falling, or a long run would lose its damping. The second
# integral gain then falls to this share, to match the damping that is left.
_SETTLED, _LATE_SHARE = 3000, 0.5
# A multiplier's size counts as at least this many units, so that it can leave zero.
_LEAST_SIZE = 0.1
# The error's mean square spans about fifteen batches. With no noise it would vanish and the loop
# would ring, so a share of the whole run's is added.
_SQUARE_RATE, _RUN_SHARE = 0.07, 0.05
# One batch counts for at most this many root mean squares. A tighter clip would bias the mean.
_OUTLIER = 8.0
# An inequality is held this many standard errors of the run's mean inside its limit, as if the run
# were this many batches longer. Otherwise it would end outside half the time.
_MARGIN, _MARGIN_DELAY = 3.0, 300
# Past this many units a row outweighs the loss. Its margin is then given up, as the two sides of
# a narrow interval need, and the gradient is scaled back, so that the inner optimizer stays stable.
_DOMINANT = 6.0
# At this many units, the loss is about as small beside the row as a long sum's rounding.
_MOST_UNITS = 1e4


class Controller(NamedTuple):
    """For each row."""

    integral: Array
    square: Array  # The error's mean square over the last few batches.
    run_square: Array  # The same over all batches.


def start(zeros: Array) -> Controller:
    return Controller._make(zeros for _ in Controller._fields)


def calmness(estimates: Estimates, settling: int) -> Array:
    """A factor for the gains. It falls from about `settling` batches on, to average more noise."""
    return lax.rsqrt(1 + jnp.minimum(estimates.seen, _SETTLED) / settling)


def advance(
    old: Controller,
    values: Array,
    before: Estimates,
    after: Estimates,
    units: Array,
    free: np.ndarray,
    calm: Array,
) -> tuple[Controller, Array]:
    """The next state and multipliers. The rows that are `free` in sign are equalities.

    Every gain is set from earlier batches, so on average the integral rests where the mean is held.
    """
    usable, load = jnp.isfinite(values), ratio(old.integral, units)
    batches = (before.seen + _MARGIN_DELAY) * (1 + (load / _DOMINANT) ** 2) ** 2
    margin = jnp.where(free, 0, _MARGIN * jnp.sqrt(before.noise / batches))
    error, level = jnp.where(usable, values + margin, 0), before.recent + margin

    signal = jnp.minimum(ratio(level**2, old.square), 1)
    square = jnp.maximum(old.square + _RUN_SHARE * old.run_square, (error / _OUTLIER) ** 2)
    per_spread = jnp.where(old.run_square > 0, lax.rsqrt(square), 0)
    size = _LEAST_SIZE * units + jnp.abs(old.integral)
    # The integral gain falls faster than the proportional one, which keeps the damping as it is.
    late = jnp.clip(_SETTLED / (before.seen + 1), _LATE_SHARE, 1)
    gain = _NOISE_GAIN * calm**2 + _SIGNAL_GAIN * signal * late
    integral = old.integral + gain * size * error * per_spread
    most = jnp.maximum(_MOST_UNITS * units, jnp.abs(old.integral))
    integral = jnp.clip(integral, jnp.where(free, -most, 0), most)
    push = (_DAMPING_GAIN * size + _PENALTY_GAIN * signal * units) * calm
    multipliers = integral + push * (after.recent + margin) * per_spread
    squares = (
        blend(old.square, error**2, _SQUARE_RATE, after.seen, usable),
        blend(old.run_square, error**2, 0.0, after.seen, usable),
    )
    return Controller(integral, *squares), jnp.where(free, multipliers, jnp.maximum(multipliers, 0))


def shrinkage(controller: Controller, units: Array) -> Array:
    """The factor, at most 1, for the gradient that the inner optimizer is given."""
    return lax.rsqrt(jnp.maximum(1, jnp.sum(ratio(controller.integral, units) ** 2) / _DOMINANT**2))
