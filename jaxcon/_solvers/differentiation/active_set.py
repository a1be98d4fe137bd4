"""Deciding which rows and bounds are active at a solution."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, concatenate, epsilon, finite_or, select, while_loop
from jaxcon._linalg.matrix import scaled
from jaxcon._problem.scaling import Units
from jaxcon._solvers.conclusion import Point
from jaxcon._steps.active_set import (
    Active,
    ActiveSystem,
    Linearization,
    natural_step_size,
    typical_force,
)

# Only a constraint whose force and distance are both below this, in natural units, is in doubt.
_DOUBTFUL = 1e-2
# It changes sides if Newton's step takes its force or its distance past zero by this share of it.
_OVERSHOOT = 0.1
# A step that crosses a limit by fewer ulps of its unit than this has not crossed it.
_ROUNDING_ULPS = 10
# Each guess costs a factorisation, and at a kink the guesses would alternate for ever.
_MOST_GUESSES = 3


def decide(near: Linearization, point: Point, units: Units) -> tuple[Active, PyTree, Array]:
    """The active set, its factorisation, and the Newton step that it gives.

    An interior method leaves a small force on every constraint and a small gap, so sizes alone
    cannot tell a variable just off its bound from one just on it. Newton's step for a guess can.
    """
    problem, at, length = near.problem, near.at, units.variables
    force, step_size = typical_force(at.gradient, units), natural_step_size(at.gradient, units)
    steepness = scaled(at.jacobian, jnp.ones_like(at.constraints), length).largest(axis=1)
    distances = -at.constraints, point.x - problem.lower, problem.upper - point.x
    forces = point.multipliers, point.lower, point.upper
    unit_distances = steepness, length, length
    # Near a bound, x log x curves so much that it holds x off by itself.
    stiffness = jnp.maximum(force / length**2, finite_or(jnp.abs(at.hessian.diagonal()), 0.0))
    rows = point.multipliers * steepness**2 > force * jnp.maximum(distances[0], 0)
    lower, upper = (forces[side] > stiffness * distances[side] for side in (1, 2))
    fixed = problem.lower == problem.upper
    guess = Active(rows | problem.is_equality, lower | (fixed & ~upper), upper, step_size)

    def revised(active: Active, step: Array) -> Active:
        dx, dy = jnp.split(step, [problem.size])
        lagrangian_gradient = (
            near.lagrangian_gradient + at.hessian.matvec(dx) + at.jacobian.rmatvec(dy)
        )
        sides = []
        for old, held, distance, unit, new_held, moved, settled in zip(
            active[:3],
            forces,
            distances,
            unit_distances,
            (point.multipliers + dy, lagrangian_gradient, -lagrangian_gradient),
            (-at.jacobian.matvec(dx), dx, -dx),
            (problem.is_equality, fixed, fixed),
            strict=True,
        ):
            doubtful = ~settled & (held * unit < _DOUBTFUL * force) & (distance < _DOUBTFUL * unit)
            margin = _OVERSHOOT * jnp.abs(distance) + _ROUNDING_ULPS * epsilon(dx) * unit
            wrong = jnp.where(old, new_held < -_OVERSHOOT * held, distance + moved < -margin)
            sides.append(old ^ (doubtful & wrong))
        return Active(sides[0], sides[1], sides[2] & ~sides[1], active.step_size)

    def attempt(carry: tuple[Array, Active, PyTree]) -> tuple[Array, Active, PyTree]:
        count, active, _ = carry
        system = ActiveSystem(near, active, units)
        factor = system.factorize()
        step = system.newton_step(factor)
        following = revised(active, step)
        changed = jnp.any(
            concatenate([a != b for a, b in zip(following[:3], active[:3], strict=True)])
        )
        again = changed & (count + 1 < _MOST_GUESSES)
        return (
            jnp.where(again, count + 1, _MOST_GUESSES),
            select(again, following, active),
            (factor, step),
        )

    no_choice = not problem.has_bounds and problem.num_rows == problem.num_equalities
    if no_choice or problem.prox is not None:  # A proximal step lands exactly on its bounds.
        system = ActiveSystem(near, guess, units)
        factor = system.factorize()
        return guess, factor, system.newton_step(factor)
    shapes = jax.eval_shape(lambda: ActiveSystem(near, guess, units).factorize())
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), near.solution
    _, active, found = while_loop(
        lambda carry: carry[0] < _MOST_GUESSES, attempt, (jnp.int32(0), guess, blank)
    )
    return active, found[0], found[1]
