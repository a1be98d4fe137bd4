"""ADSWITCH's published iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, norm
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.oracle import estimate_gradient, stream
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.first_order import GivenSolver, check_solves, linearize, plain_report
from jaxcon._solvers.protocol import Budget, Report
from jaxcon._steps.switching import adswitch_step

_LEARNING_RATE, _SWITCH_RATIO = 2.0, 0.01  # η as Table A.1 was run, and β.


class ADSwitchState(NamedTuple):
    x: Array
    accumulator: Array


def initial_state(problem: FlatProblem) -> ADSwitchState:
    return ADSwitchState(problem.start, problem.zeros())


def advance(
    problem: FlatProblem,
    state: ADSwitchState,
    budget: Budget,
    tol: float,
    normal_step: str,
    solver: GivenSolver,
) -> tuple[ADSwitchState, Report]:
    """One iteration of Algorithm 2.1."""
    x = state.x
    constraints, jacobian = rows = linearize(problem, x, solver)
    gradient, _ = estimate_gradient(problem, x, stream(problem, budget.steps), jnp.int32(1))
    finite = all_finite(gradient, constraints, jacobian.squared_row_norms())
    taken = adswitch_step(
        problem.constraints,
        x,
        rows,
        gradient,
        state.accumulator,
        learning_rate=_LEARNING_RATE,
        switch_ratio=_SWITCH_RATIO,
        kind=normal_step,
        live=budget.live & finite,
    )
    projected, violation = taken.projected_gradient, norm(constraints)
    stationary = norm(jacobian.rmatvec(constraints)) <= tol
    status = first_of(
        (~finite, Status.NON_FINITE),
        (jnp.maximum(norm(projected), violation) <= tol, Status.CONVERGED),  # (4.1)
        (stationary & (violation > tol), Status.INFEASIBLE),  # (4.2)
    )
    report = plain_report(problem, x, taken.multipliers, constraints, gradient, projected)._replace(
        status=status,
        samples=jnp.int32(1 + (problem.oracle is not None)),
        tangential=taken.tangential,
        normal=~taken.tangential,
    )
    following = ADSwitchState(x + taken.step, taken.accumulator)
    return following, check_solves(problem, solver, report, finite, taken.step)
