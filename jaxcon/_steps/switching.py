"""ADSWITCH's iteration, for the solver and the optimizer alike."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, add, norm, scale, select, when
from jaxcon._linalg.jacobian import Jacobian, least_shift
from jaxcon._steps.lengths import armijo, cap
from jaxcon._steps.normal import normal_direction
from jaxcon._steps.projection import project
from jaxcon._steps.tangential import adagrad_size

_DAMPING, _NORMAL_REACH = 1e-5, 1e3  # The paper's δ and θ.


class Switched(NamedTuple):
    step: PyTree
    accumulator: Array
    multipliers: Array
    projected_gradient: PyTree
    tangential: Array


def is_nearly_feasible(primal: Array, length: Array, switch_ratio: Scalar) -> Array:
    """The switch of ADSWITCH and ADIC: infeasibility is at most β times the tangential step."""
    return primal <= switch_ratio * length


def switch(
    constraints_at: Callable[[PyTree], Array],
    x: PyTree,
    gradient: PyTree,
    constraints: Array,
    jacobian: Jacobian,
    accumulator: Array,
    learning_rate: Scalar,
    switch_ratio: Scalar,
    normal_step: str,
    live: Array | bool = True,
) -> Switched:
    """One iteration of Algorithm 2.1 of Gratton and Toint."""
    rough = project(jacobian, scale(gradient, -1.0), jnp.zeros_like(constraints))
    # Projecting twice is as accurate as the paper's QR. AdaGrad's early steps amplify any leak.
    descent = project(jacobian, rough.step, jnp.zeros_like(constraints))
    measure = norm(descent.step)
    size = adagrad_size(accumulator, measure, learning_rate)
    nearly_feasible = is_nearly_feasible(norm(constraints), size * measure, switch_ratio)

    def normal(_: PyTree) -> PyTree:
        damping = jnp.maximum(_DAMPING, least_shift(jacobian))
        direction = normal_direction(normal_step, jacobian, constraints, x, damping)
        length = armijo(
            lambda length: constraints_at(add(x, direction, length)),
            constraints,
            jacobian.matvec(direction),
            cap(direction, _NORMAL_REACH * norm(jacobian.rmatvec(constraints))),
            ~nearly_feasible & live,
        )
        return scale(direction, length)

    return Switched(
        step=when(~nearly_feasible & live, normal, scale(descent.step, size)),
        accumulator=select(nearly_feasible, accumulator + measure**2, accumulator),
        multipliers=rough.multipliers + descent.multipliers,
        projected_gradient=scale(descent.step, -1.0),
        tangential=nearly_feasible,
    )
