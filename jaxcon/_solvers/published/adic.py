"""ADIC's published iteration, with AdaGrad steps in x and the slacks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, concatenate, dot, largest, norm, ratio, when
from jaxcon._linalg.custom_solver import solved_by
from jaxcon._linalg.jacobian import Rows, least_shift
from jaxcon._problem.box import clip
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.oracle import estimate_gradient, stream
from jaxcon._problem.status import Status, first_of
from jaxcon._solvers.first_order import GivenSolver, check_solves, move, plain_report
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._steps.adagrad import adagrad_size
from jaxcon._steps.adic import Tangential, combine, normal_step, projection_step
from jaxcon._steps.lengths import backtrack
from jaxcon._steps.normal import gauss_newton
from jaxcon._steps.projection import linear_program, project

_LEARNING_RATE, _SWITCH_RATIO = 2.0, 1e3  # η and β.
_NORMAL_REACH, _NORMAL_DECREASE = 5.0, 1e-2  # θ_N and κ_n.
_PRIMAL_STRICTNESS = 10  # The paper's tolerance on χ_T, over that on χ_N.
# The unpublished Gauss-Newton step is damped by this times the violation, up to a violation of 1,
# and is at most this many times as long as 1 + ‖x‖.
_DAMPING, _GAUSS_NEWTON_REACH = 1e-4, 10


class ADICState(NamedTuple):
    x: Array
    slacks: Array
    multipliers: Array
    accumulator: Array


class _WithSlacks:
    """The problem at one iterate, as equalities in (x, slacks) over a box."""

    def __init__(self, problem: FlatProblem, state: ADICState, solver: GivenSolver) -> None:
        self.problem, self.state = problem, state
        columns = jnp.eye(problem.num_rows, dtype=state.x.dtype)[:, problem.num_equalities :]
        self.rows = jnp.hstack([problem.jacobian(state.x).dense(), columns])
        self.jacobian = solved_by(Rows(self.rows), solver)
        self.constraints = problem.constraints(state.x)
        self.residual = self.constraints + self._pad(state.slacks)
        self.lower = concatenate([problem.lower - state.x, -state.slacks])
        self.upper = concatenate([problem.upper - state.x, jnp.full_like(state.slacks, jnp.inf)])

    def _pad(self, slacks: Array) -> Array:
        return jnp.pad(slacks, (self.problem.num_equalities, 0))

    def box(self, step: Array) -> Array:
        return clip(step, self.lower, self.upper)

    def moved(self, step: Array) -> tuple[Array, Array]:
        size, state = self.problem.size, self.state
        return move(self.problem, state.x, step[:size]), jnp.maximum(state.slacks + step[size:], 0)

    def residual_at(self, step: Array) -> Array:
        x, slacks = self.moved(step)
        return self.problem.constraints(x) + self._pad(slacks)

    def criticality(self, gradient: Array) -> Array:
        """The most that a linear function falls over the box and the unit cube, as in (16)."""
        return -dot(gradient, self.box(-jnp.sign(gradient)))


def initial_state(problem: FlatProblem, warm: WarmStart | None) -> ADICState:
    slacks = jnp.maximum(-problem.constraints(problem.start)[problem.num_equalities :], 0)
    multipliers = problem.zeros(problem.num_rows) if warm is None else warm.multipliers
    return ADICState(problem.start, slacks, multipliers, problem.zeros())


def advance(
    problem: FlatProblem,
    state: ADICState,
    budget: Budget,
    variant: str,
    published: bool,
    tol: float,
    solver: GivenSolver,
) -> tuple[ADICState, Report]:
    """One iteration of Algorithm 2.1."""
    point = _WithSlacks(problem, state, solver)
    gradient, _ = estimate_gradient(problem, state.x, stream(problem, budget.steps), jnp.int32(1))
    padded = jnp.pad(gradient, (0, len(state.slacks)))
    finite = all_finite(gradient, point.residual, point.rows)
    live = budget.live & finite

    tangential, multipliers = _tangential_step(point, padded, variant, live)
    lagrangian_gradient = padded + point.jacobian.rmatvec(multipliers)
    primal = point.criticality(point.jacobian.rmatvec(point.residual))
    takes_normal = primal > 0  # Step 2 may be skipped where (3) holds, but then χ_N lingers.

    def normal(_: Array) -> Array:
        return _trust_region_step(point, primal) if published else _gauss_newton_step(point)

    step = when(takes_normal & live, normal, jnp.zeros_like(padded))
    taken = combine(step, primal, tangential, state.accumulator, _SWITCH_RATIO)
    step = point.box(taken.step)  # Each step respects the bounds, but their sum need not.

    report = plain_report(
        problem,
        state.x,
        multipliers,
        point.constraints,
        gradient,
        lagrangian_gradient[: problem.size],
    )
    feasible = report.residuals.violation <= tol
    loose = tol**0.5  # χ_N is quadratic in the violation, so it resolves only this much.
    if published:  # By weak duality, this bounds χ_T from above.
        critical = (point.criticality(lagrangian_gradient) <= tol) & (
            primal <= tol / _PRIMAL_STRICTNESS
        )
        converged, infeasible = critical & (report.residuals.violation <= loose), critical
    else:
        converged = report.residuals.error <= tol
        infeasible = (
            ~feasible & (primal <= tol * norm(point.residual) ** 2) & (tangential.measure <= loose)
        )
    status = first_of(
        (~finite, Status.NON_FINITE), (converged, Status.CONVERGED), (infeasible, Status.INFEASIBLE)
    )
    report = report._replace(
        status=status,
        samples=jnp.int32(1 + (problem.oracle is not None)),
        tangential=taken.tangential,
        normal=takes_normal,
    )
    following = ADICState(*point.moved(step), multipliers, taken.accumulator)
    return following, check_solves(problem, solver, report, finite, step)


def _tangential_step(
    point: _WithSlacks, gradient: Array, variant: str, live: Array
) -> tuple[Tangential, Array]:
    """The step, and the multipliers."""
    state = point.state

    def best_within(radius: Array | float, guess: Array) -> tuple[Array, Array]:
        lower, upper = jnp.maximum(point.lower, -radius), jnp.minimum(point.upper, radius)
        return linear_program(point.jacobian, gradient, lower, upper, guess, live)

    if variant == "projection":
        target = jnp.zeros_like(point.residual)
        direction, multipliers, _ = project(
            point.jacobian, -gradient, target, prox=point.box, guess=state.multipliers, live=live
        )
        return projection_step(direction, state.accumulator, _LEARNING_RATE), multipliers
    direction, multipliers = best_within(1.0, state.multipliers)  # (18)
    dual = jnp.abs(dot(gradient, direction))  # (17)
    size = adagrad_size(state.accumulator, dual, _LEARNING_RATE)
    if variant == "lp":  # (20)
        step = best_within(size * dual, multipliers)[0]
    else:  # (21), which beyond the whole direction would leave the bounds.
        step = jnp.minimum(ratio(size * dual, largest(direction)), 1) * direction
    return Tangential(step, dual, size), multipliers


def _trust_region_step(point: _WithSlacks, primal: Array) -> Array:
    """Lemma 3.2: the linear model of ½‖c‖², minimised over a shrinking cube."""
    gradient = point.jacobian.rmatvec(point.residual)

    def within(radius: Array) -> Array:
        return point.box(-radius * jnp.sign(gradient))

    def accepts(radius: Array) -> Array:
        change = (norm(point.residual_at(within(radius))) ** 2 - norm(point.residual) ** 2) / 2
        return change <= _NORMAL_DECREASE * dot(gradient, within(radius))

    return within(backtrack(accepts, jnp.minimum(1, _NORMAL_REACH * primal), jnp.asarray(True)))


def _gauss_newton_step(point: _WithSlacks) -> Array:
    residual = point.residual
    damping = jnp.maximum(least_shift(point.jacobian), _DAMPING * jnp.minimum(1, norm(residual)))
    direction = gauss_newton(
        point.jacobian, residual, jnp.zeros_like(point.lower), damping, box=point.box
    )
    reach = _GAUSS_NEWTON_REACH * (1 + norm(point.state.x))
    return normal_step(point.jacobian, direction, residual, point.residual_at, reach)
