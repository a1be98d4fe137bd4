"""A solve that returns to Python after each step, for callbacks and host functions' errors."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from jaxcon._arrays import concatenate
from jaxcon._fronts.scipy.functions import Functions
from jaxcon._fronts.scipy.options import Options
from jaxcon._problem.componentwise import relative_tolerance, sizes_from_hessian
from jaxcon._problem.flat import FlatProblem
from jaxcon._problem.optimality import Residuals
from jaxcon._problem.options import UNLIMITED, check_count
from jaxcon._problem.scaling import natural_units
from jaxcon._problem.solution import Solution
from jaxcon._problem.status import Status
from jaxcon._programs.compilation import Origin, compiled
from jaxcon._solvers import driver
from jaxcon._solvers.conclusion import to_solution
from jaxcon._solvers.driver import SolverState
from jaxcon._solvers.nonsmooth import dispatch
from jaxcon._solvers.solver import Solver, started_from
from jaxcon._steps.active_set import Active, ActiveSystem, Linearization, natural_step_size

# Finite differences may be what holds a solve up, once its error has not halved in this many steps.
_PATIENCE = 5
# A residual within this many times their estimated error is as good as they can show. But a larger
# one than the second figure is no success: it is what a kink or a jump would give.
_ERROR_BARS, _MOST_NOISE = 10.0, 1e-3
# A constraint is active if its distance is within this many times its multiplier: a weakly active
# one ends with the two about as small as each other.
_LENIENCY = 100


Monitor = Callable[[SolverState], bool]  # It is told of each iteration, and says whether to stop.


def kept(problem: FlatProblem) -> FlatProblem:
    """A script's functions are wrapped afresh at each call, so executables must outlive them."""
    return dataclasses.replace(problem, origin=Origin())


class Outcome(NamedTuple):
    solution: Solution
    problem: FlatProblem  # With the BFGS model, if one was used.
    interrupted: bool


def run(
    solver: Solver, problem: FlatProblem, functions: Functions, options: Options, stops: Monitor
) -> Outcome:

    limit = solver._max_steps if options.max_steps is None else options.max_steps
    limit, objective = check_count("maxiter", limit), functions.on_host.get("fun")
    step = functools.partial(_step, solver, problem, compile=options.compile)
    conclude = functools.partial(_conclude, solver, problem, compile=options.compile)
    state, steps, record, idle = _begin(solver, problem), -1, np.inf, 0
    status, interrupted = int(state.status), False
    while status == Status.RUNNING and not interrupted:
        state = step(state)
        functions.raise_any_error()
        steps, status, error = int(state.steps), int(state.status), float(state.least_error)
        interrupted = (steps > 0 or status != Status.RUNNING) and stops(state)
        record, idle = (error, 0) if error < record / 2 else (record, idle + 1)
        if functions.on_host and idle == _PATIENCE and error <= _MOST_NOISE:
            solution = conclude(state)[0]
            if solution.success or _within_noise(solution, functions).success:
                status = Status.STALLED
        spent = objective is not None and objective.calls >= options.max_calls
        if status == Status.RUNNING and (steps >= limit or spent or interrupted):
            status = Status.STEP_LIMIT

    solution, model, smoothed = conclude(state._replace(status=jnp.int32(status)))
    functions.raise_any_error()
    problem = dataclasses.replace(problem, hessian_model=model)
    if solver._second_order and not smoothed:  # A Newton step on one side of a kink would leave it.
        solution = _within_noise(polish(solver, problem, solution), functions)
    solution = _without_residue(problem, solution)
    functions.confirm(solution.x, *[state.iterate] * (not solution.success))
    return Outcome(solution, problem, interrupted)


def as_monitor(
    callback: Callable[..., Any] | None,
    method: str | None,
    figures: Callable[[np.ndarray, int], dict[str, Any]],
) -> Monitor:

    if callback is None:
        return lambda _: False
    try:
        takes_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        takes_result = False

    def stops(state: SolverState) -> bool:
        x, iterations = np.array(state.iterate), max(int(state.steps), 1)
        result = scipy.optimize.OptimizeResult(
            figures(x, iterations),
            x=x,
            nit=iterations,
            niter=iterations,
            optimality=float(state.stationarity),
            constr_violation=float(state.violation),
        )
        try:
            if takes_result:
                callback(intermediate_result=result)
            elif method == "trust-constr":
                return bool(callback(x, result))
            else:
                callback(x)
        except StopIteration:
            return True
        return False

    return stops


