"""The tests by which every supervisor tells progress from idling, and sees iterates diverge."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import largest
from jaxcon._problem.flat import huge
from jaxcon._problem.optimality import Tolerance

_POLISHING = 30  # Iterations without progress, after which an acceptable point is the answer.
_PROGRESS = 0.9  # A smaller gain could go on for ever without converging.
_DIVERGENCE_MARGIN = 1e3  # Iterates count as diverging this far short of `huge`.


def is_progress(error: Array, record: Array) -> Array:
    """Whether a KKT error is clearly below the least so far."""
    return error < _PROGRESS * record


def is_converged(error: Array, idle: Array, tolerance: Tolerance) -> Array:
    """For a first-order method, which may crawl between an acceptable error and its target."""
    return (error <= tolerance.target) | ((error <= tolerance.accept) & (idle >= _POLISHING))


def is_far(size: Array, start: Array) -> Array:
    """Whether an iterate of this size has left the start behind for good."""
    return size > huge(size) / _DIVERGENCE_MARGIN * jnp.maximum(1, largest(start))
