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

from jaxcon._arrays import Scalar, ratio, select
from jaxcon._linalg.cholesky import cholesky, cholesky_solve
from jaxcon._linalg.matrix import product
from jaxcon.optim._minibatch.estimates import Estimates, tamed
from jaxcon.optim._minibatch.probes import Response

# The constants come from a search over the tuning tasks of `benchmarks/training/minibatch.py`.
# A multiplier's size is its integral, plus this many of its units so that it can leave zero.
_LEAST_SIZE = 0.25
_CLOSING = 0.3  # κ. More would overshoot, as a momentum delays each step's effect.
# One standard deviation of noise may move λ by this many sizes, and any error by the second number.
_NOISE_LIMIT, _MOST_PUSH = 2.0, 1.0
# The observer corrects c by the first share of a surprise. It corrects λ* by the normal step for
# these shares of the error and of the surprise.
_LEVEL_RATE, _INTEGRAL_RATE, _SURPRISE_RATE = 0.4, 0.0043, 0.013
# In a step, that changes λ* by at most this share of its size, as B may be far off; or by this many
# times what noise alone would, since clipping a skewed noise would bias the mean.
_MOST_CHANGE, _QUIET = 0.005, 6.5
# Where B is overestimated, an error lasts. So λ* also grows by these shares of its size: the first
# if the error is clear of noise, and the second always. The error counts relative to itself, its
# noise and this many steps' worth of one unit, and as at most the last number.
_PERSISTENCE, _DRIFT, _LINEAR, _MOST_RELATIVE = 0.0025, 0.0075, 0.35, 6.0
_NEAR = 5.5  # An error that one unit would close in this many steps counts as noise does.
_LOOK_AHEAD = 2.5  # An error that is closing counts as it will be, lest the integral wind up.
# A momentum follows λ at about this rate, and has this many steps of its present fall yet to give.
_MOMENTUM, _PIPELINE = 0.12, 6.0
# To average noise away, the gains fall as 1 / √steps from either count to the last.
_SETTLING, _SETTLING_IF_ENDLESS, _SETTLED = 400, 100, 3000
# An inequality is held this many standard errors inside, for the batches so far and so many more.
_MARGIN, _MARGIN_DELAY = 2.3, 100
DOMINANT = 4.5  # From this many units on, a row outweighs the loss, and a margin would cost much.
# From this many on, a multiplier has run away. Once its row has room, it falls at the second rate.
HUGE, _UNWINDING = 30.0, 0.01
_MOST_UNITS = 1e4  # Beyond this, float32 would keep little of the loss's gradient.
_REGULARIZATION = 1.0  # Of B, beside its diagonal: the cosines between rows are only samples.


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
    endless: bool,
) -> tuple[Controller, Array]:
    """The next state and multipliers, after a step with the `applied` ones.

    The `estimates` are those from before this batch, so that on average the integral rests where
    the mean is held. The rows that are `free` in sign are equalities. An `endless` optimizer's
    steps never fall to zero, so it would go on following the noise in λ.
    """
    values = tamed(estimates, values)
    usable, (units, own, _) = jnp.isfinite(values), response
    deviation, load = jnp.sqrt(estimates.noise), ratio(abs(old.integral), units)
    settling = _SETTLING_IF_ENDLESS if endless else _SETTLING
    decay = gain * lax.rsqrt(1 + jnp.minimum(estimates.seen, _SETTLED) / settling)
    size = jnp.where(units > 0, _LEAST_SIZE * units + abs(old.integral), 0)
    batches = (estimates.seen + _MARGIN_DELAY) * (1 + (load / DOMINANT) ** 2) ** 2
    margin = jnp.where(free, 0, _MARGIN * deviation * lax.rsqrt(batches))
    known = old.level + margin
    # Near 1 if the error is clear of noise.
    signal = ratio(known**2, known**2 + estimates.noise + (_NEAR * units * own) ** 2)

    # The proportional gain is the normal step's κ / B, unless noise would then swamp λ.
    steep_decay = decay * jnp.sqrt(decay)
    noisy = ratio(_NOISE_LIMIT * steep_decay * size, deviation, jnp.inf)
    strength = jnp.where(estimates.ready, jnp.minimum(ratio(gain * _CLOSING, own), noisy), 0)
    normal_step = _normal_step(response, strength, (applied != 0) | free)

    surplus = old.surplus + _MOMENTUM * (applied - old.integral - old.surplus)
    fall = _fall(response, surplus)
    predicted = jnp.where(estimates.ready, old.level - fall, values)
    surprise = jnp.where(usable, values - predicted, 0)
    level = predicted + jnp.clip(_LEVEL_RATE * decay, 1 / (estimates.seen + 1), 1) * surprise

    trend = jnp.clip(estimates.recent - estimates.mean, -abs(known), abs(known))
    ahead = jnp.where(trend * known < 0, _LOOK_AHEAD * signal * trend, 0)
    error = jnp.where(usable, values + margin + ahead, 0)
    change = decay * normal_step(_INTEGRAL_RATE * error + _SURPRISE_RATE * surprise)
    of_noise = strength * deviation * decay * (_INTEGRAL_RATE + _SURPRISE_RATE)
    most = gain * _MOST_CHANGE * size + _QUIET * (1 - signal) * of_noise
    lasting = gain * _PERSISTENCE * signal + _DRIFT * steep_decay
    relative = ratio(error, abs(known) + deviation + _LINEAR * units * own)
    relative = jnp.clip(relative, -_MOST_RELATIVE, _MOST_RELATIVE)
    integral = old.integral + jnp.clip(change, -most, most) + lasting * size * relative
    integral *= jnp.where((load > HUGE) & (applied == 0), 1 - gain * _UNWINDING * signal, 1)
    limit = jnp.maximum(_MOST_UNITS * units, abs(old.integral))
    integral = jnp.clip(integral, jnp.where(free, -limit, 0), limit)

    push = normal_step(jnp.where(usable, level + margin - _PIPELINE * fall, 0))
    most = _MOST_PUSH * size
    multipliers = integral + jnp.clip(push, jnp.where(free, -most, -integral), most)
    new = select(usable, Controller(integral, level, surplus), old)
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