def _without_residue(problem: FlatProblem, solution: Solution) -> Solution:
    """With zero for each variable that is only the rounding of its start, if that is no worse."""
    x, start = np.asarray(solution.x), np.asarray(problem.start)
    residue = (x != 0) & (np.abs(x) <= np.finfo(float).eps * np.abs(start))
    residue &= (np.asarray(problem.lower) < 0) & (np.asarray(problem.upper) > 0)
    if not (solution.success and residue.any()):
        return solution
    clean = jnp.asarray(np.where(residue, 0, x))
    objective, violation = _values(problem, clean)
    if not (objective <= solution.objective and violation <= solution.violation):
        return solution
    return dataclasses.replace(solution, x=clean, objective=objective, violation=violation)


@compiled
def _values(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    return problem.smooth_objective(x), problem.violation(problem.constraints(x))


def _within_noise(solution: Solution, functions: Functions) -> Solution:
    """The solution, as a success if only the error of finite differences keeps it from one."""
    tolerance, residual = float(solution._diagnosis.tolerance), float(solution.stationarity)
    if solution.success or not (solution.violation <= tolerance and residual <= _MOST_NOISE):
        return solution
    functions.raise_any_error()
    x, rows = np.array(solution.x), jax.tree.leaves(solution.multipliers[:2])
    force = max((np.abs(row).max(initial=0.0) for row in rows), default=0.0)
    hosts = functions.on_host
    noise = sum(host.uncertainty(x) * (1 if n == "fun" else force) for n, host in hosts.items())
    steepness = np.abs(hosts["fun"].jacobian(x)).max() if "fun" in hosts else 1.0
    reachable = min(_ERROR_BARS * noise / max(1.0, steepness), _MOST_NOISE)
    if not residual <= reachable:
        return solution
    return dataclasses.replace(
        solution,
        success=jnp.asarray(True),
        status=jnp.int32(Status.CONVERGED),
        _diagnosis=solution._diagnosis._replace(tolerance=jnp.asarray(reachable)),
    )


@compiled
def _begin(solver: Solver, problem: FlatProblem) -> SolverState:
    return dispatch.begin(solver, problem, None, history=0)


@compiled
def _step(solver: Solver, problem: FlatProblem, state: SolverState) -> SolverState:
    return dispatch.advance(solver, problem.prepared(), state, UNLIMITED)


@compiled
def _conclude(
    solver: Solver, problem: FlatProblem, state: SolverState
) -> tuple[Solution, Array | None, Array]:
    """The solution, any BFGS model, and whether the solution is that of smoothed kinks."""
    state, point, verdict, certificate, _ = dispatch.conclude(solver, problem, state, resumed=False)
    model = getattr(getattr(state.method, "model", None), "hessian", None)
    smoothed = jnp.asarray(False) if certificate is None else jnp.any(certificate.widths > 0)
    return to_solution(problem, state, point, verdict), model, smoothed


def polish(solver: Solver, problem: FlatProblem, solution: Solution) -> Solution:
    """The solution after one Newton step on its active set, if that is no worse. Not for jit."""
    if not solution.success:
        return solution
    polished, close = _newton_step(solver, problem, solution)
    errors = [max(float(s.violation), float(s.stationarity)) for s in (polished, solution)]
    return polished if polished.success and close and errors[0] <= errors[1] else solution


@compiled
def _newton_step(
    solver: Solver, problem: FlatProblem, solution: Solution
) -> tuple[Solution, Array]:
    """The new solution, and whether it is as near the old one as that is known to be accurate."""
    flat, warm = started_from(problem, solution)
    assert warm is not None
    x = flat.start
    rows = flat.is_equality | (_LENIENCY * warm.multipliers > -flat.constraints(x))
    at_lower = _LENIENCY * warm.lower >= x - flat.lower
    at_upper = _LENIENCY * warm.upper >= flat.upper - x
    x = jnp.where(at_lower, flat.lower, jnp.where(at_upper, flat.upper, x))
    near = Linearization(flat, concatenate([x, jnp.where(rows, warm.multipliers, 0)]))
    units = natural_units(flat, x, near.at, near.at.hessian.diagonal())
    active = Active(
        rows, at_lower, at_upper & ~at_lower, natural_step_size(near.at.gradient, units)
    )
    system = ActiveSystem(near, active, units)
    x, multipliers = jnp.split(near.solution + system.newton_step(system.factorize()), [flat.size])

    state = driver.begin(solver, flat, warm, history=0)
    best = state.best._replace(
        x=flat.clip(x),
        multipliers=multipliers,
        residuals=Residuals(*flat.zeros(3)),  # Its components are resolved if it is near.
        units=units,
    )
    state = state._replace(best=best, status=solution.status, steps=solution.steps)
    sizes = sizes_from_hessian(flat, flat.start, near.at, units).variables
    accuracy = relative_tolerance(solver._tolerance(flat), x).accept
    close = jnp.all(jnp.abs(best.x - flat.start) <= accuracy * sizes)
    return to_solution(flat, state, *solver._judge(flat, state, may_retreat=False)), close
