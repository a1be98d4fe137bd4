"""One normal and tangential step, what it teaches about the next, and when to stop."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import all_finite, dot, epsilon, jitter, largest, norm, ratio, select, when
from jaxcon._linalg.jacobian import Linearization
from jaxcon._problem import optimality
from jaxcon._problem.componentwise import with_relative_error
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint, Tolerance, infeasibility, residuals
from jaxcon._problem.oracle import Estimate
from jaxcon._problem.status import Status, first_of, has
from jaxcon._programs.passes.affine import is_affine
from jaxcon._solvers import first_order, sampling
from jaxcon._solvers.driver import Budget, Report
from jaxcon._solvers.lbfgs import steps
from jaxcon._solvers.lbfgs.state import LONG, LbfgsState, Previous

# The share of its predicted decrease that a step loses to curvature is 1/2 for an exact Newton
# step, and 1 where it gains nothing. The radius doubles below the first of these, halves above the
# second, and above the third the step is taken back.
_GOOD_LOSS, _BAD_LOSS, _RUINOUS_LOSS = 0.75, 1, 4
_RETREAT_CUT = 4  # Of the radius, when a step is taken back.
_NORMAL_CREDIT = 10  # A normal step widens the radius as would a tangential one this much shorter.
_KEPT_GAP = 0.1  # Of a variable's distance to a bound on which its slope is not finite.
_SAME_POINT_ULPS = 10  # A NaN this near the last iterate leaves nowhere to go back to.
# Curved rows are met only in the limit. So a budget ends with normal steps: this many, or a tenth.
_CLOSING = 3
_PATIENCE = 3000  # Iterations without progress.
# After this many iterations at a stationary point of the violation, x is nudged by this share of
# each variable. After this many nudges the problem counts as infeasible.
_MOST_STUCK, _NUDGE_REACH, _NUDGES = 10, 0.1, 3


class Settings(NamedTuple):
    tolerance: Tolerance
    noisy_tolerance: float
    solver: first_order.GivenSolver
    normal_step: str = "gauss_newton"
    move_limit: float | None = None
    ftol: float | None = None


def advance(
    problem: FlatProblem, state: LbfgsState, budget: Budget, settings: Settings
) -> tuple[LbfgsState, Report]:
    x, tolerance = state.x, settings.tolerance
    point = first_order.linearize(problem, x, settings.solver)
    finite = all_finite(point.constraints, point.jacobian.squared_row_norms())
    within, reach = problem, settings.move_limit
    if reach is not None:
        box: Any = {"lower": problem.clip(x - reach), "upper": problem.clip(x + reach)}
        within = dataclasses.replace(problem, **box, has_lower=True, has_upper=True)
    normal, length, flat, direction, helps = steps.normal_step(
        within, state, point, settings.normal_step, budget.live & finite
    )
    violation = infeasibility(problem.excess(point.constraints), state.units)
    restorable = helps & (violation > tolerance.accept)
    # A costly sample waits for a feasible point, and until then only normal steps are taken.
    restoring = restorable & sampling.is_costly(state.sampler, budget.max_steps)
    if problem.oracle is None and not is_affine(problem.rows.program):
        restoring = budget.max_steps - budget.steps <= min(_CLOSING, budget.max_steps // 10)
    objective, estimate = _gradient(problem, state, budget.steps, budget.live & ~restoring)
    gradient = jnp.where(problem.lower < problem.upper, estimate.gradient, 0)
    finite &= all_finite(gradient)
    live = budget.live & finite
    state, overshot = _learn(problem, state, point, gradient, budget)
    # A long normal step means that the last one left the constraints behind.
    half_step = state.previous.tangential / 2
    strayed = (state.previous.tangential > state.previous.normal) & (norm(normal) > half_step)
    radius = jnp.where(strayed, jnp.minimum(state.radius, half_step), state.radius)
    step, multipliers, step_size = steps.tangential_step(
        within, state._replace(radius=radius), point, gradient, normal, live & ~restoring
    )
    multipliers, step_size = select(
        restoring, (state.multipliers, state.step_size), (multipliers, step_size)
    )
    forces = point.jacobian.rmatvec(multipliers)
    at = KKTPoint(x, multipliers, point.constraints, gradient, gradient + forces)
    measure = functools.partial(residuals, problem, at, state.units, 0.0)
    measured, sampler, trusted = sampling.assess(
        problem, state.sampler, estimate, measure, settings.noisy_tolerance, state.idle
    )
    sampler = select(restoring, state.sampler, sampler)
    exact = live & (trusted.samples == 1)
    report = Report.unmeasured(problem, x)._replace(
        multipliers=multipliers, residuals=measured, units=state.units, samples=trusted.samples
    )
    # That test takes three gradients. On many variables it waits until the solve could end.
    could_end = optimality.is_converged(measured.error, state.idle + 1, tolerance)
    waits = exact & (len(x) >= LONG) & ~could_end & (budget.steps < budget.max_steps)
    report = first_order.with_component_test(problem, at, report, tolerance, exact & ~waits)
    along = norm(step - normal)
    feasible_enough = norm(normal) <= jnp.where(length < 1, along, jnp.maximum(radius, along))
    feasible_enough &= ~restoring
    step = jnp.where(feasible_enough, step, normal)
    moved = first_order.move(problem, x, step)
    predicted = -dot(gradient + forces, step)
    if problem.regularizer is not None:
        predicted += problem.regularizer(x) - problem.regularizer(moved)
    stepped = state._replace(
        x=moved,
        multipliers=multipliers,
        previous=Previous(
            x, gradient, forces, predicted, jnp.where(feasible_enough, along, 0), norm(normal)
        ),
        step_size=step_size,
        radius=radius,
        damping=steps.next_damping(state.damping, length, norm(normal)),
    )
    # After a bad step or a NaN, go back; the radius and the secants remember it.
    retreat = overshot | ~finite | ~all_finite(moved, multipliers)
    taken = norm(x - state.previous.x)
    back = state._replace(
        x=state.previous.x,
        previous=state.previous.without_step(),
        radius=jnp.minimum(radius, taken / _RETREAT_CUT),
        damping=jnp.where(finite, state.damping, steps.damping_after_nan(state.damping)),
    )
    if problem.has_bounds:  # A slope may be infinite on a bound alone, as that of x log x is.
        landed = ((x == problem.lower) | (x == problem.upper)) & ~jnp.isfinite(gradient)
        inside = jnp.where(landed, x + _KEPT_GAP * (state.previous.x - x), x)
        back = select(jnp.any(inside != x), state._replace(x=inside), back)
    state = select(retreat, back, stepped)._replace(sampler=sampler)
    report = report._replace(
        tangential=feasible_enough & ~retreat, normal=(norm(normal) > 0) & ~retreat
    )
    lost = ~finite & (taken <= _SAME_POINT_ULPS * epsilon(x) * norm(x))
    state, report = supervise(
        problem, state, report, budget, tolerance, trusted, flat & finite, lost, restorable
    )
    untested = jnp.where(waits, jnp.inf, problem.zeros())  # Such a point must not pass.
    report = report._replace(residuals=with_relative_error(report.residuals, untested, tolerance))
    if settings.ftol is not None:
        # A free step gains half of its curvature, and one that is cut short as much as the next.
        gains = jnp.abs(jnp.sum(state.secants.steps * state.secants.changes, axis=1)) / 2
        gain = jnp.maximum(gains, predicted).sum()
        settled = gains.all() & report.tangential & (gain < settings.ftol * jnp.abs(objective))
        settled &= has(report.status, Status.RUNNING) & (violation <= tolerance.accept)
        report = report._replace(status=jnp.where(settled, int(Status.SETTLED), report.status))
    report = first_order.check_solves(problem, settings.solver, report, finite, direction, along)
    return snap_to_zeros(problem, state, report, gradient + forces)


def _gradient(
    problem: FlatProblem, state: LbfgsState, step: Array, wanted: Array
) -> tuple[Array, Estimate]:
    """And the objective, if that comes with it. A point that was gone back to needs neither."""
    x, last, unknown = state.x, state.previous, problem.zeros() + jnp.nan
    if problem.oracle is not None:
        return unknown, sampling.estimate(problem, state.sampler, x, step, wanted)
    is_new = jnp.any(x != last.x) | ~last.gradient.any()
    # The point is carried, or XLA would move the work out of the loop that skips it.
    found = when(is_new, lambda at: problem.objective_and_gradient(at[1]), (unknown, x))
    return found[0], Estimate(jnp.where(is_new, found[1], last.gradient), jnp.zeros_like(x))


def _learn(
    problem: FlatProblem, state: LbfgsState, point: Linearization, gradient: Array, budget: Budget
) -> tuple[LbfgsState, Array]:
    """Take in the curvature along the last step, set the radius by it, and say if it overshot."""
    last = state.previous
    step = state.x - last.x
    change = sampling.gradient_change(
        problem, state.sampler, state.x, last.x, gradient - last.gradient, budget.steps
    )
    change = jnp.where(problem.lower < problem.upper, change, 0)
    change += point.jacobian.rmatvec(state.multipliers) - last.forces
    # By the trapezoid rule the Lagrangian fell by its predicted decrease times 1 - loss.
    judged = (last.tangential > last.normal) & (last.predicted_decrease > 0)
    loss = jnp.where(judged, ratio(dot(step, change) / 2, last.predicted_decrease), 0)
    grown = jnp.maximum(
        state.radius, 2 * jnp.maximum(last.tangential, last.normal / _NORMAL_CREDIT)
    )
    radius = jnp.where(
        loss > _BAD_LOSS, last.tangential / 2, jnp.where(loss < _GOOD_LOSS, grown, state.radius)
    )
    # Between costly samples lie runs of normal steps, whose pairs would crowd out the useful ones.
    useful = (last.tangential > 0) | ~sampling.is_costly(state.sampler, budget.max_steps)
    secants = state.secants.with_pair(jnp.where(useful, step, 0), change)
    learnt = state._replace(secants=secants, radius=radius)
    return learnt, loss > _RUINOUS_LOSS


def supervise(
    problem: FlatProblem,
    state: LbfgsState,
    report: Report,
    budget: Budget,
    tolerance: Tolerance,
    trusted: sampling.Trust,
    flat: Array,
    lost: Array,
    restorable: Array,
) -> tuple[LbfgsState, Report]:
    """Set the status, and nudge a point that is trapped.

    `flat` says that the violation is stationary, and `lost` that a NaN left no point to go back to.
    While x is `restorable` by normal steps, the solve outlasts its budget of samples.
    """
    error, violation = report.residuals.error, report.residuals.infeasibility
    progress = optimality.is_progress(error, state.record)
    idle = jnp.where(progress, 0, state.idle + 1)
    stuck = jnp.where(flat & (violation > tolerance.accept), state.stuck + 1, 0)
    # A stationary point of the violation may be a saddle, and a start may be a lone bad point.
    trapped = (stuck >= _MOST_STUCK) | lost
    nudge = trapped & (state.nudges < _NUDGES) & (~lost | (budget.steps == state.nudges))
    reach = _NUDGE_REACH * jnp.maximum(jnp.abs(report.x), state.units.variables)
    # Its sines are dear, so they wait for a nudge. The seed is carried, or XLA would not wait.
    seeded = reach, state.nudges.astype(reach.dtype)
    offset = when(nudge, lambda given: (given[0] * jitter(*given), given[1] + 1), seeded)[0]
    nudged = problem.clip(report.x + offset)
    fresh = state._replace(
        x=nudged,
        multipliers=jnp.zeros_like(state.multipliers),
        previous=Previous(nudged, 0 * reach, 0 * reach, *problem.zeros(3)),
        radius=norm(reach),
        step_size=problem.zeros() + jnp.inf,
        damping=problem.zeros(),
    )
    state = select(nudge, fresh, state)._replace(
        record=jnp.where(progress, error, state.record),
        idle=idle,
        stuck=jnp.where(nudge, 0, stuck),
        nudges=state.nudges + nudge.astype(jnp.int32),
    )
    passes = optimality.is_converged(error, idle, tolerance)
    passes = (passes & trusted.enough) | (trusted.settled & (violation <= tolerance.accept))
    size = largest(report.x)
    far = optimality.is_far(size, problem.start)
    status = first_of(
        (passes, Status.CONVERGED),
        (lost & ~nudge, Status.NON_FINITE),
        (trapped & ~nudge, Status.INFEASIBLE),
        (far & (violation <= tolerance.accept * size), Status.UNBOUNDED),
        (sampling.is_exhausted(state.sampler, budget.max_steps) & ~restorable, Status.STEP_LIMIT),
        (far | (idle >= _PATIENCE), Status.STALLED),
    )
    return state, report._replace(status=status)


def snap_to_zeros(
    problem: FlatProblem, state: LbfgsState, report: Report, lagrangian_gradient: Array
) -> tuple[LbfgsState, Report]:
    """A point can pass with tiny entries where the prox gives zeros. Go on from it without them."""
    if problem.prox is None:
        return state, report
    x, size = report.x, jnp.minimum(state.step_size, 1)
    tiny = (problem.clip(problem.prox(x - size * lagrangian_gradient, size)) == 0) & (x != 0)
    clear = has(report.status, Status.CONVERGED) & tiny.any() & (state.nudges < _NUDGES)
    cleared = state._replace(x=jnp.where(tiny, 0, x), nudges=state.nudges + 1)
    status = jnp.where(clear, jnp.int32(Status.RUNNING), report.status)
    return select(clear, cleared, state), report._replace(status=status)
