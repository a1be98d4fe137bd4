"""The published iteration of Dai, Qu and Robinson."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, dot, norm, ratio
from jaxcon._linalg.jacobian import Linearization, least_shift
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.first_order import (
    GivenSolver,
    check_solves,
    full_prox,
    linearize,
    plain_report,
)
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._steps.lengths import cap
from jaxcon._steps.normal import gauss_newton, truncated_cg
from jaxcon._steps.projection import project

# Table 4.1: α₀, τ₋₁, κ_v, σ_c, ε_τ, ξ, η and σ_u.
_FIRST_STEP_SIZE, _FIRST_MERIT_WEIGHT, _NORMAL_REACH = 10.0, 1.0, 1e3
_NORMAL_SHARE, _WEIGHT_CUT, _STEP_CUT, _ARMIJO, _TANGENTIAL_SHARE = 0.1, 0.1, 0.5, 1e-4, 0.1
# Its test of an infeasible stationary point: ‖c‖ at least the first, ‖Jᵀc‖ at most the second.
_CLEARLY_INFEASIBLE, _STATIONARY = 1e-2, 1e-12


class ProximalState(NamedTuple):
    x: Array
    multipliers: Array
    step_size: Array  # α
    merit_weight: Array  # τ


def initial_state(problem: FlatProblem, warm: WarmStart | None) -> ProximalState:
    multipliers = problem.zeros(problem.num_rows) if warm is None else warm.multipliers
    zero = problem.zeros()
    return ProximalState(
        problem.start, multipliers, zero + _FIRST_STEP_SIZE, zero + _FIRST_MERIT_WEIGHT
    )


def advance(
    problem: FlatProblem,
    state: ProximalState,
    budget: Budget,
    tol: float,
    solver: GivenSolver,
) -> tuple[ProximalState, Report]:
    """One iteration of Algorithm 2.1."""
    x, size = state.x, state.step_size
    point, gradient = linearize(problem, x, solver), problem.gradient(x)
    constraints, jacobian = point
    finite = all_finite(gradient, constraints, jacobian.squared_row_norms())

    normal = _normal_step(point, x, size)
    achieved = jacobian.matvec(normal)
    step, scaled_multipliers, _ = project(  # (2.5)
        jacobian,
        normal - size * gradient,
        achieved,
        prox=full_prox(problem, x, size),
        guess=size * state.multipliers,
        live=budget.live & finite,
    )
    multipliers = scaled_multipliers / size

    model = dot(gradient, step) + dot(step, step) / (2 * size)
    if problem.regularizer is not None:
        model += problem.regularizer(x + step) - problem.regularizer(x)
    gained = norm(constraints) - norm(constraints + achieved)
    cost = model + _TANGENTIAL_SHARE * dot(step, step) / size
    trial = jnp.where(gained > 0, ratio((1 - _NORMAL_SHARE) * gained, cost, jnp.inf), jnp.inf)
    weight = state.merit_weight  # (2.8)
    weight = jnp.where(weight <= trial, weight, jnp.minimum((1 - _WEIGHT_CUT) * weight, trial))

    def merit(x: Array) -> Array:
        return weight * problem.total_objective(x) + norm(problem.constraints(x))

    accepted = merit(x + step) <= merit(x) - _ARMIJO * (gained - weight * model)
    lagrangian_gradient = gradient + jacobian.rmatvec(multipliers)
    violation = norm(constraints)
    status = first_of(
        (~finite, Status.NON_FINITE),
        ((violation <= tol) & (norm(step - normal) <= tol * size), Status.CONVERGED),
        (
            (violation >= _CLEARLY_INFEASIBLE)
            & (norm(jacobian.rmatvec(constraints)) <= _STATIONARY),
            Status.INFEASIBLE,
        ),
    )
    following = ProximalState(
        jnp.where(accepted, x + step, x),
        multipliers,
        jnp.where(accepted, size, _STEP_CUT * size),
        weight,
    )
    report = plain_report(problem, x, multipliers, constraints, gradient, lagrangian_gradient)
    report = report._replace(status=status, tangential=accepted, normal=accepted & (violation > 0))
    return following, check_solves(problem, solver, report, finite, step)


def _normal_step(point: Linearization, x: Array, size: Array) -> Array:
    """The better of the Newton and Cauchy points of (2.1), each cut to its trust region."""
    constraints, jacobian = point
    radius = _NORMAL_REACH * size * norm(jacobian.rmatvec(constraints))
    newton = gauss_newton(jacobian, constraints, x, least_shift(jacobian))
    cauchy = truncated_cg(jacobian, constraints, 1.0, 1)
    newton, cauchy = newton * cap(newton, radius), cauchy * cap(cauchy, radius)
    left = [norm(constraints + jacobian.matvec(step)) for step in (newton, cauchy)]
    return jnp.where(left[0] <= left[1], newton, cauchy)
