"""`find_feasible`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import PyTree, epsilon, largest
from jaxcon._fronts.feasibility.models import CURVATURES, Expensive
from jaxcon._fronts.feasibility.search import ALREADY_MET_ULPS, FeasibilityState, search
from jaxcon._fronts.feasibility.subproblem import Task, inner_solver
from jaxcon._problem import options
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.flattening import flatten
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.options import LinearSolver, check_choice, check_compile, check_count
from jaxcon._problem.problem import Function, Problem, check_functions
from jaxcon._problem.solution import Diagnosis, Multipliers, Solution, raise_unless_successful
from jaxcon._problem.storage import check_dense_size, choose_storage
from jaxcon._programs.compilation import compiled
from jaxcon._solvers.conclusion import split_rows, with_constants
from jaxcon._solvers.differentiation.undefined import without_derivative
from jaxcon._solvers.primal_dual.solver import PrimalDual

_MAX_STEPS = 1000


class _Options(NamedTuple):
    order: int
    curvature: str
    tol: float | None
    max_steps: int
    linear_solver: LinearSolver


def find_feasible(
    x0: PyTree,
    args: Any = (),
    equality: Function | None = None,
    inequality: Function | None = None,
    cheap_equality: Function | None = None,
    cheap_inequality: Function | None = None,
    bounds: Any = None,
    order: int = 1,
    *,
    curvature: str = "gauss_newton",
    objective: Function | None = None,
    target: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = False,
    linear_solver: LinearSolver = "auto",
    compile: bool | str = "auto",
) -> Solution:
    """Find a point that satisfies constraints, evaluating the expensive ones as seldom as possible.

    The expensive functions are evaluated only at points that satisfy the cheap constraints and
    the bounds; under `vmap`, a member that has no such point is evaluated all the same. A feasible
    point is not unique, so its derivative is NaN.

    Args:
        x0: The start: any pytree.
        args: Further arguments of every function.
        equality: Expensive rows that must be 0.
        inequality: Expensive rows that must be ≤ 0.
        cheap_equality: Cheap rows that must be 0.
        cheap_inequality: Cheap rows that must be ≤ 0.
        bounds: As for `minimize`.
        order: 1, or 2 or 3 for a Taylor model of that order, which stores n² or n³ numbers.
        curvature: For order 1: "gauss_newton", "barzilai_borwein" or "exact".
        objective: With `target`, an expensive function that must also be at most `target`.
        target: That value.
        tol: The Euclidean norm of the expensive violation to reach. None is as for `PrimalDual`,
            and holds tiny rows to it in their own units.
        max_steps: The most iterations, of at most one expensive evaluation each. None is 1000.
        throw: Whether a failure raises `SolveError`.
        linear_solver: For the KKT systems of the subproblems, as for `PrimalDual`.
        compile: When a direct call is compiled, as in `minimize`.

    Returns:
        A `Solution`, in which `success` means feasible, `evaluations` counts the expensive
        evaluations, `objective` is f(x) or else Φ, `stationarity` is the last value of what
        `kappa` is the least of, and the multipliers are zero.

    Example:
        >>> found = jaxcon.find_feasible(
        ...     jnp.array([2.0, 1.0]), equality=lambda x: x @ x - 2, cheap_equality=jnp.diff
        ... )
        >>> print(found.x.round(3))
        [1. 1.]
    """
    check_choice("order", order, (1, 2, 3))
    check_choice("curvature", curvature, CURVATURES)
    check_functions(cheap_equality=cheap_equality, cheap_inequality=cheap_inequality)
    options.check_tol(tol)
    if (objective is None) != (target is None) or jnp.ndim(0 if target is None else target):
        raise ValueError(
            "`objective` and a scalar `target` go together: they ask for f(x) <= target."
        )
    max_steps = _MAX_STEPS if max_steps is None else check_count("max_steps", max_steps)
    given = _Options(order, curvature, tol, max_steps, linear_solver)
    stated = Problem(objective or _nothing, x0, args, equality, inequality, bounds)
    problem = flatten(stated)
    if order == 1 and curvature != "exact":
        offered = ("dense", "sparse") if target is None else ("dense",)
        problem = choose_storage(problem, "auto", offered, False, None, may_run=False)
    else:
        check_dense_size(problem, (problem.size + problem.num_rows) ** max(order, 2))
    cheap = flatten(Problem(_nothing, x0, args, cheap_equality, cheap_inequality), "cheap_")
    target = None if target is None else jnp.asarray(target, problem.start.dtype)
    found = _find(problem, cheap, target, given, compile=check_compile(compile))
    solution = with_constants(found, stated.x0)
    return raise_unless_successful(solution) if throw else solution


def _nothing(*_: Any) -> float:
    return 0.0


@compiled
def _find(
    problem: FlatProblem, cheap: FlatProblem, target: Array | None, options: _Options
) -> Solution:
    expensive = Expensive(problem, target, options.order, options.curvature, options.tol is None)
    frozen = lax.stop_gradient((expensive, cheap))
    tolerance = PrimalDual(options.tol)._tolerance(problem)
    solver = inner_solver(cheap, tolerance, options.linear_solver)
    state = search(Task(*frozen, solver), tolerance, options.max_steps)
    return without_derivative(_to_solution(*frozen, state, tolerance), (expensive, cheap))


def _to_solution(
    expensive: Expensive, cheap: FlatProblem, state: FeasibilityState, tolerance: Tolerance
) -> Solution:
    problem = expensive.problem
    rows = jnp.where(state.evaluations > 0, state.model.rows, jnp.nan)
    excess = jnp.abs(expensive.excess(rows))
    cheap_excess = jnp.abs(cheap.excess(cheap.constraints(lax.stop_gradient(state.x))))
    violation = jnp.maximum(largest(excess), largest(cheap_excess))
    violation = jnp.where(state.evaluations > 0, violation, largest(cheap_excess))
    unmet = excess > tolerance.accept * state.units
    cheap_unmet = cheap_excess > jnp.where(
        state.evaluations > 0, tolerance.accept, ALREADY_MET_ULPS * epsilon(rows)
    )

    def named(own: Array, others: Array) -> dict[str, PyTree]:
        names = ("equality", "inequality", "cheap_equality", "cheap_inequality")
        costly = split_rows(problem, own[: problem.num_rows], jnp.maximum)
        parts = [*costly, *split_rows(cheap, others, jnp.maximum)]
        extra = {} if expensive.target is None else {"objective - target": own[-1]}
        return dict(zip(names, parts, strict=True)) | extra

    broken = ~jnp.isfinite(rows) & (state.evaluations > 0)
    no_bound = problem.layouts.x.unflatten(problem.zeros(problem.size))
    return Solution(
        x=problem.layouts.x.unflatten(state.x),
        objective=expensive.infeasibility(rows)
        if expensive.target is None
        else rows[-1] + expensive.target,
        success=(violation <= tolerance.accept) & ~jnp.any(unmet) & (state.evaluations > 0),
        status=state.status,
        steps=jnp.maximum(state.steps, 0),
        violation=violation,
        stationarity=state.criticality,
        multipliers=Multipliers(
            *split_rows(problem, problem.zeros(problem.num_rows)), no_bound, no_bound
        ),
        _diagnosis=Diagnosis(
            named(jnp.where(unmet, excess, 0), jnp.where(cheap_unmet, cheap_excess, 0)),
            named(broken, ~jnp.isfinite(cheap_excess)),
            problem.zeros() + tolerance.accept,
            jnp.asarray(False),
        ),
        evaluations=state.evaluations,
        kappa=state.kappa,
    )
