"""ADIC's step, for the solver and the optimizer alike.

Numbers are those of the equations in Bellavia, Gratton, Morini and Toint's paper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, norm, scale
from jaxcon._steps.adagrad import OFFSET, adagrad_size
from jaxcon._steps.switching import switch


class Tangential(NamedTuple):
    step: PyTree
    measure: Array  # ω_T
    size: Array  # α_T


class Combined(NamedTuple):
    step: PyTree
    accumulator: Array  # Γ
    tangential: Array  # Whether the tangential step is part of it.


def projection_step(
    direction: PyTree, accumulator: Array, learning_rate: Scalar, *, offset: float = OFFSET
) -> Tangential:
    """(25) and (26), from the projection of minus the gradient on the linearised constraints."""
    measure = norm(direction)
    size = adagrad_size(accumulator, measure, learning_rate, offset)
    return Tangential(scale(direction, jnp.minimum(size, 1)), measure, size)


def combine(
    normal: PyTree, primal: Array, tangential: Tangential, accumulator: Array, switch_ratio: Scalar
) -> Combined:
    """Step 3: the normal step, plus the tangential one if the primal measure ω_N passes (3)."""
    taken = switch(primal, tangential.size * tangential.measure, switch_ratio)
    return Combined(
        jax.tree.map(lambda n, t: n + jnp.where(taken, t, 0), normal, tangential.step),
        accumulator + jnp.where(taken, tangential.measure**2, 0),
        taken,
    )
