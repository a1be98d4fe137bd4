"""How far a step goes: Armijo's rule, caps on its length, and the rules of interior methods."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, dot, norm, ratio, while_loop

ARMIJO = 1e-4  # The usual share of the predicted decrease that a step must achieve.
MOST_HALVINGS = 40  # To 1e-12 of the first length.
REACH = 10.0  # No step is longer than this many times the size of x.
KEPT = 0.01  # An interior step keeps this share of each gap (1 - τ_min in Wächter and Biegler, 8).
# Mehrotra's centring is this power of the fall in complementarity that the predictor reaches.
CENTRING_POWER = 3


def to_boundary(values: Array, change: Array, kept: Scalar = KEPT) -> Array:
    """The fraction-to-the-boundary rule: the longest step up to 1 that keeps values positive."""
    return 1 / jnp.max(-change / ((1 - kept) * values), initial=1.0)


def backtrack(accepts: Callable[[Array], Array], first: Array, live: Array) -> Array:
    """The first of `first`, `first` / 2, ... that is accepted; 0 if none is, or if not `live`."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, length, _ = carry
        return count + 1, length / 2, accepts(length / 2)

    start = (jnp.int32(0), 2 * first, jnp.asarray(False))
    _, length, accepted = while_loop(
        lambda carry: live & ~carry[2] & (carry[0] < MOST_HALVINGS), attempt, start, live
    )
    return jnp.where(accepted, length, 0)


def armijo(
    residual_at: Callable[[Array], Array], residual: Array, change: Array, first: Array, live: Array
) -> Array:
    """Backtrack on ½‖residual‖², whose linear model changes by `change` over a step of length 1."""
    start, slope = dot(residual, residual) / 2, dot(residual, change)

    def accepts(length: Array) -> Array:
        return norm(residual_at(length)) ** 2 / 2 <= start + ARMIJO * length * slope

    return backtrack(accepts, first, live & (slope < 0))


def cap(step: PyTree, most: Scalar) -> Array:
    """The factor up to 1 that makes a step no longer than `most`."""
    return jnp.minimum(1, ratio(most, norm(step), 1.0))
