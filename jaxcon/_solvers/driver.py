"""The one iteration that drives every solver, and what it and a method hand to each other."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcon._arrays import PyTree, Scalar, all_finite, select
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import KKTPoint, Residuals, Tolerance, residuals
from jaxcon._problem.scaling import Units
from jaxcon._problem.solution import History
from jaxcon._problem.status import Status, first_of, has


class Report(NamedTuple):
    """One iterate as the method sees it, in the user's units."""

    x: Array
    multipliers: Array
    residuals: Residuals
    units: Units
    rounding: Array  # For each variable, the dual residual that rounding x explains.
    samples: Array  # How many oracle samples the residuals rest on.
    status: Array
    tangential: Array  # The kinds of step that left this iterate.
    normal: Array

    @classmethod
    def unmeasured(cls, problem: FlatProblem, x: Array) -> "Report":
        """A report to fill in with `_replace`."""
        unknown = problem.zeros() + jnp.inf
        return cls(
            x=x,
            multipliers=problem.zeros(problem.num_rows),
            residuals=Residuals(unknown, unknown, unknown),
            units=Units.ones(x, problem.num_rows),
            rounding=jnp.zeros_like(x),
            samples=jnp.int32(1),
            status=jnp.int32(Status.RUNNING),
            tangential=jnp.asarray(True),
            normal=jnp.asarray(True),
        )

    @classmethod
    def of(
        cls, problem: FlatProblem, at: KKTPoint, units: Units | None = None, rounding: Scalar = 0.0
    ) -> "Report":
        """With the residuals there: in the user's units, unless others are given."""
        blank, samples = cls.unmeasured(problem, at.x), jnp.int32(1 + (problem.oracle is not None))
        units, forgiven = units or blank.units, blank.rounding + rounding
        measured = residuals(problem, at, units, rounding)
        blank = blank._replace(multipliers=at.multipliers, units=units, samples=samples)
        return blank._replace(residuals=measured, rounding=forgiven)


class WarmStart(NamedTuple):
    """The multipliers of an earlier solution. Its x is the problem's start."""

    multipliers: Array
    lower: Array
    upper: Array


class Method(Protocol):
    def _start(self, problem: FlatProblem, warm: WarmStart | None) -> PyTree:
        """The method's own state at `problem.start`."""


class Budget(NamedTuple):
    """Where a solve stands."""

    steps: Array
    max_steps: int
    live: Array  # False for a finished member of a batch, which must not hold up the rest.


# Measures the current iterate, and then steps from it.
Step = Callable[[FlatProblem, PyTree, Budget], tuple[PyTree, Report]]


class SolverState(NamedTuple):
    """A solve in progress, as `solver.init` and `solver.step` return it.

    Attributes:
        steps: The iterations so far.
        status: `Status.RUNNING`, or why the solver stopped.
        done: Whether it has stopped.
        violation: The largest constraint violation at the current iterate.
        stationarity: Its relative KKT residual, as the solver estimates it.
    """

    steps: Array
    status: Array
    violation: Array
    stationarity: Array
    iterate: Array
    best: Report
    least_error: Array
    method: PyTree
    history: History | None

    @property
    def done(self) -> Array:
        """Whether the solver has stopped."""
        return ~has(self.status, Status.RUNNING)


def initial_status(problem: FlatProblem) -> Array:
    empty_box = jnp.any(problem.lower > problem.upper)  # Only traced bounds get this far.
    return first_of((empty_box, Status.INFEASIBLE), (~all_finite(problem.start), Status.NON_FINITE))


def begin(
    method: Method, problem: FlatProblem, warm: WarmStart | None, history: int
) -> SolverState:
    """The state before the start has been measured, with room for `history` records."""
    unknown = problem.zeros() + jnp.inf
    numbers, flags = problem.zeros(history) + jnp.nan, jnp.zeros(history, bool)
    return SolverState(
        steps=jnp.int32(-1),
        status=initial_status(problem),
        violation=unknown,
        stationarity=unknown,
        iterate=problem.start,
        best=Report.unmeasured(problem, problem.start),
        least_error=unknown,
        method=method._start(problem, warm),
        history=History(numbers, numbers, numbers, flags, flags) if history else None,
    )


def advance(
    step: Step, problem: FlatProblem, state: SolverState, tolerance: Tolerance, max_steps: int
) -> SolverState:
    """One iteration, with the bookkeeping that all solvers share."""
    steps = state.steps + 1
    inner, report = step(problem, state.method, Budget(steps, max_steps, ~state.done))
    running = has(report.status, Status.RUNNING)

    # Among points of about the least error, the latest is best: it has the lower objective.
    error = report.residuals.error
    slack = jnp.where(state.least_error <= tolerance.accept, 1, 2).astype(error.dtype)
    verdict = (
        ~running & ~has(report.status, Status.STALLED) & ~has(report.status, Status.NON_FINITE)
    )
    better = (error <= slack * state.least_error) | (report.samples > 1)
    return SolverState(
        steps=steps,
        status=jnp.where(
            running & (steps >= max_steps), jnp.int32(Status.STEP_LIMIT), report.status
        ),
        violation=report.residuals.violation,
        stationarity=report.residuals.stationarity,
        iterate=report.x,
        best=select(verdict | (better & jnp.isfinite(error)), report, state.best),
        least_error=jnp.fmin(error, state.least_error),
        method=inner,
        history=_record(problem, state.history, steps, report, running & (steps < max_steps)),
    )


def _record(
    problem: FlatProblem, history: History | None, step: Array, report: Report, moved: Array
) -> History | None:
    if history is None:
        return None
    entry = History(
        objective=problem.total_objective(report.x),
        violation=report.residuals.violation,
        stationarity=report.residuals.stationarity,
        tangential=report.tangential & moved,
        normal=report.normal & moved,
    )
    return jax.tree.map(lambda column, value: column.at[step].set(value), history, entry)
