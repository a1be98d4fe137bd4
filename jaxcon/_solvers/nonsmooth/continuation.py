"""When a solve turns to smoothing its kinks, and which of its two answers it keeps.

The solver first takes the problem as it is written, since most kinks are far from the solution.
If it jams near one, ends exactly on one, or fails, it waits while a `Path` is followed from the
start. If that fails too, it goes on from where it was.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import select, when
from jaxcon._problem.flat import Expansion, FlatProblem
from jaxcon._problem.status import Status, has
from jaxcon._solvers import driver
from jaxcon._solvers.driver import Report, SolverState
from jaxcon._solvers.nonsmooth import path
from jaxcon._solvers.nonsmooth.stages import least_sizes
from jaxcon._solvers.nonsmooth.widths import Certificate, no_widths, survey, with_widths
from jaxcon._solvers.primal_dual.iteration import next_expansion, with_curvature
from jaxcon._solvers.primal_dual.solver import PrimalDual

# The solver has jammed after this many steps in which its error has not halved. A step that only
# the bounds cut short lowers the count instead: it explains the slow progress without any kink.
_PATIENCE = 15
_NEAR = 1e-3  # A kink within this share of the variables' sizes is taken to cause a jam.
_CLOSE_PASS = 1.0  # So is one that the last step came this near, over its argument's change.
# A smoothed answer is clearly lower by this share of the objective's variation. Its violation of
# the rows could lower it only by far less.
_CLEARLY = 1e-2


class Smoothing(NamedTuple):
    """What a solve carries beside its solver's own state."""

    record: Array  # The solver's error when it last halved,
    idle: Array  # and the steps since.
    begun: Array
    active: Array
    waiting: Array  # The status of the solver, while it waits,
    objective: Array  # and its objective, if it had ended.
    path: path.PathState
    status: Array  # The path's.


def _path(solver: PrimalDual, problem: FlatProblem, state: SolverState) -> path.Path:
    reached = jnp.fmax(jnp.abs(state.best.x), jnp.abs(state.iterate))
    tolerance = solver._tolerance(problem)
    return path.Path(state.best.units, tolerance, solver.hessian == "exact", reached)


def begin(solver: PrimalDual, problem: FlatProblem, state: SolverState) -> SolverState:
    """The solver's first state, with room for smoothing."""
    no, running = jnp.asarray(False), jnp.int32(Status.RUNNING)
    blank = _path(solver, problem, state)._start(problem, None)
    smoothing = Smoothing(
        record=problem.zeros() + jnp.inf,
        idle=jnp.int32(0),
        begun=no,
        active=no,
        waiting=running,
        objective=problem.zeros() - jnp.inf,
        path=blank,
        status=running,
    )
    return state._replace(method=(state.method, smoothing))


def advance(
    solver: PrimalDual, problem: FlatProblem, state: SolverState, max_steps: int
) -> SolverState:
    """One iteration, of the solver or along the path."""
    own, smoothing = state.method
    active, live, along = smoothing.active, ~state.done, smoothing.path
    # Both share one copy of the derivatives, which are most of a costly function's program.
    widths, x, multipliers = select(
        active,
        (along.stage.subproblem.widths, along.x, along.multipliers),
        (no_widths(problem), *next_expansion(problem, own)),
    )
    curved = with_curvature(with_widths(problem, widths), own, active)
    given = solver, problem, solver._expand(curved, x, multipliers), max_steps
    state = when(live & ~active, functools.partial(_as_written, *given), state)
    return when(live & active, functools.partial(_along_path, *given), state)


