"""The objective's gradient as a mean of samples, with its error bar."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._problem.flat import FlatProblem

# A verdict on a noisy gradient rests on at least this many samples, and allows for this many
# standard errors.
LEAST_SAMPLES = 64
CONFIDENCE = 3.0


class Estimate(NamedTuple):
    gradient: Array
    standard_error: Array  # For each variable; exactly zero if all samples agreed.


def estimate_gradient(problem: FlatProblem, x: Array, key: Array | None, count: Array) -> Estimate:
    """The mean of `count` samples of the oracle, or without one the exact gradient."""
    oracle = problem.oracle
    if oracle is None:
        return Estimate(problem.gradient(x), jnp.zeros_like(x))
    assert key is not None

    def draw(index: Array, moments: tuple[Array, Array]) -> tuple[Array, Array]:
        mean, squares = moments  # Welford's update.
        sample = oracle(x, jax.random.fold_in(key, index))
        updated = mean + (sample - mean) / (index + 1).astype(x.dtype)
        return updated, squares + (sample - mean) * (sample - updated)

    mean, squares = lax.fori_loop(jnp.int32(0), count, draw, (jnp.zeros_like(x),) * 2)
    samples = count.astype(x.dtype)
    return Estimate(mean, jnp.sqrt(jnp.abs(squares) / jnp.maximum(samples * (samples - 1), 1)))


def stream(problem: FlatProblem, index: Array | int) -> Array | None:
    """An independent key for each index, or None without an oracle."""
    return None if problem.key is None else jax.random.fold_in(problem.key, index)
