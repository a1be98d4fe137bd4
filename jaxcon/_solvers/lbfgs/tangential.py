"""The proximal step along the linearised constraints, with its L-BFGS correction."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import dot, epsilon, norm, ratio, select
from jaxcon._linalg.jacobian import Linearization
from jaxcon._problem.flat import FlatProblem
from jaxcon._solvers.first_order import full_prox
from jaxcon._solvers.lbfgs.state import LbfgsState
from jaxcon._steps.lengths import cap
from jaxcon._steps.projection import Projection, face_projector, project
from jaxcon._steps.secant import LONG, secant_step

# A projection has failed if it ends this share of its length from the linearised constraints.
_MOST_MISS = 0.1
_SIZE_GROWTH = 2  # Of the step size, where the secants show no curvature.
_SIZE_CUT = 10  # After a failed projection; and the most that the radius may cut it at once.
# The step size times the gradient stays within this many radii, or rounding would hide the step.
_MOST_RADII = 1e6


def tangential_step(
    problem: FlatProblem,
    state: LbfgsState,
    point: Linearization,
    gradient: Array,
    normal: Array,
    live: Array,
) -> tuple[Array, Array, Array]:
    """The whole step, `normal` included; the multipliers; and the next step size.

    A proximal-gradient step finds the face of the constraints, the bounds and the regulariser.
    The secant model corrects the step within that face, and a second projection restores them.
    """
    x, jacobian = state.x, point.jacobian
    achieved = jacobian.matvec(normal)
    target = jnp.where(problem.is_equality, achieved, jnp.maximum(achieved, -point.constraints))
    first = ratio(state.radius, norm(gradient), state.radius)
    size = jnp.where(jnp.isfinite(state.step_size), state.step_size, first)

    def proximal(size: Array, extra: Array | float, multipliers: Array) -> Projection:
        return project(
            jacobian,
            normal - size * gradient + extra,
            target,
            num_equalities=problem.num_equalities,
            prox=full_prox(problem, x, size),
            guess=size * multipliers,
            live=live,
        )

    plain = proximal(size, 0.0, state.multipliers)
    multipliers, along = plain.multipliers / size, plain.step - normal
    onto_face = face_projector(jacobian, plain, problem.num_equalities, full_prox(problem, x, size))
    in_face = onto_face(along)
    in_turn = len(x) >= LONG and problem.storage == "dense"
    modelled, model_size = secant_step(
        state.secants, onto_face, in_face / size, _SIZE_GROWTH * size, in_turn
    )
    shrink = cap(along, state.radius)
    correction = modelled * cap(modelled, state.radius) - shrink * in_face
    corrected = proximal(shrink * size, correction, multipliers).step

    def decrease(step: Array) -> Array:
        value = -dot(gradient + jacobian.rmatvec(multipliers), step - normal)
        if problem.regularizer is not None:
            value += problem.regularizer(x + normal) - problem.regularizer(x + step)
        return value

    def misses(step: Array) -> Array:
        """Whether a projection ended far from the linearised constraints."""
        gaps = problem.excess(jacobian.matvec(step) - target)
        distance = norm(ratio(gaps, jnp.sqrt(jacobian.squared_row_norms())))
        rounding = epsilon(x) ** 0.5 * (size * norm(gradient) + norm(normal) + norm(x))
        return distance > _MOST_MISS * norm(step - normal) + rounding

    # Clipping or a kink can spoil the corrected step.
    spoiled = (decrease(corrected) <= 0) & (decrease(plain.step) > 0)
    spoiled |= misses(corrected)
    step = jnp.where(spoiled, jnp.where(shrink < 1, normal + shrink * along, plain.step), corrected)
    most = jnp.minimum(ratio(size * state.radius, norm(along), jnp.inf), _MOST_RADII * first)
    found = step, multipliers, jnp.minimum(model_size, jnp.maximum(most, size / _SIZE_CUT))
    # Multipliers that have run away would spoil every later projection too.
    return select(
        misses(plain.step), (normal, jnp.zeros_like(multipliers), size / _SIZE_CUT), found
    )
