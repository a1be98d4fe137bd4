"""`project`: the nearest feasible point, as a layer of a network."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxcon._arrays import PyTree, epsilon, varying_like, while_loop
from jaxcon._fronts.minimize import Options, solve
from jaxcon._fronts.projection import newton, splitting
from jaxcon._fronts.projection.face import Face
from jaxcon._fronts.projection.polytope import Polytope, accuracy, contradicts_equalities
from jaxcon._fronts.projection.system import row_products, suits_one_by_one
from jaxcon._linalg.lanes import one_by_one, reduced
from jaxcon._platform import on_one_cpu
from jaxcon._problem.box import AbstractRegularizer
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.flattening import flatten
from jaxcon._problem.layout import as_variables
from jaxcon._problem.optimality import Residuals, Tolerance
from jaxcon._problem.options import check_compile
from jaxcon._problem.per_example import Constraint
from jaxcon._problem.problem import Problem
from jaxcon._problem.solution import Solution, checked_at_run_time, raise_unless_successful
from jaxcon._problem.status import Status, first_of, has
from jaxcon._programs.compilation import compiled
from jaxcon._programs.passes.affine import is_affine
from jaxcon._solvers import driver, loop
from jaxcon._solvers.conclusion import judge, to_solution, variables_only, with_constants
from jaxcon._solvers.differentiation.rule import attach_derivatives
from jaxcon._solvers.differentiation.smoothing import read_smoothing
from jaxcon._solvers.differentiation.undefined import without_derivative
from jaxcon._solvers.driver import Report
from jaxcon._solvers.lbfgs.solver import ProjectedLBFGS
from jaxcon._solvers.primal_dual.solver import PrimalDual
from jaxcon._solvers.solver import Solver, with_tol

_MAX_STEPS = 100  # On a polytope. The interior-point method seldom needs half of them.
# A polytope whose factorisation takes more multiply-adds than this, or whose matrix has more
# entries, is searched for a structure that the general solver can use.
_DENSE_WORK, _DENSE_ENTRIES = 2**28, 2**25
# A chunk's matrices have about this many entries, which the cache holds.
_CHUNK_ENTRIES, _MOST_MEMBERS = 2**17, 256
# The solver aims for this share of the violation that is accepted, since the user's functions
# round differently from its matrices.
_VIOLATION_SHARE = 0.5
_ROW_TERMS = 10.0  # A row keeps its unit while its terms are below this.
_ROUNDING_ULPS = 2  # Of x, which x − point cannot resolve.


class _HalfSquaredDistance(eqx.Module):
    point: list[Array]

    def __call__(self, x: PyTree, *args: Any) -> Array:
        return optax.tree.norm(optax.tree.sub(_variables(x), self.point), squared=True) / 2


def project(
    point: PyTree,
    args: Any = (),
    equality: Constraint | None = None,
    inequality: Constraint | None = None,
    bounds: Any = None,
    *,
    regularizer: AbstractRegularizer | None = None,
    smoothing: float | Array = 0.0,
    failed_derivative: str = "zero",
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    warm_start: Solution | None = None,
    throw: bool = False,
    chunk_size: int | str | None = "auto",
    compile: bool | str = "auto",
) -> Solution:
    """The nearest x to a point with c(x) = 0, g(x) ≤ 0 and lower ≤ x ≤ upper.

    `jit`, `vmap`, `grad` and `jvp` apply from outside, with derivatives in the point and in the
    constraints' data. If every row is affine, a batch shares the work on their matrices, and x is
    exact to rounding. Other sets go to `minimize`; on one that is not convex, x is locally nearest.
    The arguments that are not listed here are those of `minimize`.

    Args:
        point: Any pytree. Its precision is the solve's.
        regularizer: A further set, such as `PositiveSemidefinite()`.
        smoothing: Above 0, the derivatives are those of a log barrier with this weight, so they
            do not vanish on an active row or bound. It rounds each edge over about its square
            root. x itself stays exact.
        failed_derivative: The derivative of a failed projection, such as one on an empty set:
            "zero", so that one member cannot spoil a batch's gradient, or "nan". With "zero",
            a point of a polytope that fails only by a large row's rounding keeps its derivative.
        solver: A solver of `minimize`, which is then used for affine rows too.
        max_steps: None is 100 on a polytope, and otherwise the solver's own limit.
        warm_start: An earlier `Solution` for that solver to start from. A polytope needs none.

    Returns:
        A `Solution`, whose `objective` is ½‖x − point‖². Check its `success`.

    Example:
        >>> scores = jnp.array([1.0, 0.5, -1.0])
        >>> solution = jaxcon.project(scores, equality=lambda x: x.sum() - 1, bounds=(0, None))
        >>> print(*(f"{share:.2f}" for share in solution.x))
        0.75 0.25 0.00
    """
    point = _read_point(point)
    objective = _HalfSquaredDistance(_variables(point))
    problem = Problem(objective, point, args, equality, inequality, bounds, regularizer)
    solver = ProjectedLBFGS() if solver is None and regularizer is not None else solver
    options = Options(max_steps, throw, failed_derivative, chunk_size)
    general = with_tol(PrimalDual() if solver is None else solver, tol)
    if solver is not None or not _suits_polytope_solver(problem, flat := flatten(problem)):
        return solve(problem, general, options, warm_start, smoothing=smoothing, compile=compile)[1]
    variables_only(warm_start)  # It is checked, though a unique answer does not depend on it.
    options, compile = options.checked(_MAX_STEPS), check_compile(compile)
    found = onto_polytope(flat, read_smoothing(smoothing), general, options, compile=compile)
    solution = with_constants(found, point)
    return raise_unless_successful(solution) if throw and not options.throw else solution


def _variables(tree: PyTree) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))


def _read_point(point: PyTree) -> PyTree:
    try:
        return as_variables(point)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`x0`", "`point`")) from None


def _suits_polytope_solver(problem: Problem, flat: FlatProblem) -> bool:
    if not is_affine(flat.rows.program):
        return False
    entries = flat.size * flat.num_rows
    if entries <= _DENSE_ENTRIES and entries * min(flat.size, flat.num_rows) <= _DENSE_WORK:
        return True
    return PrimalDual().structure(problem).storage == "dense"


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
    most = _VIOLATION_SHARE * tolerance.accept
    advance = functools.partial(newton.advance, most_violation=most, max_steps=options.max_steps)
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
