"""Multipliers for minibatch constraints, with the gain of the Gauss-Newton normal step.

With λ* the multipliers at which the rows stand still, a step changes them by −B (λ − λ*), where
B = J P Jᵀ for the inner optimizer's preconditioner P. So λ = λ* + κ B⁻¹ c closes the share κ of a
violation c in each step, in any units and at any learning rate. Neither c nor λ* is known, so an
observer estimates both from how far each batch lies from what that model predicted.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import Scalar, ratio
from jaxcon._linalg.cholesky import cholesky, cholesky_solve
from jaxcon._linalg.matrix import product
from jaxcon.optim._minibatch.estimates import Estimates, tamed
from jaxcon.optim._minibatch.probes import Response

_CLOSING = 0.29
_NOISE_LIMIT = 1.6
_LEAST_SIZE = 0.2
_LEVEL_RATE = 0.33
_LEVEL_LEAD = 1.9
_INTEGRAL_RATE = 0.0037
_SURPRISE_RATE = 0.015
_MOST_CHANGE = 0.0051
_MOST_PUSH = 0.74
_PERSISTENCE = 0.0022
_DRIFT = 0.0062
_REGULARIZATION = 1.0
_LOOK_AHEAD = 2.4
_QUIET = 3.6
DOMINANT = 3.8
_SETTLING = 630.0
_SETTLED = 3000
_MARGIN = 2.3
_MARGIN_DELAY = 160.0
_MOST_UNITS = 10000.0
_NEAR = 5.3
_MOMENTUM = 0.12
_PIPELINE = 4.4
_LINEAR = 0.37
_LIMIT_POWER = 1.4
_DRIFT_POWER = 1.7


class Controller(NamedTuple):
    """For each row."""

    integral: Array  # The estimate of λ*.
    level: Array  # The estimate of c.
    surplus: Array  # The mean of λ − λ* that a momentum holds.


def update(
    old: Controller,
    applied: Array,
    values: Array,
    estimates: Estimates,
    response: Response,
    free: np.ndarray,
    gain: Scalar,
) -> tuple[Controller, Array]:
    """The next state and multipliers, after a step with the `applied` ones.

    The `estimates` are those from before this batch, so that on average the integral rests where
    the mean is held. The rows that are `free` in sign are equalities.
    """
    values = tamed(estimates, values)
    usable, (units, own, _) = jnp.isfinite(values), response
    deviation, load = jnp.sqrt(estimates.noise), ratio(abs(old.integral), units)
    decay = gain * lax.rsqrt(1 + jnp.minimum(estimates.seen, _SETTLED) / _SETTLING)
    size = jnp.where(units > 0, _LEAST_SIZE * units + abs(old.integral), 0)
    batches = (estimates.seen + _MARGIN_DELAY) * (1 + (load / DOMINANT) ** 2) ** 2
    margin = jnp.where(free, 0, _MARGIN * deviation * lax.rsqrt(batches))
    known = old.level + margin
    signal = ratio(known**2, known**2 + estimates.noise + (_NEAR * units * own) ** 2)  # Near 1 if the error is clear of noise.

    # The proportional gain is the normal step's κ / B, unless noise would then swamp λ.
    noisy = _NOISE_LIMIT * decay**_LIMIT_POWER
    strength = jnp.minimum(ratio(gain * _CLOSING, own), ratio(noisy * size, deviation, jnp.inf))
    strength = jnp.where(estimates.ready, strength, 0)
    normal_step = _normal_step(response, strength, free | (applied != 0))

    surplus = old.surplus + jnp.minimum(_MOMENTUM, 1) * (applied - old.integral - old.surplus)
    fall = _fall(response, surplus)
    predicted = old.level - fall
    predicted = jnp.where(estimates.ready, predicted, values)
    surprise = jnp.where(usable, values - predicted, 0)
    rate = jnp.maximum(_LEVEL_RATE * decay, _LEVEL_LEAD * strength * own)
    level = predicted + jnp.clip(rate, 1 / (estimates.seen + 1), 1) * surprise

    trend = jnp.clip(estimates.recent - estimates.mean, -abs(known), abs(known))
    ahead = jnp.where(trend * known < 0, _LOOK_AHEAD * signal * trend, 0)
    error = jnp.where(usable, values + margin + ahead, 0)
    change = decay * normal_step(_INTEGRAL_RATE * error + _SURPRISE_RATE * surprise)
    of_noise = strength * deviation * decay * (_INTEGRAL_RATE + _SURPRISE_RATE)
    most = gain * _MOST_CHANGE * size + _QUIET * (1 - signal) * of_noise
    lasting = gain * _PERSISTENCE * signal + _DRIFT * decay**_DRIFT_POWER
    relative = jnp.clip(ratio(error, abs(known) + deviation + _LINEAR * units * own), -6, 6)
    integral = old.integral + jnp.clip(change, -most, most) + lasting * size * relative
    limit = jnp.maximum(_MOST_UNITS * units, abs(old.integral))
    integral = jnp.clip(integral, jnp.where(free, -limit, 0), limit)

    push = jnp.minimum(normal_step(jnp.where(usable, level + margin - _PIPELINE * fall, 0)), _MOST_PUSH * size)
    multipliers = integral + jnp.maximum(push, jnp.where(free, -_MOST_PUSH * size, -integral))
    new = Controller._make(jnp.where(usable, *two) for two in zip((integral, level, surplus), old, strict=True))
    return new, jnp.where(usable, multipliers, applied)


def _fall(response: Response, surplus: Array) -> Array:
    """B (λ − λ*)."""
    if response.cosines is None:
        return response.own * surplus
    root = jnp.sqrt(response.own)
    return root * product(response.cosines, root * surplus)


def _normal_step(response: Response, strength: Array, active: Array) -> Callable[[Array], Array]:
    """From c to κ B⁻¹ c, where `strength` is what each row alone would have for κ / B."""
    if response.cosines is None:
        return lambda error: strength * error
    coupled = jnp.where(active[:, None] & active, response.cosines / (1 + _REGULARIZATION), 0)
    factor, root = cholesky(jnp.where(np.eye(len(active)), 1, coupled)), jnp.sqrt(strength)
    return lambda error: root * cholesky_solve(factor, root * error)
