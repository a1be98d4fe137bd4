"""A projection on a polytope from start to end: guess, finish, judge, and attach derivatives."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcon._arrays import epsilon, varying_like, while_loop
from jaxcon._fronts.minimize import Options
from jaxcon._fronts.projection import newton, splitting
from jaxcon._fronts.projection.face import Face
from jaxcon._fronts.projection.kernels import one_by_one, reduced
from jaxcon._fronts.projection.optimality import accuracy, contradicts_equalities
from jaxcon._fronts.projection.polytope import Polytope
from jaxcon._fronts.projection.system import row_products, suits_one_by_one
from jaxcon._platform import on_one_cpu
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Residuals, Tolerance
from jaxcon._problem.solution import Solution, checked_at_run_time
from jaxcon._problem.status import Status, first_of, has
from jaxcon._programs.compilation import compiled
from jaxcon._solvers import driver, loop
from jaxcon._solvers.conclusion import judge, to_solution
from jaxcon._solvers.differentiation.rule import attach_derivatives
from jaxcon._solvers.differentiation.undefined import without_derivative
from jaxcon._solvers.protocol import Report
from jaxcon._solvers.solver import Solver

# A chunk's matrices have about this many entries, which the cache holds.
_CHUNK_ENTRIES, _MOST_MEMBERS = 2**17, 256
# The solver aims for this share of the violation that is accepted, since the user's functions
# round differently from its matrices.
_VIOLATION_SHARE = 0.5
_ROW_TERMS = 10.0  # A row keeps its unit while its terms are below this.
_ROUNDING_ULPS = 2  # Of x, which x − point cannot resolve.


@compiled
def onto_polytope(
    problem: FlatProblem, smoothing: Array | None, solver: Solver, options: Options
) -> Solution:
    """The problem's rows are affine, and its objective is ½‖x − point‖². `solver` sets `tol`."""
    frozen = lax.stop_gradient(problem)
    polytope, tolerance = Polytope.of(frozen), solver._tolerance(frozen)
    point = -frozen.gradient(varying_like(frozen.zeros(frozen.size), frozen.start))
    task = newton.Task(polytope, row_products(polytope), point)
    found = _search(frozen, task, tolerance, options)
    state = _as_driver_state(frozen, task, found)
    result, verdict = judge(frozen, state, tolerance, tolerance.accept, True, may_retreat=False)
    if options.throw:
        result, verdict = checked_at_run_time((result, verdict), verdict.success, verdict.status)

    as_nan = options.failed_derivative == "nan"
    # Float32 can round a large row by more than the tolerance, at the exact projection. A zero
    # derivative there would spoil training unseen.
    exact = (found.best.error <= accuracy(point).accept) & ~has(found.status, Status.INFEASIBLE)
    face = Face(verdict.success | (exact & (not as_nan)), task, found.compliance, smoothing)
    result = attach_derivatives(math.nan if as_nan else 0.0, problem, result, face)
    if as_nan:
        residuals = without_derivative(verdict.residuals, problem, ~verdict.success)
        verdict = verdict._replace(residuals=residuals)
    return to_solution(problem, state, result, verdict)


def _search(
    problem: FlatProblem, task: newton.Task, tolerance: Tolerance, options: Options
) -> newton.NewtonState:
    polytope, point = task.polytope, task.point
    # An inequality of −∞ always holds. A NaN or an infinity in a row makes its offset NaN.
    offsets = jnp.where(polytope.is_equality, polytope.offsets, jnp.maximum(polytope.offsets, 0))
    bad_point, bad_row, crossed, contradicted = reduced(
        [
            ~jnp.isfinite(point) | ~jnp.isfinite(problem.start),
            ~jnp.isfinite(offsets),
            problem.lower > problem.upper,
            contradicts_equalities(polytope, point),
        ]
    )
    status = first_of(
        (bad_point | bad_row, Status.NON_FINITE),
        (crossed | contradicted, Status.INFEASIBLE),
        (jnp.asarray(options.max_steps == 0), Status.STEP_LIMIT),
    )
    live = status == int(Status.RUNNING)
    advance = functools.partial(
        newton.advance,
        most_violation=_VIOLATION_SHARE * tolerance.accept,
        max_steps=options.max_steps,
    )
    state = newton.begin(task, splitting.guess(polytope, point, live), status)
    if options.chunk_size == "auto" and suits_one_by_one(polytope):

        def alone(given: tuple[newton.Task, newton.NewtonState], _: None) -> newton.NewtonState:
            step = functools.partial(advance, given[0])
            return while_loop(lambda s: ~s.done, step, given[1], given)

        return one_by_one(alone)((task, state), None)
    chunk_size = _chunk_size(problem) if options.chunk_size == "auto" else options.chunk_size
    # The loop asks nothing of a state but whether it is `done`.
    return loop.run(advance, task, state, chunk_size, None, False, False)  # type: ignore[arg-type,return-value]


def _chunk_size(problem: FlatProblem) -> int | None:
    if not on_one_cpu():
        return None
    entries = problem.size * (problem.num_rows + 1)
    return int(np.clip(_CHUNK_ENTRIES // entries, 1, _MOST_MEMBERS))


def _as_driver_state(
    problem: FlatProblem, task: newton.Task, found: newton.NewtonState
) -> driver.SolverState:
    """The best point, in the form that the judge of every solver takes."""
    polytope, x = task.polytope, found.best.x
    # The judge hears only whether each component is resolved, and measures the rest afresh.
    error = jnp.where(found.best.error <= accuracy(x).accept, problem.zeros(), jnp.inf)
    report = Report.unmeasured(problem, x)
    terms = polytope.lengths * jnp.maximum(1, jnp.max(jnp.abs(x)))
    report = report._replace(
        multipliers=polytope.given_multipliers(found.best.multipliers),
        residuals=Residuals(error, error, error),
        units=report.units._replace(rows=jnp.maximum(1, terms / _ROW_TERMS)),
        rounding=_ROUNDING_ULPS * epsilon(x) * jnp.abs(x),
    )
    return driver.SolverState(found.steps, found.status, error, error, x, report, error, None, None)
