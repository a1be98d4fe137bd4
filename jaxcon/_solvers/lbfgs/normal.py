"""The Levenberg-Marquardt step towards feasibility."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import dot, epsilon, finite_or, largest, norm
from jaxcon._linalg.jacobian import Linearization, least_shift
from jaxcon._problem.flat import FlatProblem
from jaxcon._solvers.first_order import box_prox, move
from jaxcon._solvers.lbfgs.state import LbfgsState
from jaxcon._steps.lengths import REACH, armijo, cap
from jaxcon._steps.normal import gauss_newton, normal_direction

_NEGLIGIBLE_ULPS = 100  # A line search along a shorter step would see only rounding.
# The damping rises tenfold after a step that was cut below this share, and falls fivefold after a
# whole one. It is relative to the steepest row, so at its most the step is one of steepest descent.
_CUT, _RAISE, _LOWER, _MOST_DAMPING = 0.3, 10, 5, 1e2
# A damping of zero first rises to this times epsilon to this power, just enough to be felt.
_FIRST_DAMPING, _FIRST_DAMPING_POWER = 100, 0.7
# After a NaN, the damping rises by this factor, and to at least the second.
_RAISE_AFTER_NAN, _LEAST_AFTER_NAN = 100, 1e-2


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
        box = box_prox(problem, x)
        found = gauss_newton(
            point.jacobian, point.constraints, x, damping, problem.num_equalities, box, live
        )
    else:
        found = normal_direction(kind, point.jacobian, point.constraints, x, damping, 1 / rows)
    direction = finite_or(found, 0.0)
    change = point.jacobian.matvec(direction) / rows
    negligible = norm(direction) <= _NEGLIGIBLE_ULPS * epsilon(x) * norm(x)
    length = armijo(
        lambda length: (
            problem.excess(problem.constraints(move(problem, x, length * direction))) / rows
        ),
        excess,
        change,
        cap(direction, REACH * jnp.maximum(norm(x), largest(state.units.variables))),
        live & ~negligible,
    )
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
