"""The Levenberg-Marquardt normal step, and the proximal step with its L-BFGS correction."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import dot, epsilon, finite_or, largest, norm, ratio, select
from jaxcon._linalg.jacobian import Linearization, least_shift
from jaxcon._problem.box import step_prox
from jaxcon._problem.flat import FlatProblem
from jaxcon._solvers.first_order import box_of, full_prox, move
from jaxcon._solvers.lbfgs.state import LONG, LbfgsState, secant_step
from jaxcon._steps.lengths import REACH, armijo, cap
from jaxcon._steps.normal import gauss_newton, normal_direction
from jaxcon._steps.projection import Projection, face_projector, project

_NEGLIGIBLE_ULPS = 100  # A line search along a shorter step would see only rounding.
# The damping rises tenfold after a step that was cut below this share, and falls fivefold after a
# whole one. It is relative to the steepest row, so at its most the step is one of steepest descent.
_CUT, _RAISE, _LOWER, _MOST_DAMPING = 0.3, 10, 5, 1e2
# A damping of zero first rises to this times epsilon to this power, just enough to be felt.
_FIRST_DAMPING, _FIRST_DAMPING_POWER = 100, 0.7
# After a NaN, the damping rises by this factor, and to at least the second.
_RAISE_AFTER_NAN, _LEAST_AFTER_NAN = 100, 1e-2
# A projection has failed if it ends this share of its length from the linearised constraints.
_MOST_MISS = 0.1
_SIZE_GROWTH = 2  # Of the step size, where the secants show no curvature.
_SIZE_CUT = 10  # After a failed projection; and the most that the radius may cut it at once.
# The step size times the gradient stays within this many radii, or rounding would hide the step.
_MOST_RADII = 1e6


class Normal(NamedTuple):
    step: Array
    share: Array  # Of the full step.
    flat: Array  # Whether the violation is stationary.
    direction: Array  # The full step, which is NaN if its system was not solved.
    helps: Array  # Whether it lowers the violation by more than rounding.


def normal_step(
    problem: FlatProblem, state: LbfgsState, point: Linearization, kind: str, live: Array
) -> Normal:
    x, rows = state.x, state.units.rows
    excess = problem.excess(point.constraints) / rows
    if not problem.num_rows:
        return Normal(0 * x, problem.zeros() + 1, jnp.asarray(False), 0 * x, jnp.asarray(False))
    steepest = jnp.max(point.jacobian.squared_row_norms() / rows**2)
    damping = jnp.maximum(state.damping * steepest * rows**2, least_shift(point.jacobian))
    if kind == "gauss_newton":
        box = step_prox(x, box_of(problem))
        found = gauss_newton(
            point.jacobian, point.constraints, x, damping, problem.num_equalities, box, live
        )
    else:
        found = normal_direction(kind, point.jacobian, point.constraints, x, damping, 1 / rows)
    direction = finite_or(found, 0.0)
    change = point.jacobian.matvec(direction) / rows
    negligible = norm(direction) <= _NEGLIGIBLE_ULPS * epsilon(x) * norm(x)
    longest = cap(direction, REACH * jnp.maximum(norm(x), largest(state.units.variables)))

    def excess_at(length: Array) -> Array:
        return problem.excess(problem.constraints(move(problem, x, length * direction))) / rows

    length = armijo(excess_at, excess, change, longest, live & ~negligible)
    length = jnp.where(negligible, 1, length)
    flat = -length * dot(excess, change) <= epsilon(x) ** 0.5 * dot(excess, excess)
    return Normal(length * direction, length, flat, found, ~flat & ~negligible)


def next_damping(damping: Array, length: Array, distance: Array) -> Array:
    """Levenberg and Marquardt's rule."""
    cut = (length < _CUT) & (distance > 0)
    first = _FIRST_DAMPING * epsilon(damping) ** _FIRST_DAMPING_POWER
    raised = jnp.clip(_RAISE * damping, first, _MOST_DAMPING)
    return jnp.where(cut, raised, jnp.where(length < 1, damping, damping / _LOWER))


def damping_after_nan(damping: Array) -> Array:
    return jnp.maximum(_RAISE_AFTER_NAN * damping, _LEAST_AFTER_NAN)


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

    solve = partial(project, jacobian, live=live, extent=norm(x) if problem.prox else 0.0)

    def proximal(size: Array, extra: Array | float, multipliers: Array) -> Projection:
        wanted, prox = normal - size * gradient + extra, full_prox(problem, x, size)
        return solve(wanted, target, problem.num_equalities, prox=prox, guess=size * multipliers)

    plain = proximal(size, 0.0, state.multipliers)
    multipliers, along = plain.multipliers / size, plain.step - normal
    onto_face = face_projector(jacobian, plain, problem.num_equalities, full_prox(problem, x, size))
    in_face = onto_face(along)
    in_turn = len(x) >= LONG and problem.storage == "dense"
    fallback = jnp.minimum(_SIZE_GROWTH * size, state.secants.spectral_size())
    modelled, model_size = secant_step(state.secants, onto_face, in_face / size, fallback, in_turn)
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