def _as_written(
    solver: PrimalDual, problem: FlatProblem, point: Expansion, max_steps: int, before: SolverState
) -> SolverState:
    (own, smoothing), tolerance = before.method, solver._tolerance(problem)

    def step(*given: Any) -> tuple[Any, Report]:
        own, report, blocked = solver._advance_from(point, *given)
        return (own, blocked), report

    state = driver.advance(step, problem, before._replace(method=own), tolerance, max_steps)
    own, blocked = state.method
    progress = state.least_error < smoothing.record / 2
    idle = jnp.where(
        progress, 0, jnp.maximum(smoothing.idle + 1 - 2 * blocked.astype(jnp.int32), 0)
    )
    passes = state.best.residuals.error <= tolerance.accept
    jammed = (idle >= _PATIENCE) & ~passes
    record = jnp.where(progress, state.least_error, smoothing.record)
    smoothing = smoothing._replace(record=record, idle=jnp.where(jammed, 0, idle))

    def consider(smoothing: Smoothing) -> Smoothing:
        x = jnp.where(state.done, state.best.x, state.iterate)
        sizes = jnp.maximum(jnp.abs(x), least_sizes(problem, state.best.units))
        seen = survey(problem, x, sizes, before.iterate)
        at_kink = (seen.nearest < _NEAR) | (seen.closest_pass < _CLOSE_PASS)
        # Exactly on a kink, the solver has seen the slope of one side only.
        wanted = jnp.where(state.done, ~passes | (seen.nearest == 0), at_kink)
        start = _path(solver, problem, state)._start(problem, None)
        objective = jnp.where(state.done, seen.value, -jnp.inf)
        return smoothing._replace(
            begun=wanted, active=wanted, waiting=state.status, objective=objective, path=start
        )

    is_open = ~smoothing.begun & (state.steps < max_steps) & ~has(state.status, Status.UNBOUNDED)
    smoothing = when(is_open & (jammed | state.done), consider, smoothing)
    status = jnp.where(smoothing.active, jnp.int32(Status.RUNNING), state.status)
    return state._replace(method=(own, smoothing), status=status)


def _along_path(
    solver: PrimalDual, problem: FlatProblem, point: Expansion, max_steps: int, before: SolverState
) -> SolverState:
    (own, smoothing), method = before.method, _path(solver, problem, before)
    state, step = before._replace(method=smoothing.path), functools.partial(method.advance, point)
    state = driver.advance(step, problem, state, method.tolerance, max_steps)
    resumes = state.done & ~state.method.stage.found & (state.steps < max_steps)
    resumes &= ~has(state.status, Status.UNBOUNDED)
    smoothing = smoothing._replace(active=~state.done, path=state.method, status=state.status)
    return state._replace(
        method=(own, smoothing),
        status=jnp.where(resumes, smoothing.waiting, state.status),
        best=before.best,
        least_error=before.least_error,
    )


def conclude(
    solver: PrimalDual, problem: FlatProblem, state: SolverState
) -> tuple[SolverState, Certificate]:
    """The state with the better of the two answers, and what gives the subgradients there."""
    (own, smoothing), accept = state.method, solver._tolerance(problem).accept
    stage, direct = smoothing.path.stage, state.best.residuals
    error, unbounded = stage.best.residuals.error, has(smoothing.status, Status.UNBOUNDED)
    infeasible = has(smoothing.status, Status.INFEASIBLE) & ~(direct.infeasibility <= accept)
    # Beside a kink the solver's own error says little, so any feasible stage is preferred.
    feasible = stage.best.residuals.infeasibility <= jnp.maximum(accept, direct.infeasibility)
    better = (stage.number > 0) & (feasible | (error < direct.error) | infeasible)
    # Nor does a point that passes on one side of a kink stand against a clearly lower one.
    lower = stage.objective < smoothing.objective - _CLEARLY * stage.subproblem.units.objective
    taken = (error <= accept) | (better & (~(direct.error <= accept) | (feasible & lower)))
    taken &= unbounded | ~has(state.status, Status.UNBOUNDED)
    as_written = state.best, Certificate(state.best.x, no_widths(problem))
    best, certificate = select(taken, (stage.best, stage.certificate), as_written)
    status = jnp.where(infeasible & state.done, smoothing.status, state.status)
    return state._replace(method=own, best=best, status=status), certificate
