"""When to stop, and when to try again.

An attempt that has made no progress for a while restarts in place, with fresh units and
multipliers; and so does one in which a variable has outgrown its unit. One that is locally
infeasible, not finite, or no better than at its last such restart, gives way to an attempt from a
scattered copy of the start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import jitter, largest, norm, ratio, select, stack, when
from jaxcon._problem.flat import Expansion, huge
from jaxcon._problem.optimality import is_far, is_progress
from jaxcon._problem.status import Status, first_of, has
from jaxcon._programs.passes.affine import is_affine
from jaxcon._solvers.driver import Report
from jaxcon._solvers.primal_dual.state import PrimalDualState, Scaled, Settings, turn
from jaxcon._solvers.primal_dual.steering import most_penalty

# Iterations without progress that end an attempt: in general, and once a point is acceptable.
_PATIENCE, _POLISHING = 80, 6
# So do this many failed line searches in a row, or iterates that cannot lower the violation.
_MOST_FAILURES, _MOST_STUCK = 3, 4
_NEARLY_FEASIBLE = 100  # Times the tolerance. Below it, a lower violation is no gain.
# Between restarts in place, it is a gain to halve the violation; or to lower the objective by this
# share, while the violation grows by less than this factor.
_OBJECTIVE_GAIN, _VIOLATION_LOSS = 1e-4, 10
_OUTGROWN = 100  # A variable this many times its small unit shows that the start was misleading.
_FIRST_SPREAD = 0.1  # Of each variable's size, at the first scattered start.
# The violation is stationary if a move gains less than this share of it, in double and in single
# precision, under a penalty that has reached this share of its limit.
_NO_GAIN, _LARGE_PENALTY = (1e-5, 1e-2), 1e-4


class Events(NamedTuple):
    finite: Array
    converged: Array
    escaping: Array
    unsolved: Array  # By the user's linear solver.
    failed: Array
    unresolved: Array  # The residuals are small in norm, but not relative to each component.


def distrusts_units(view: Scaled, state: PrimalDualState, settings: Settings) -> Array:
    """Whether the next attempt ignores the user's units: after a feasible stall, and in turns.

    With no rows, or in a fit, it always does. Only rows are hard to size from one point.
    """
    if not view.problem.num_rows or view.problem.squares is not None:
        return jnp.asarray(True)
    stalled = state.attempt.mark[0] <= _NEARLY_FEASIBLE * settings.tolerance.accept
    number = turn(view, state.attempt.restarts, settings)
    return stalled | ((number > 0) & (number % 2 == 0))


def supervise(
    view: Scaled,
    point: Expansion,
    stepped: PrimalDualState,
    measured: PrimalDualState,
    report: Report,
    events: Events,
    settings: Settings,
) -> tuple[PrimalDualState, Report]:
    """`measured` is the state that `report` and `point` describe; `stepped` is the next."""
    problem, attempt, tolerance = view.problem, stepped.attempt, settings.tolerance
    error, violation = report.residuals.error, report.residuals.infeasibility
    feasible = violation <= tolerance.accept
    progress = is_progress(error, attempt.record) & (attempt.record > tolerance.target)
    refining = stepped.weights.barrier < measured.weights.barrier
    refining = events.unresolved & (refining | (violation < attempt.least_violation / 2))
    closer = violation < attempt.least_violation
    stationary = ~feasible & _violation_is_stationary(view, point, measured)
    advances = progress | (refining & (attempt.record > tolerance.accept)) | events.escaping
    record = jnp.where(progress, error, attempt.record)
    attempt = attempt._replace(
        age=attempt.age + 1,
        idle=jnp.where(advances, 0, attempt.idle + 1),
        record=jnp.where(events.escaping | (attempt.age == 0), jnp.inf, record),
        failures=jnp.where(events.failed, attempt.failures + 1, 0),
        stuck=jnp.where(stationary, attempt.stuck + 1, 0),
        escapes=attempt.escapes + events.escaping.astype(jnp.int32),
        least_violation=jnp.where(closer, violation, attempt.least_violation),
        least_violating=jnp.where(closer, report.x, attempt.least_violating),
    )
    stuck = attempt.stuck >= _MOST_STUCK
    halted = (attempt.failures >= _MOST_FAILURES) | (attempt.idle >= _PATIENCE)
    polished = (attempt.record <= tolerance.accept) & (error <= tolerance.accept)
    polished &= (attempt.idle >= _POLISHING) | events.failed

    objective = point.objective * view.units.objective
    mark = stack([jnp.maximum(violation, _NEARLY_FEASIBLE * tolerance.accept), objective])
    lower = mark[1] < attempt.mark[1] - _OBJECTIVE_GAIN * jnp.abs(mark[1])
    lower &= mark[0] <= _VIOLATION_LOSS * attempt.mark[0]
    gained = lower | (mark[0] < attempt.mark[0] / 2)
    abandon = stuck | ~events.finite | (halted & ~gained)
    # No other start can mend affine rows, and a warm one is wanted for a prompt answer.
    final = stuck & (jnp.any(problem.start != problem.x0) | is_affine(problem.rows.program))
    exhausted = final | (abandon & (attempt.restarts >= settings.restarts))
    infeasible = (stuck | attempt.was_stuck) & (attempt.least_violation > tolerance.accept)
    size = largest(measured.iterate.x)
    far = is_far(size, problem.start / view.units.variables)
    unbounded = (point.objective < -huge(size)) | (far & (point.objective < 0))
    unbounded &= events.finite & (violation <= tolerance.accept * jnp.maximum(1, size))
    # Rows that were steep at a restart have huge units, so the user's must agree.
    unbounded &= report.residuals.violation <= tolerance.accept * jnp.maximum(1, largest(report.x))
    status = first_of(
        (events.converged | polished, Status.CONVERGED),
        ((attempt.record <= tolerance.accept) & halted, Status.STALLED),  # The best point passes.
        (events.unsolved, Status.LINEAR_SOLVER_FAILED),
        (unbounded, Status.UNBOUNDED),
        (exhausted & infeasible, Status.INFEASIBLE),
        (exhausted & ~events.finite, Status.NON_FINITE),
        (exhausted, Status.STALLED),
    )

    def scattered(_: Array) -> Array:
        """Further with each restart, but within each variable's box."""
        count = turn(view, attempt.restarts + 1, settings).astype(size.dtype)
        spread = jnp.maximum(jnp.abs(problem.start), view.units.variables)
        spread = jnp.minimum(_FIRST_SPREAD * count**2 * spread, (problem.upper - problem.lower) / 2)
        moved = problem.start + spread * jitter(problem.start, count)
        return problem.clip(moved) / view.units.variables

    x = when(abandon, scattered, stepped.iterate.x)
    old, zero = stepped.iterate, jnp.int32(0)
    restarted = stepped._replace(
        iterate=jax.tree.map(jnp.zeros_like, old)._replace(x=x, gaps=old.gaps),
        attempt=attempt._replace(
            age=zero,
            idle=zero,
            failures=zero,
            stuck=zero,
            restarts=attempt.restarts + abandon.astype(jnp.int32),
            mark=jnp.where(abandon, jnp.inf, jnp.where(halted, mark, attempt.mark)),
            was_stuck=attempt.was_stuck | stuck,
        ),
    )
    gave_up = has(status, Status.INFEASIBLE)
    report = report._replace(
        status=status,
        x=jnp.where(gave_up, attempt.least_violating, report.x),
        multipliers=jnp.where(gave_up, 0, report.multipliers),
    )
    outgrown = jnp.any((view.units.variables < 1) & (jnp.abs(old.x) > _OUTGROWN))
    # So does a gradient that has outgrown its own, and lets a point pass beyond a row.
    outgrown |= events.unresolved & (violation > 0) & (largest(point.gradient) > _OUTGROWN**2)
    return select(abandon | halted | outgrown, restarted, stepped._replace(attempt=attempt)), report


def _violation_is_stationary(view: Scaled, point: Expansion, state: PrimalDualState) -> Array:
    """Whether, under a large penalty, no move within the bounds lowers the violation."""
    x, excess = state.iterate.x, view.problem.excess(point.constraints)
    size = norm(excess)
    gradient = point.jacobian.rmatvec(ratio(excess, size))
    room = jnp.where(gradient > 0, x - view.lower, view.upper - x)
    gain = largest(gradient * jnp.minimum(room / jnp.minimum(1, size), 1 + jnp.abs(x)))
    flat = gain < view.by_precision(_NO_GAIN) * jnp.minimum(1, size)
    return flat & (state.weights.penalty > _LARGE_PENALTY * most_penalty(view))
