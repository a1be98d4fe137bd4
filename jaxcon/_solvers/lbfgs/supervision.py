"""When to stop, and when to go on from another point instead."""

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import finite_or, largest, norm, scatter_pattern, select
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.status import Status, first_of, has
from jaxcon._solvers import sampling
from jaxcon._solvers.lbfgs.state import LbfgsState, Previous
from jaxcon._solvers.protocol import Budget, Report
from jaxcon._solvers.stopping import is_converged, is_far, is_progress

_PATIENCE = 3000  # Iterations without progress.
# After this many iterations at a stationary point of the violation, x is nudged by this share of
# each variable. After this many nudges the problem counts as infeasible.
_MOST_STUCK, _NUDGE_REACH, _NUDGES = 10, 0.1, 3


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
    progress = is_progress(error, state.record)
    idle = jnp.where(progress, 0, state.idle + 1)
    stuck = jnp.where(flat & (violation > tolerance.accept), state.stuck + 1, 0)
    # A stationary point of the violation may be a saddle, and a start may be a lone bad point.
    trapped = (stuck >= _MOST_STUCK) | lost
    nudge = trapped & (state.nudges < _NUDGES) & (~lost | (budget.steps == state.nudges))
    reach = _NUDGE_REACH * jnp.maximum(jnp.abs(report.x), state.units.variables)
    nudged = problem.clip(
        report.x + reach * scatter_pattern(reach, state.nudges.astype(reach.dtype))
    )
    fresh = state._replace(
        x=nudged,
        multipliers=0 * finite_or(state.multipliers, 0.0),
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
    passes = is_converged(error, idle, tolerance)
    passes = (passes & trusted.enough) | (trusted.settled & (violation <= tolerance.accept))
    size = largest(report.x)
    far = is_far(size, problem.start)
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
