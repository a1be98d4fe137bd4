"""Multipliers for minibatch constraints, with the gain of the Gauss-Newton normal step.

With λ* the multipliers at which the rows stand still, a step changes them by −B (λ − λ*), where
B = J P Jᵀ for the inner optimizer's preconditioner P. So λ = λ* + κ B⁻¹ c closes the share κ of a
violation c in each step, in any units and at any learning rate. Neither c nor λ* is known, so an
observer estimates both from how far each batch lies from what that model predicted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import Scalar, ratio
from jaxcon._linalg.cholesky import cholesky, cholesky_solve
from jaxcon._linalg.matrix import product
from jaxcon.optim._minibatch.estimates import Estimates
from jaxcon.optim._minibatch.probes import Response

_CLOSING = 0.14
_NOISE_LIMIT = 3.0
_SIGNAL_LIMIT = 3.0
_LIMIT_POWER = 1.5
_LEAST_SIZE = 0.09
_LEVEL_RATE = 0.085
_LEVEL_LEAD = 4.0
_INTEGRAL_RATE = 0.008
_SURPRISE_RATE = 0.011
_SURPRISE_SHARE = 0.13
_MOST_CHANGE = 0.009
_MOST_PUSH = 1.0
_PERSISTENCE = 0.003
_DRIFT = 0.009
_REGULARIZATION = 0.62
_RESOLUTION = 0.5
_PATIENCE = 1.0
_LOOK_AHEAD = 2.0
_QUIET = 5.0
DOMINANT = 6.0
_SETTLING = 600
_SETTLED = 3000
_MARGIN = 1.6
_MARGIN_DELAY = 100
_MOST_UNITS = 10000.0
_FLAT = 0.7
_LINEAR = 0.2
_DRIFT_POWER = 2.0


class Controller(NamedTuple):
    """For each row."""

    integral: Array  # The estimate of λ*.
    level: Array  # The estimate of c.


def update(
    old: Controller,
    applied: Array,
    values: Array,
    estimates: Estimates,
    response: Response,
    least_units: Array,
    free: np.ndarray,
    gain: Scalar,
) -> tuple[Controller, Array]:
    """The next state and multipliers, after a step with the `applied` ones.

    The `estimates` are those from before this batch, so that on average the integral rests where
    the mean is held. The rows that are `free` in sign are equalities.
    """
    usable, (units, own, cosines) = jnp.isfinite(values), response
    deviation, load = jnp.sqrt(estimates.noise), ratio(abs(old.integral), units)
    decay = gain * lax.rsqrt(1 + jnp.minimum(estimates.seen, _SETTLED) / _SETTLING)
    size = jnp.where(units > 0, _LEAST_SIZE * units + abs(old.integral), 0)
    batches = (estimates.seen + _MARGIN_DELAY) * (1 + (load / DOMINANT) ** 2) ** 2
    margin = jnp.where(free, 0, _MARGIN * deviation * lax.rsqrt(batches))
    known = old.level + margin
    signal = ratio(known**2, known**2 + estimates.noise)
    noisy = _NOISE_LIMIT * decay**_LIMIT_POWER + _SIGNAL_LIMIT * signal
    strength = jnp.minimum(ratio(gain * _CLOSING, own), ratio(noisy * size, deviation, jnp.inf))
    strength = jnp.where(estimates.ready, strength, 0)
    closing, root, active = strength * own, jnp.sqrt(strength), free | (applied != 0)

    surplus = applied - old.integral
    if cosines is None:
        fall, newton = own * surplus, lambda error: strength * error
    else:
        fall = jnp.sqrt(own) * product(cosines, jnp.sqrt(own) * surplus)
        coupled = jnp.where(active[:, None] & active, cosines / (1 + _REGULARIZATION), 0)
        factor = cholesky(jnp.where(jnp.eye(len(own), dtype=bool), 1, coupled))
        newton = lambda error: root * cholesky_solve(factor, root * error)  # noqa: E731

    predicted = jnp.where(estimates.ready, old.level - fall, values)
    surprise = jnp.where(usable, values - predicted, 0)
    rate = jnp.maximum(_LEVEL_RATE * decay, _LEVEL_LEAD * closing)
    level = predicted + jnp.clip(rate, 1 / (estimates.seen + 1), 1) * surprise

    error = jnp.where(usable, values + margin, 0)
    trend = estimates.recent - estimates.mean
    error += jnp.where(
        usable & (trend * known < 0),
        _LOOK_AHEAD * signal * jnp.clip(trend, -abs(known), abs(known)),
        0,
    )
    of_error = _INTEGRAL_RATE * decay
    of_surprise = jnp.maximum(_SURPRISE_RATE * decay, _SURPRISE_SHARE * closing)
    most = gain * _MOST_CHANGE * size + _QUIET * (1 - signal) * strength * deviation * (
        of_error + of_surprise
    )
    change = jnp.clip(newton(of_error * error + of_surprise * surprise), -most, most)
    lasting = gain * _PERSISTENCE * signal + _DRIFT * decay**_DRIFT_POWER
    change += lasting * size * jnp.clip(ratio(error, abs(known) + deviation + _LINEAR * units * own), -6, 6)
    resolved = abs(known) > _RESOLUTION * units * own
    weight = jnp.where(resolved, 0, _FLAT * ratio(abs(old.integral), least_units) / DOMINANT)
    falling = jnp.maximum(
        ratio(abs(estimates.mean) - abs(estimates.recent), abs(estimates.mean)), 0
    )
    weight += load * _PATIENCE * signal**2 * falling
    integral = old.integral + change / jnp.where(
        change * old.integral > 0, jnp.maximum(1, weight**2), 1
    )
    limit = jnp.maximum(_MOST_UNITS * units, abs(old.integral))
    integral = jnp.clip(integral, jnp.where(free, -limit, 0), limit)

    push = jnp.minimum(newton(jnp.where(usable, level + margin, 0)), _MOST_PUSH * size)
    multipliers = integral + jnp.maximum(push, jnp.where(free, -_MOST_PUSH * size, -integral))
    new = Controller(jnp.where(usable, integral, old.integral), jnp.where(usable, level, old.level))
    return new, jnp.where(usable, multipliers, applied)
