"""Minimising the regularised model subject to the cheap constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcon._arrays import concatenate, dot, epsilon, norm, ratio, select, while_loop
from jaxcon._fronts.feasibility.models import Expensive, Model
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Tolerance
from jaxcon._problem.options import LinearSolver
from jaxcon._problem.problem import Function, Problem
from jaxcon._problem.status import Status, has
from jaxcon._solvers import driver
from jaxcon._solvers.primal_dual.solver import PrimalDual

_MOST_STEPS = 150  # Of one inner solve. An unfinished one still gives a trial point.
_ENOUGH = 0.5  # A step that leaves more than this share of the model is sought again.


class Task(NamedTuple):
    expensive: Expensive
    cheap: FlatProblem
    solver: PrimalDual  # Of the subproblems.


class Trial(NamedTuple):
    x: Array
    step: Array  # In x and any slacks.
    criticality: Array  # At the point that the step leaves.
    status: Array  # Of the inner solve.


class _Inner(PrimalDual):
    # The model is at most 1, and the usual barrier over many rows would outweigh it.
    _first_barrier = 1e-3


def inner_solver(
    cheap: FlatProblem, tolerance: Tolerance, linear_solver: LinearSolver
) -> PrimalDual:
    """A loose `tol` is for the expensive rows alone. A tight one is for the cheap ones too."""
    loose = tolerance.accept >= _Inner()._tolerance(cheap).accept
    return _Inner(None if loose else tolerance.accept, linear_solver=linear_solver)


def solve_subproblem(
    task: Task, x: Array, model: Model, weight: Array, forced: Array, centre: Array
) -> Trial:
    """The step from x. A `forced` one ignores the model, and comes nearest to `centre`."""
    (expensive, cheap, solver), problem = task, task.expensive.problem
    size, reach = problem.size, 1 + norm(x)
    value = expensive.infeasibility(model.rows)
    unit = jnp.where(value > 0, value, 1)
    centre = jnp.pad(centre, (0, expensive.num_slacks))
    # One full row of J would fill JᵀJ, so a sparse model's residuals get variables of their own.
    lifted = len(model.rows) if problem.sparsity is not None and not model.derivatives else 0

    def regularised(step: Array, modelled: Array) -> Array:
        square = dot(step - centre, step - centre)
        power = square / reach**2
        if expensive.order > 1:
            power = (power + epsilon(x) ** 4) ** ((expensive.order + 1) / 2)
        return jnp.where(forced, square / 2, modelled + weight * power)

    def relative_model(step: Array) -> Array:
        return regularised(step, expensive.predict(model, step) / unit)

    def objective(variables: tuple[Array, Array]) -> Array:
        step, residuals = variables
        return regularised(step, dot(residuals, residuals)) if lifted else relative_model(step)

    def moved(step: Array) -> Array:
        return problem.clip(x + step[:size])

    def rows(variables: tuple[Array, Array]) -> tuple[list[Array], list[Array]]:
        step, residuals = variables
        # The unclipped derivative, at a point that rounding has not pushed outside the bounds.
        inside = x + step[:size]
        own = cheap.constraints(inside + lax.stop_gradient(moved(step) - inside))
        parts = [jnp.split(own, [cheap.num_equalities])]
        if lifted:
            linear = (model.rows + model.jacobian.matvec(step)) / jnp.sqrt(2 * unit)
            parts.append(jnp.split(linear - residuals, [problem.num_equalities]))
        return [part[0] for part in parts], [part[1] for part in parts]

    slacks = expensive.slacks(model.rows)
    lower = concatenate([problem.lower - x, -slacks])
    upper = concatenate([problem.upper - x, jnp.full_like(slacks, jnp.inf)])

    def solve_from(start: Array) -> tuple[Array, Array]:
        linear = model.rows + model.jacobian.matvec(start[:size])
        stated = Problem(
            objective,
            (start, expensive.excess(linear)[:lifted] / jnp.sqrt(2 * unit)),
            equality=lambda variables: rows(variables)[0],
            inequality=lambda variables: rows(variables)[1],
            bounds=(
                (lower, -jnp.inf) if problem.has_lower or len(slacks) else None,
                (upper, jnp.inf) if problem.has_upper else None,
            ),
        )
        variables, status = _lowest_feasible(solver, stated)
        return variables[: len(start)], status

    # Cheap rows can bend, and so hold the step at a poor local minimum of the model.
    descent = jnp.clip(jnp.pad(expensive.cauchy_step(model), (0, len(slacks))), lower, upper)
    step, status = _better_of_two(
        solve_from, relative_model, descent, ~forced & (cheap.num_rows > 0)
    )
    # At the subproblem's solution, the cheap constraints' terms cancel its gradient.
    gradient = jax.grad(relative_model)
    left = (gradient(jnp.zeros_like(step)) - gradient(step)) * value
    return Trial(moved(step), step, ratio(norm(left), jnp.sqrt(value)), status)


def _better_of_two(
    solve_from: Callable[[Array], tuple[Array, Array]], value: Function, second: Array, retry: Array
) -> tuple[Array, Array]:
    """Solve from zero, then from `second` if the model is not halved. A loop compiles it once."""

    def wanted(carry: tuple[Array, Array, Array]) -> Array:
        tries, step, _ = carry
        return (tries == 0) | ((tries == 1) & retry & (value(step) > _ENOUGH))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, kept, kept_status = carry
        step, status = solve_from(jnp.where(tries == 0, 0, second))
        better = (tries == 0) | (has(status, Status.CONVERGED) & (value(step) < value(kept)))
        return tries + 1, *select(better, (step, status), (kept, kept_status))

    start = (jnp.int32(0), jnp.zeros_like(second), jnp.int32(Status.RUNNING))
    return while_loop(wanted, attempt, start)[1:]


def _lowest_feasible(solver: PrimalDual, stated: Problem) -> tuple[Array, Array]:
    """The flat solution and the status; if the solve fails, its lowest feasible iterate."""
    problem = solver._flatten(stated).prepared()
    accept = solver._tolerance(problem).accept

    def iterate(
        carry: tuple[driver.SolverState, Array, Array],
    ) -> tuple[driver.SolverState, Array, Array]:
        state, least, lowest = carry
        state = solver._iterate(problem, state, _MOST_STEPS)
        value = problem.smooth_objective(state.iterate)
        lower = (state.violation <= accept) & (value < least)
        return state, *select(lower, (value, state.iterate), (least, lowest))

    start = (driver.begin(solver, problem, None, 0), problem.zeros() + jnp.inf, problem.start)
    state, least, lowest = while_loop(lambda carry: ~carry[0].done, iterate, start)
    fall_back = ~has(state.status, Status.CONVERGED) & jnp.isfinite(least)
    return jnp.where(fall_back, lowest, state.best.x), state.status
