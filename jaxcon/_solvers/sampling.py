"""How many samples of a noisy oracle an iteration averages.

The number grows whenever noise is most of what is left of the KKT residual. So early steps are
cheap, and the last ones rest on enough samples to be believed. A large sample is drawn only at a
feasible point, where the solve can end: the normal steps that lead there need no gradient.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import stack
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Residuals
from jaxcon._problem.oracle import CONFIDENCE, LEAST_SAMPLES, Estimate, estimate_gradient, stream

_FEWEST, _MOST = 4, 2**28  # Enough for an error bar; few enough to count in 32 bits.
_SAMPLES_PER_STEP = 50  # The budget is this many times `max_steps`.
_FOR_CURVATURE = 32  # Samples for a secant pair, whose noise mostly cancels.
_LARGE = 16 * LEAST_SAMPLES  # With as many, a small residual is no lucky draw.
# The error bar, in standard errors, with which a point will also pass the final test. That draws
# twice the samples, so its mean differs from ours by up to 4 √(1 + ½), and it adds its own bar.
_ERROR_BAR = 4 * 1.5**0.5 + CONFIDENCE * 0.5**0.5
# The sample grows while the residual is below the first share of itself plus that bar, and halves
# while it is above the second. Noise alone stays below the first, even in a thousand variables.
_NOISE_DOMINATES, _SIGNAL_DOMINATES = 0.4, 0.65
# It grows to the size that the tolerance calls for, times the first; but at most by the second,
# which halves the noise, as one step can the residual.
_SPARE, _MOST_GROWTH = 1.25, 4


class Sampler(NamedTuple):
    size: Array
    drawn: Array


class Trust(NamedTuple):
    samples: Array  # 1 if they all agreed.
    enough: Array  # Whether there were enough to stop on.
    settled: Array  # Whether noise is what is left, and is within its tolerance.


def start() -> Sampler:
    return Sampler(jnp.int32(_FEWEST), jnp.float32(0))


def is_exhausted(sampler: Sampler, max_steps: int) -> Array:
    return sampler.drawn > float(_SAMPLES_PER_STEP * max(max_steps, 1))


def is_costly(sampler: Sampler, max_steps: int) -> Array:
    """Whether the next sample should wait for a feasible point."""
    return (sampler.size >= _LARGE) | is_exhausted(sampler, max_steps)


def estimate(
    problem: FlatProblem, sampler: Sampler, x: Array, step: Array, wanted: Array
) -> Estimate:
    """From the sampler's size if it is `wanted`, and otherwise from the fewest."""
    count = jnp.where(wanted, sampler.size, _FEWEST)
    return estimate_gradient(problem, x, stream(problem, step), count)


def gradient_change(
    problem: FlatProblem, sampler: Sampler, x: Array, earlier: Array, exact: Array, step: Array
) -> Array:
    """∇f(x) - ∇f(earlier). An oracle gets the same keys at both, so most of its noise cancels."""
    if problem.oracle is None:
        return exact
    key, count = stream(problem, step), jnp.minimum(sampler.size, _FOR_CURVATURE)
    here, there = jax.vmap(lambda x: estimate_gradient(problem, x, key, count).gradient)(
        stack([x, earlier])
    )
    return here - there


def assess(
    problem: FlatProblem,
    sampler: Sampler,
    estimate: Estimate,
    measure: Callable[[Array | float], Residuals],
    noisy_tolerance: float,
    idle: Array,
) -> tuple[Residuals, Sampler, Trust]:
    """The residuals with their error bar, the next sample size, and what may be concluded.

    `idle` counts the iterations since the last progress.
    """
    mean = measure(0.0)
    if problem.oracle is None:
        return mean, sampler, Trust(jnp.int32(1), jnp.asarray(True), jnp.asarray(False))
    bound, count = measure(_ERROR_BAR * estimate.standard_error), sampler.size
    noisy = jnp.any(estimate.standard_error > 0)
    close = bound.stationarity <= noisy_tolerance
    grow = mean.stationarity < _NOISE_DOMINATES * bound.stationarity
    grow |= close & (count < LEAST_SAMPLES)
    shrink = (mean.stationarity > _SIGNAL_DOMINATES * bound.stationarity) & ~close
    needed = jnp.minimum(_SPARE * (bound.stationarity / noisy_tolerance) ** 2, _MOST_GROWTH)
    factor = jnp.where(grow, jnp.where(close, _MOST_GROWTH, needed), jnp.where(shrink, 0.5, 1))
    # Noise that is small beside the residual can still hide a flat direction, and stall the steps.
    fewest = jnp.maximum(_FEWEST, jnp.where(noisy, idle, 0))
    following = jnp.clip((factor * count.astype(factor.dtype)).astype(count.dtype), fewest, _MOST)
    return (
        bound,
        Sampler(following, sampler.drawn + count.astype(jnp.float32)),
        Trust(
            samples=jnp.where(noisy, count, 1),
            enough=count >= LEAST_SAMPLES,
            settled=noisy & close & (count >= _LARGE),
        ),
    )
