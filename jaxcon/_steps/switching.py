"""The choice between the tangential and the normal step, in ADSWITCH and in ADIC.

Numbers are those of the equations in Bellavia, Gratton, Morini and Toint's paper.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, norm, scale, select, when
from jaxcon._linalg.jacobian import Linearization
from jaxcon._steps.adagrad import OFFSET, adagrad_size
from jaxcon._steps.linearization import project_on_tangent
from jaxcon._steps.normal import normal_step


def switch(infeasibility: Array, length: Array, ratio: Scalar = 0.01) -> Array:
    """Whether to take a tangential step of this length: infeasibility ≤ β · length.

    This is the test of ADSWITCH (Gratton and Toint), with ‖c‖ as the infeasibility, and (3) of ADIC
    (Bellavia, Gratton, Morini and Toint). `ratio` is β.
    """
    return infeasibility <= ratio * length


class SwitchedState(NamedTuple):
    """That of a tangential step under a switch."""

    tangential: PyTree
    waited: Array  # Whether the last update did not take it.


class Switched(NamedTuple):
    step: PyTree
    accumulator: Array
    multipliers: Array
    projected_gradient: PyTree
    tangential: Array


def adswitch_step(
    constraints: Callable[[PyTree], Array],
    x: PyTree,
    rows: Linearization,
    gradient: PyTree,
    accumulator: Array,
    *,
    learning_rate: Scalar,
    switch_ratio: Scalar,
    offset: float = OFFSET,
    live: Array | bool = True,
    **of_normal_step: Any,
) -> Switched:
    """One iteration of Algorithm 2.1 of Gratton and Toint."""
    projected, multipliers = project_on_tangent(rows, gradient)
    measure = norm(projected)
    size = adagrad_size(accumulator, measure, learning_rate, offset)
    tangential = switch(norm(rows.constraints), size * measure, switch_ratio)

    def normal(_: PyTree) -> PyTree:
        return normal_step(constraints, x, rows, live=~tangential & live, **of_normal_step)

    return Switched(
        step=when(~tangential & live, normal, scale(projected, -size)),
        accumulator=select(tangential, accumulator + measure**2, accumulator),
        multipliers=multipliers,
        projected_gradient=projected,
        tangential=tangential,
    )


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
