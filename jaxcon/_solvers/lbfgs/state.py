"""What the iteration carries from one step to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import largest, norm
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.scaling import Units, first_order_units
from jaxcon._solvers import sampling
from jaxcon._solvers.protocol import WarmStart
from jaxcon._steps.secant import Secants

_FIRST_RADIUS = 0.1  # As a share of ‖x‖, or of the largest unit if x is near zero.


class Previous(NamedTuple):
    """The last iterate, and the step from it. Checkpoints hold these fields by name."""

    x: Array
    gradient: Array
    pull: Array
    promise: Array
    tangential: Array  # The lengths of the step's two parts.
    normal: Array

    @property
    def forces(self) -> Array:
        """Jᵀy there."""
        return self.pull

    @property
    def predicted_decrease(self) -> Array:
        """Of the linearised Lagrangian."""
        return self.promise

    def without_step(self) -> "Previous":
        zero = jnp.zeros_like(self.normal)
        return self._replace(promise=zero, tangential=zero)


class LbfgsState(NamedTuple):
    x: Array
    multipliers: Array
    units: Units
    previous: Previous
    secants: Secants
    step_size: Array
    radius: Array
    damping: Array  # Of the normal step.
    sampler: sampling.Sampler
    record: Array  # The least KKT error.
    idle: Array
    stuck: Array  # Iterations in a row at a stationary point of the violation.
    nudges: Array


def initial_state(problem: FlatProblem, warm: WarmStart | None) -> LbfgsState:
    x, zero, count = problem.start, problem.zeros(), jnp.int32(0)
    gradient = problem.gradient_sample(x)
    units, exact = first_order_units(problem, gradient), problem.oracle is None
    return LbfgsState(
        x=x,
        multipliers=problem.zeros(problem.num_rows) if warm is None else warm.multipliers,
        units=units,
        previous=Previous(x, gradient if exact else 0 * x, 0 * x, zero, zero, zero),
        secants=Secants.empty(x),
        step_size=zero + jnp.inf,
        radius=_FIRST_RADIUS * jnp.maximum(norm(x), largest(units.variables)),
        damping=zero,
        sampler=sampling.start(),
        record=zero + jnp.inf,
        idle=count,
        stuck=count,
        nudges=count,
    )
