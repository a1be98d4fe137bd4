"""ADIC's published iteration, with AdaGrad steps in x and the slacks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, concatenate, dot, largest, norm, ratio, when
from jaxcon._linalg.jacobian import Rows, least_shift
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.oracle import estimate_gradient, stream
from jaxcon._solvers.first_order import move, plain_report
from jaxcon._solvers.protocol import Budget, Report, WarmStart
from jaxcon._status import Status, first_of
from jaxcon._steps.normal import armijo, backtrack, cap, gauss_newton
from jaxcon._steps.projection import clip, linear_program, project
from jaxcon._steps.tangential import adagrad_size

_LEARNING_RATE, _SWITCH_RATIO = 2.0, 1e3  # η and β.
_NORMAL_REACH, _NORMAL_DECREASE = 5.0, 1e-2  # θ_N and κ_n.


class State(NamedTuple):
    x: Array
    slacks: Array
    multipliers: Array
    accumulator: Array


class _WithSlacks:
    """The problem at one iterate, as equalities in (x, slacks) over a box."""

    def __init__(self, problem: FlatProblem, state: State) -> None:
        self.problem, self.state = problem, state
        columns = jnp.eye(problem.num_rows, dtype=state.x.dtype)[:, problem.num_equalities :]
        self.jacobian = Rows(jnp.hstack([problem.jacobian(state.x).dense(), columns]))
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

    def criticality(self, slope: Array) -> Array:
        """The most that a linear function falls over the box and the unit cube, as in (16)."""
        return -dot(slope, self.box(-jnp.sign(slope)))


def initial_state(problem: FlatProblem, warm: WarmStart | None) -> State:
    slacks = jnp.maximum(-problem.constraints(problem.start)[problem.num_equalities :], 0)
    multipliers = problem.zeros(problem.num_rows) if warm is None else warm.multipliers
    return State(problem.start, slacks, multipliers, problem.zeros())


def advance(
    problem: FlatProblem, state: State, budget: Budget, variant: str, published: bool, tol: float
) -> tuple[State, Report]:
    """One iteration of Algorithm 2.1."""
    point = _WithSlacks(problem, state)
    gradient, _ = estimate_gradient(problem, state.x, stream(problem, budget.steps), jnp.int32(1))
    padded = jnp.pad(gradient, (0, len(state.slacks)))
    finite = all_finite(gradient, point.residual, point.jacobian.rows)
    live = budget.live & finite

    tangential, multipliers, dual, size = _tangential_step(point, padded, variant, live)
    slope = padded + point.jacobian.rmatvec(multipliers)
    primal = point.criticality(point.jacobian.rmatvec(point.residual))
    nearly_feasible = primal <= _SWITCH_RATIO * size * dual  # (3)
    takes_normal = primal > 0  # Step 2 may be skipped where (3) holds, but then χ_N lingers.

    def normal(_: Array) -> Array:
        return _trust_region_step(point, primal) if published else _gauss_newton_step(point)

    step = when(takes_normal & live, normal, jnp.zeros_like(padded))
    # Each step respects the bounds, but their sum need not.
    step = point.box(step + jnp.where(nearly_feasible, tangential, 0))

    report = plain_report(
        problem, state.x, multipliers, point.constraints, gradient, slope[: problem.size]
    )
    feasible = report.residuals.violation <= tol
    if published:  # By weak duality, this bounds χ_T from above.
        critical = (point.criticality(slope) <= tol) & (primal <= tol / 10)
        converged, infeasible = critical & (report.residuals.violation <= tol**0.5), critical
    else:
        converged = report.residuals.error <= tol
        infeasible = ~feasible & (primal <= tol * norm(point.residual) ** 2) & (dual <= tol**0.5)
    status = first_of(
        (~finite, Status.NON_FINITE), (converged, Status.CONVERGED), (infeasible, Status.INFEASIBLE)
    )
    accumulator = state.accumulator + jnp.where(nearly_feasible, dual**2, 0)
    return State(*point.moved(step), multipliers, accumulator), report._replace(
        status=status,
        samples=jnp.int32(1 + (problem.oracle is not None)),
        tangential=nearly_feasible,
        normal=takes_normal,
    )


def _tangential_step(
    point: _WithSlacks, gradient: Array, variant: str, live: Array
) -> tuple[Array, Array, Array, Array]:
    """The step, the multipliers, the dual measure ω_T, and the step size α_T."""
    state = point.state

    def best_within(radius: Array | float, guess: Array) -> tuple[Array, Array]:
        lower, upper = jnp.maximum(point.lower, -radius), jnp.minimum(point.upper, radius)
        return linear_program(point.jacobian, gradient, lower, upper, guess, live)

    if variant == "projection":  # (25)
        target = jnp.zeros_like(point.residual)
        direction, multipliers, _ = project(
            point.jacobian, -gradient, target, prox=point.box, guess=state.multipliers, live=live
        )
        dual = norm(direction)
    else:  # (17) and (18)
        direction, multipliers = best_within(1.0, state.multipliers)
        dual = jnp.abs(dot(gradient, direction))
    size = adagrad_size(state.accumulator, dual, _LEARNING_RATE)
    if variant == "projection":  # (26)
        step = jnp.minimum(size, 1) * direction
    elif variant == "lp":  # (20)
        step = best_within(size * dual, multipliers)[0]
    else:  # (21), which beyond the whole direction would leave the bounds.
        step = jnp.minimum(ratio(size * dual, largest(direction)), 1) * direction
    return step, multipliers, dual, size


def _trust_region_step(point: _WithSlacks, primal: Array) -> Array:
    """Lemma 3.2: the linear model of ½‖c‖², minimised over a shrinking cube."""
    slope = point.jacobian.rmatvec(point.residual)

    def within(radius: Array) -> Array:
        return point.box(-radius * jnp.sign(slope))

    def accepts(radius: Array) -> Array:
        change = (norm(point.residual_at(within(radius))) ** 2 - norm(point.residual) ** 2) / 2
        return change <= _NORMAL_DECREASE * dot(slope, within(radius))

    return within(backtrack(accepts, jnp.minimum(1, _NORMAL_REACH * primal), jnp.asarray(True)))


def _gauss_newton_step(point: _WithSlacks) -> Array:
    residual = point.residual
    damping = jnp.maximum(least_shift(point.jacobian), 1e-4 * jnp.minimum(1, norm(residual)))
    direction = gauss_newton(
        point.jacobian, residual, jnp.zeros_like(point.lower), damping, box=point.box
    )
    first = cap(direction, 10 * (1 + norm(point.state.x)))
    change = point.jacobian.matvec(direction)
    length = armijo(
        lambda t: point.residual_at(t * direction), residual, change, first, jnp.asarray(True)
    )
    return length * direction
